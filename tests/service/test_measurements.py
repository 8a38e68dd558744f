from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, reading
from tests.service.test_bad_input import everything
from tests.service.test_tables import XLSX, send
from tests.tables.samples import as_csv, as_xlsx


@pytest.fixture(autouse=True)
def _afternoon(lane, clock):
    clock.now = NOON + 2 * HALF_HOUR


@pytest.fixture
def ash(lane):
    return lane.as_role("device", feeder="lane", customer="ash")


def stored(caller, **query):
    return caller.all_pages(f"{FEEDER}/measurements", **query)


def audited(operator):
    return [e["role"] for e in operator.get("/v1/audit", action="post_measurements")["items"]]


def test_tables_store_what_json_does(lane):
    lane.measure(reading("ASH", 1.5, site_kvar=-0.25, voltage_v=241), reading("elm", -2, (0, 60)))
    clean = stored(lane)
    assert [(each["customer"], each["site_kw"]) for each in clean] == [("ash", 1.5), ("elm", -2)]
    rows = [
        ["Customer", "Start", "End", "Site (kW)", "Site (kvar)", "Voltage (V)"],
        ["ash", "2131-03-04 12:00", "2131-03-04 12:30", 1.5, -0.25, 241],
        ["elm", "2131-03-04 12:00", "2131-03-04 13:00", -2, "", ""],
    ]
    for content, media_type in ((as_csv(rows, ";", ","), "text/csv"), (as_xlsx(rows), XLSX)):
        lane.measure(reading("ash", 0), reading("elm", 0, (0, 60)))
        receipt = send(lane, "measurements", content, media_type=media_type)
        assert (receipt["readings"], receipt["replaced"], receipt["warnings"]) == (2, 2, [])
        assert stored(lane) == clean


def test_each_party_lists_its_own_a_page_at_a_time(lane, north, ash):
    lane.measure(*(reading(h, 1, span) for h in HOMES for span in ((0, 10), (0, 30), (10, 20))))
    assert stored(lane, limit=5) == stored(lane)
    assert len(stored(lane)) == 12
    assert {each["customer"] for each in stored(north)} == {"cedar", "elm"}
    assert stored(ash) == stored(lane, customer="ash")
    assert len(stored(ash, from_=NOON + timedelta(minutes=20))) == 1
    north.get(f"{FEEDER}/measurements", 404, customer="ash")


def test_only_corrections_and_the_operators_posts_are_audited(lane, ash):
    for _ in range(2):
        assert ash.measure(reading("ash", 9))["replaced"] == 0
    assert audited(lane) == []
    assert ash.measure(reading("ash", 1))["replaced"] == 1
    lane.measure(reading("elm", 1))
    assert audited(lane) == ["operator", "device"]


def test_a_device_cannot_replace_the_operators_reading(lane, ash):
    ash.measure(reading("ash", 1))
    lane.measure(reading("ash", 9))
    assert ash.measure(reading("ash", 1))["warnings"][0]["code"] == "overruled"
    assert [(each["site_kw"], each["reported_by"]) for each in stored(ash)] == [(9, "operator")]


def test_the_same_readings_from_several_at_once(lane, north):
    readings = [reading(home, 1, (at, at + 1)) for at in range(50) for home in ("cedar", "elm")]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda order: north.measure(*readings[::order]), (1, -1, 1, -1)))
    assert len(stored(lane)) == 100


def test_refusals_store_nothing_and_doubts_are_told(lane, north, service):
    before, good = everything(service), reading("ash", 1)
    for bad, words in (
        (reading("oak", 1), "readings[1].customer: there is no customer 'oak'"),
        (reading("elm", 1, (30, 30)), "readings[1].end: must be after start"),
        (reading("elm", 1, (0, 1441)), "24 hours at most"),
        (reading("elm", "1"), "readings[1].site_kw"),
        (reading("ASH", 2), "readings[1]: has the same customer, start and end as readings[0]"),
    ):
        assert words in lane.measure(good, bad, status=422)["detail"]
    send(north, "measurements", "customer,start,site_kw\nash,2131-03-04 12:00,1", 404)
    assert everything(service) == before
    receipt = lane.measure(reading("ash", 4200, (90, 120)))
    assert [each["code"] for each in receipt["warnings"]] == ["looks_like_watts", "in_the_future"]
