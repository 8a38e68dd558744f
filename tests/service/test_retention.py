from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from sqlalchemy import func, select

from app.jobs import clearing
from app.jobs.scheduler import tidy
from app.operations.retention import remove_some
from app.store.tables import CustomerSet, Run, Table
from app.store.timeouts import waiting_at_most
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    NOON,
    battery,
    interval,
    model,
    on_postgres,
    reading,
)
from tests.service.fleet import forecast_and_run, locked

DAY = timedelta(days=1)
LOGS_OF_CHANGES = ("status_changes", "watched_changes")  # which workers empty, and not retention


def rows(service):
    with service.database.reading() as session:
        return {
            table.name: count
            for table in Table.metadata.sorted_tables
            if table.name not in LOGS_OF_CHANGES
            and (count := session.scalar(select(func.count()).select_from(table)))
        }


def test_history_is_kept_for_its_time_and_then_removed(lane, service, work, clock, monkeypatch):
    monkeypatch.setattr("app.operations.retention._ROWS_AT_ONCE", 1)
    monkeypatch.setattr("app.operations.retention._DESIGNS_AT_ONCE", 1)
    lane.declare(battery("ash"), valid_until=NOON + HALF_HOUR)
    lane.override(export_kw=1)
    old = lane.run()
    work()
    lane.as_role("aggregator", aggregator="north").allocate(cedar=(0.5, 0))
    lane.measure(reading("ash", 1))
    lane.upload(model())
    work()
    lane.ask("PATCH", FEEDER, 200, json={"name": "Lane"}, headers={"Idempotency-Key": "a"})
    before = rows(service)
    clock.now = NOON + 90 * DAY
    tidy(service)
    assert rows(service) == {
        table: count
        for table, count in before.items()
        if table not in ("receipts", "stale_intervals", "past_registrations")
    }
    assert lane.send("GET", f"/v1/runs/{old['id']}/model").text == model()

    clock.now += DAY
    tidy(service)
    kept = {table: before[table] for table in ("api_keys", "audit_entries", "feeders", "customers")}
    assert rows(service) == kept | {"network_uploads": 1, "declarations": 4}
    clock.now += service.settings.audit_retention_days * DAY
    tidy(service)
    assert lane.get("/v1/audit")["items"] == []


def test_a_study_of_long_ago_and_the_network_in_use_are_kept(lane, service, work, clock):
    lane.upload("not a model")
    work()
    clock.now += 200 * DAY
    lane.forecast(interval(NOON, load_kw=0.7))
    study = lane.run(publish=False)
    tidy(service)
    work()
    assert lane.poll(study)["status"] == "succeeded"
    assert len(lane.get(f"{FEEDER}/forecasts", from_=NOON)["items"]) == 1
    assert lane.get(FEEDER)["network"]["status"] == "failed"


@on_postgres
def test_a_feeder_is_written_to_while_its_long_run_is_removed_in_parts(
    lane, service, work, clock, monkeypatch
):
    monkeypatch.setattr("app.operations.retention._DESIGNS_AT_ONCE", 2)
    forecast_and_run(lane, FEEDER, intervals=5)
    work()
    clock.now += 92 * DAY
    starts, left = iter(NOON + 92 * DAY + step * HALF_HOUR for step in range(9)), []

    def write():
        with waiting_at_most(0.05), locked(service.database):
            pass
        forecast_and_run(lane, FEEDER, start := next(starts))
        work()
        return lane.envelope(at=start)["source"]

    def remove_and_write(session, table, condition):
        more = remove_some(session, table, condition)
        if table is Run and more:  # its transaction is still open
            left.append(session.scalar(select(func.count()).select_from(CustomerSet)))
            with ThreadPoolExecutor() as pool:
                assert pool.submit(write).result() == "design"
        return more

    monkeypatch.setattr(clearing, "remove_some", remove_and_write)
    tidy(service)
    # Designs of four envelopes: five were there, each batch takes two, and each write adds one.
    assert left == [4 * 3, 4 * 2, 4 * 2]
    assert (rows(service)["runs"], rows(service)["forecasts"]) == (3, 3)


@on_postgres
def test_a_stalled_writer_holds_up_only_the_rows_that_it_has(designed, service, clock):
    clock.now += 92 * DAY
    with locked(service.database) as session:
        session.execute(select(CustomerSet).limit(1).with_for_update())
        tidy(service)
        assert {"runs", "forecasts"} & rows(service).keys() == {"runs"}
    with locked(service.database):
        tidy(service)
    assert "runs" not in rows(service)
