from datetime import timedelta

from sqlalchemy import func, select

from app.jobs.scheduler import tidy
from app.store.tables import Table
from tests.service.driver import FEEDER, HALF_HOUR, NOON, battery, interval, model, reading

DAY = timedelta(days=1)


def rows(service):
    with service.database.reading() as session:
        return {
            table.name: count
            for table in Table.metadata.sorted_tables
            if (count := session.scalar(select(func.count()).select_from(table)))
        }


def test_history_is_kept_for_its_time_and_then_removed(lane, service, work, clock, monkeypatch):
    monkeypatch.setattr("app.operations.retention._ROWS_AT_ONCE", 1)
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
