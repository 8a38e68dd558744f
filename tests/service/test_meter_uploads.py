"""Meter files through the API, across feeders, and as jobs. tests/tables has how they are read."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from sqlalchemy import select, update

from app.api import meter_uploads
from app.operations.compliance import meter_files
from app.operations.compliance.uploads import Hold
from app.store.readings import MeterUpload, MeterUploadPart
from app.store.tables import Customer
from app.uploading.process import work_on
from app.uploading.supervising import run_next_upload
from tests.service.driver import FEEDER, HALF_HOUR, NOON, model, on_sqlite, reading
from tests.service.test_measurements import audited
from tests.service.test_meter_history import history
from tests.service.test_tables import send
from tests.tables.meter_samples import NMI, channel, day, nem12
from tests.tables.samples import zipped

DATE = f"{NOON:%Y%m%d}"  # whose 45th half hour, in the market's time, starts at noon UTC
IMPORT, EXPORT, CONTROLLED = (
    (channel(suffix), day(kwh, date=DATE)) for suffix, kwh in (("E1", 1), ("B1", 0.25), ("E2", 2))
)
ASYNC = {"Prefer": "respond-async"}


@pytest.fixture(autouse=True)
def _ash_has_a_meter(lane, clock):
    clock.now = NOON + timedelta(days=1)
    lane.register({"id": "ash", "connection_point_id": NMI})


@pytest.fixture
def two_feeders(lane, work):
    lane.post("/v1/feeders", {"id": "other", "timezone": "Asia/Tokyo"})
    lane.upload(model(("ash", "oak")), feeder="/v1/feeders/other")
    work()
    return lane


def at_noon(caller, feeder=FEEDER):
    return caller.get(f"{feeder}/measurements", from_=NOON, to=NOON + HALF_HOUR)["items"]


def post(caller, content, status, path=f"{FEEDER}/measurements", headers=None, **fields):
    return caller.ask(
        "POST", path, status, files={"file": content}, data=fields, headers=headers or {}
    )


def test_a_meters_channels_can_come_in_separate_files(lane, service):
    lane.as_role("device", feeder="lane", customer="ash").measure(reading("ash", 9, voltage_v=241))
    corrected = (channel(), day(0.5, date=DATE))
    for records, site_kw in ((IMPORT, -2), (EXPORT, -1.5), (CONTROLLED, -5.5), (corrected, -4.5)):
        receipt = send(lane, "measurements", nem12(*records))
        assert (receipt["readings"], receipt["customers"], receipt["feeders"]) == (48, 1, ["lane"])
        assert [(each["site_kw"], each["voltage_v"]) for each in at_noon(lane)] == [(site_kw, 241)]
    assert send(lane, "measurements", nem12(*corrected, *EXPORT))["replaced"] == 0
    assert history(service).controlled_kw[0, 0] == at_noon(lane)[0]["controlled_kw"] == 4
    lane.measure(reading(NMI, 3))
    assert [(each["site_kw"], each["controlled_kw"]) for each in at_noon(lane)] == [(3, None)]


def test_estimates_are_listed_but_neither_judged_nor_learnt_from(lane, service):
    for quality, is_estimated in (("S14", True), ("A", False)):
        send(lane, "measurements", nem12(channel("B1"), day(20, quality, DATE)))
        assert at_noon(lane)[0]["estimated"] is is_estimated
        assert bool(lane.compliance()["breaches"]) is not is_estimated
        assert (history(service).site_kw[0, 0] == 40) == (not is_estimated)


def test_options_come_in_the_query_or_the_form(lane):
    text = "kto,kiedy,ile\nash,2131-03-04 12:30,500"
    options = {
        "column": ["customer:kto", "end:kiedy", "value:ile"],
        "unit": "Wh",
        "positive": "import",
    }
    assert "?column=" in send(lane, "measurements", text, 422)["detail"]
    assert "ROLE:HEADING" in send(lane, "measurements", text, 422, column="kto")["detail"]
    send(lane, "measurements", text, **options)
    assert post(lane, text, 201, **options)["replaced"] == 0
    assert at_noon(lane)[0]["site_kw"] == -1


def test_one_upload_covers_many_feeders(two_feeders, north):
    dso, other = two_feeders, "/v1/feeders/other"
    dso.patch(f"{other}/customers", {"customers": [{"id": "ash", "connection_point_id": "B2"}]})
    rows = [f"{NMI},2131-03-04 12:00,1", "b2,2131-03-04 21:00,2", "oak,2131-03-04 21:00,3"]
    text = "\n".join(["meter,start,site_kw", *rows, "B9,2131-03-04 12:00,4"])
    receipt = post(dso, text, 201, "/v1/measurements")
    assert (receipt["feeders"], receipt["customers"]) == (["lane", "other"], 3)
    assert "B9" in receipt["warnings"][0]["message"]
    assert [each["site_kw"] for each in at_noon(dso) + at_noon(dso, other)] == [1, 2, 3]
    ambiguous = dso.post("/v1/measurements", {"readings": [reading("ash", 1)]}, 422)
    assert "'ash' on feeder 'other'" in ambiguous["detail"]
    assert dso.post("/v1/measurements", {"readings": [reading("B2", 5)]})["replaced"] == 1
    post(north, f"{text}\ncedar,2131-03-04 12:00,1", 404, "/v1/measurements")
    post(north, nem12(*IMPORT), 404, "/v1/measurements")


def test_a_connection_point_has_one_customer_in_the_fleet(two_feeders, work):
    def give(feeder, status=200, **points):
        records = [{"id": name, "connection_point_id": point} for name, point in points.items()]
        return two_feeders.patch(f"/v1/feeders/{feeder}/customers", {"customers": records}, status)

    assert "belongs to customer 'ash' on feeder 'lane'" in give("other", 409, oak=NMI)["detail"]
    give("lane", 409, birch="x1", elm="X1")
    give("lane", ash="X1", birch=NMI)
    two_feeders.upload(model(("ash", "cedar", "elm")))
    work()
    give("other", oak=NMI)

    def claim(feeder):
        body = {"customers": [{"id": "ash", "connection_point_id": "X2"}]}
        return two_feeders.send("PATCH", f"/v1/feeders/{feeder}/customers", json=body).status_code

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(claim, ("lane", "other"))) == [200, 409]


def test_repeats_that_the_first_release_stored_stay_until_they_are_mended(lane, service):
    with service.database.writing() as session:
        session.execute(
            update(Customer).where(Customer.id == "elm").values(connection_point_id=NMI)
        )
    lane.register(*lane.get(f"{FEEDER}/customers")["items"])
    assert "could be any of" in send(lane, "measurements", nem12(*IMPORT), 422)["detail"]
    lane.register({"id": "elm", "connection_point_id": None})
    send(lane, "measurements", nem12(*IMPORT))


def test_a_large_body_is_read_by_another_process_while_its_sender_waits(lane, north, service):
    many = [reading("elm", 1, (n, n + 1), voltage_v=240) for n in range(-3000, 0)]
    body, key = {"readings": many}, {"Idempotency-Key": "a"}
    first, again = (
        north.send("POST", f"{FEEDER}/measurements", json=body, headers=key) for _ in "12"
    )
    assert (first.status_code, first.json()["readings"]) == (201, 3000)
    assert (again.status_code, again.json(), again.headers["idempotent-replayed"]) == (
        201,
        first.json(),
        "true",
    )
    listed = north.all_pages(f"{FEEDER}/measurements", from_=many[0]["start"], to=NOON)
    assert [each["start"] for each in listed] == [each["start"] for each in many]
    with service.database.reading() as session:
        assert session.scalars(select(MeterUpload.status)).all() == ["succeeded"]
        assert session.scalars(select(MeterUploadPart)).all() == []
    assert audited(lane) == []


@on_sqlite
def test_a_waiting_sender_gets_the_same_refusal_and_may_try_again(lane):
    content, key = zipped({"a.csv": nem12(channel(nmi="X1"), IMPORT[1])}), {"Idempotency-Key": "a"}
    assert "there is no customer X1" in post(lane, content, 422, headers=key)["detail"]
    lane.register({"id": "elm", "connection_point_id": "X1"})
    assert post(lane, content, 201, headers=key)["readings"] == 48
    assert audited(lane) == ["operator"]


@on_sqlite
def test_a_huge_body_is_answered_202_unasked(lane, monkeypatch):
    monkeypatch.setattr(meter_uploads, "HUGE_BYTES", 100)
    assert post(lane, zipped({"a.csv": nem12(*IMPORT)}), 202)["status"] == "queued"
    assert post(lane, nem12(*IMPORT), 201)["readings"] == 48


def queued(caller, **request):
    answer = caller.send("POST", f"{FEEDER}/measurements", headers=ASYNC, **request)
    assert (answer.status_code, answer.json()["status"]) == (202, "queued")
    return answer.headers["location"], Hold(answer.json()["id"], 0)


def test_a_job_stores_in_steps_and_is_its_senders_alone(lane, north, service, clock, monkeypatch):
    location, hold = queued(lane, files={"file": nem12(*IMPORT, channel(nmi="elm"), IMPORT[1])})
    north.get(location, 404)
    clock.now += HALF_HOUR
    lane.measure(reading("ash", 7))
    seen = []

    def watched(*arguments, batches=meter_files.batches):
        for batch in batches(*arguments):
            seen.append(lane.get(location)["progress"])
            yield batch

    monkeypatch.setattr(meter_files, "MAX_READINGS", 48)
    monkeypatch.setattr(meter_files, "batches", watched)
    work_on(service.database, hold)
    upload = lane.get(location)
    assert (upload["status"], upload["progress"], upload["receipt"]["readings"]) == (
        "succeeded",
        1,
        96,
    )
    assert seen[0] < 0.5 < seen[1] < 1
    assert [each["site_kw"] for each in at_noon(lane)] == [7, -2]  # the later correction stands


def test_a_job_that_fails_says_why_and_stores_nothing(north, service):
    for readings, where in (
        ([reading("elm", 1), reading("elm", "1")], "readings[1].site_kw"),
        ([reading("elm", 1), reading("ash", 1)], "readings[1].customer"),
    ):
        location, hold = queued(north, json={"readings": readings})
        work_on(service.database, hold)
        upload = north.get(location)
        assert (upload["status"], upload["errors"][0]["where"]) == ("failed", where)
    assert at_noon(north) == []


@on_sqlite
def test_a_job_outlives_its_worker(lane, service, clock):
    def leave_as(**values):
        with service.database.writing() as session:
            session.execute(
                update(MeterUpload).where(MeterUpload.id == hold.upload_id).values(**values)
            )

    location, hold = queued(lane, files={"file": nem12(*IMPORT)})
    (stopping := threading.Event()).set()
    assert run_next_upload(service, stopping)
    leave_as(attempts=1, leased_until=clock.now + HALF_HOUR)
    work_on(service.database, hold)  # an attempt that has been overtaken
    assert (run_next_upload(service), at_noon(lane)) == (False, [])
    clock.now += HALF_HOUR
    assert run_next_upload(service)
    assert lane.get(location)["status"] == "succeeded"
    location, hold = queued(lane, files={"file": nem12(*IMPORT)})
    leave_as(attempts=service.settings.job_attempts)
    run_next_upload(service)
    assert "died on each of 3 attempts" in lane.get(location)["errors"][0]["message"]


def test_export_all_night_is_doubted_in_json_too(lane):
    night = (-12 * 60, -11 * 60)
    assert lane.measure(reading("ash", 1, night))["warnings"] == []
    (warning,) = lane.measure(reading("ash", 1, night), reading("elm", 1, night))["warnings"]
    assert warning["code"] == "exports_at_night"
