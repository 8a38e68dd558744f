"""Mirrored readings as measurements. CSIP-AUS counts import at a site, and Leeway export."""

from datetime import timedelta

import pytest
from py20305.telemetry import mup
from py20305.xml.serialization import to_xml

from app.csip.mirrors import MOST_MIRRORS
from app.intervals import rfc3339
from tests.csip.driver import document, xml
from tests.service.driver import FEEDER, HALF_HOUR, NOON, on_sqlite

W, VAR, V, HZ = 38, 63, 29, 33
FORWARD, NET, REVERSE = 1, 4, 19
A, B, C = 128, 64, 32
START = int(NOON.timestamp())


def series(mrid, value=None, start=START, duration=300, quality="0001", **kind):
    parts = {"mRID": f"{mrid:02X}"}
    if value is not None:
        period = {"duration": duration, "start": start}
        parts["Reading"] = {"qualityFlags": quality, "timePeriod": period, "value": value}
    return xml("MirrorMeterReading", **parts, **({"ReadingType": kind} if kind else {}))


def measured(lane, *fields):
    items = lane.get(f"{FEEDER}/measurements", from_=NOON, to=NOON + HALF_HOUR)["items"]
    return [tuple(each[name] for name in fields or ("site_kw",)) for each in items]


@pytest.fixture(autouse=True)
def _after_the_readings(clock):
    clock.now = NOON + HALF_HOUR


def test_each_way_of_saying_a_power_comes_to_export(lane, ash):
    ways = [
        [series(1, -1500, uom=W)],
        [series(1, -15, uom=W, flowDirection=FORWARD, powerOfTenMultiplier=2)],
        [series(1, 1500, uom=W, flowDirection=REVERSE)],
        [series(1, -1500, uom=W, flowDirection=NET), series(2, 9, uom=W, flowDirection=REVERSE)],
        [
            series(1, 500, uom=W, flowDirection=FORWARD),
            series(2, 2000, uom=W, flowDirection=REVERSE),
        ],
        [series(n, value, uom=W, phase=n) for n, value in ((A, -1000), (B, -700), (C, 200))],
        [series(1, -1500, uom=W), series(2, -1000, uom=W, phase=A), series(3, 50, uom=HZ)],
        [series(q, v, uom=W, dataQualifier=q) for q, v in ((2, -1500), (8, 90), (9, -9), (12, -7))],
    ]
    for number, way in enumerate(ways):
        moved = [each.replace(str(START), str(START + 100 * number)) for each in way]
        ash.read(ash.mirror(mrid=f"{number:02}"), *moved)
    assert measured(lane, "customer", "site_kw") == [("ash", 1.5)] * len(ways)


@pytest.mark.parametrize(
    "encoding",
    [
        {"power_direction": mup.PowerDirection.NET},
        {"power_direction": mup.PowerDirection.SPLIT},
        {"profile": mup.ReadingProfile.SIGNED_LOAD_CONVENTION},
    ],
    ids=["net", "split", "signed"],
)
def test_an_independent_clients_three_phase_meter_is_read_in_both_directions(lane, ash, encoding):
    def meter(import_w):
        lines = {f"WL{n}": import_w / 3 for n in (1, 2, 3)} | {f"VL{n}": 240 - n for n in (1, 2, 3)}
        return {"ACType": 2, "W": import_w, "Var": import_w / 10, "V": 412, **lines}

    options = {"role": mup.DeviceRole.SITE_METER, **encoding}
    point = mup.create_mup(ash.lfdi, meter(600), 300, **options)
    mirror = ash.send("POST", "/csip/mup", 201, content=to_xml(point)).headers["location"]
    for start, import_w in ((START, 600), (START + 300, -4500)):
        readings = mup.create_meter_reading_list(ash.lfdi, meter(import_w), start, **options)
        ash.send("POST", mirror, 201, content=to_xml(readings))
    figures = measured(lane, "site_kw", "site_kvar", "voltage_v")
    assert figures == [(-0.6, -0.06, 239), (4.5, 0.45, 239)]


def test_phases_and_quantities_may_come_one_by_one(lane, ash):
    kinds = [series(1, uom=W, phase=A), series(2, uom=W, phase=B), series(3, uom=VAR)]
    kinds += [series(n, uom=V, phase=n, powerOfTenMultiplier=-1) for n in (129, 65, 132)]
    mirror = ash.mirror(*kinds)
    ash.read(mirror, series(129, 2415), series(65, 2390), series(132, 4150))
    ash.send("POST", mirror, 201, series(1, 2000))
    assert measured(lane) == []
    ash.read(mirror, series(2, 250))
    ash.read(mirror, series(3, 400))
    assert measured(lane, "site_kw", "site_kvar", "voltage_v") == [(-2.25, -0.4, 241.5)]

    def audited():
        return len(lane.get("/v1/audit", action="post_measurements")["items"])

    ash.read(mirror, series(2, 250))
    assert audited() == 0
    ash.read(mirror, series(2, 0))
    assert (measured(lane), audited()) == ([(-2.0,)], 1)


def test_a_voltage_of_an_instant_goes_with_the_mean_power_around_it(lane, ash):
    mirror = ash.mirror(series(1, uom=W), series(2, uom=V, phase=129), series(3, uom=V))
    powers = [series(1, 100, START + offset_s) for offset_s in (0, 300, 900, 1200)]
    at_seconds = {-1: 260, 0: 231, 100: 236, 200: 232, 600: 241, 700: 260}
    volts = [series(2, value, START + at, duration=0) for at, value in at_seconds.items()]
    with_no_phase = [series(3, value, START + at, 0) for at, value in {0: 415, 900: 229}.items()]
    ash.read(mirror, *powers, *volts, *with_no_phase)
    assert measured(lane, "voltage_v") == [(236,), (241,), (229,), (None,)]


def test_a_reading_is_placed_by_whatever_times_it_comes_with(lane, ash):
    mirror = ash.mirror(series(1, uom=W, intervalLength=60))

    def in_a_set(*values):
        readings = (xml("Reading", value=value) for value in values)
        whole = xml(
            "MirrorReadingSet", *readings, mRID="02", timePeriod={"duration": 120, "start": START}
        )
        return xml("MirrorMeterReading", whole, mRID="01")

    ash.read(mirror, in_a_set(1000, 2000))
    assert "timePeriod" in ash.read(mirror, in_a_set(5), status=400).text
    ended = xml(
        "MirrorMeterReading", mRID="01", lastUpdateTime=START + 240, Reading={"value": 3000}
    )
    ash.read(mirror, ended, series(1, 4000, START + 300, duration=0))
    ash.read(mirror, series(1, 5000, START + 600, quality="0010"))
    assert measured(lane, "site_kw", "start", "end") == [
        (kw, *(rfc3339(NOON + timedelta(seconds=s)) for s in seconds))
        for kw, *seconds in [(-1, 0, 60), (-2, 60, 120), (-3, 180, 240), (-4, 300, 301)]
    ]


@pytest.mark.parametrize("direction", [0, FORWARD, REVERSE])
def test_a_devices_own_reading_is_its_output_and_not_the_sites_power(lane, ash, direction):
    mirror = ash.mirror(series(1, 4200, uom=W, flowDirection=direction), roles="49")
    ash.read(mirror, series(1, 100, START - 300))
    assert measured(lane) == []
    assert lane.get("/v1/csip/devices")["items"][0]["output_kw"] == 4.2


def test_untidy_xml_reads_like_tidy_xml(lane, ash):
    mirror = ash.mirror(series(0xAB, uom=W))
    tidy = document(series(0xAB, -1500))
    forms = [
        f'\n <?xml version="1.0"?>\r\n{tidy}'.encode(),
        tidy.encode("utf-8-sig"),
        f'<?xml version="1.0" encoding="UTF-16"?>{tidy}'.encode("utf-16"),
        tidy.replace(">", ">\r\n\t").replace(">\r\n\tAB", "> ab").encode(),
        tidy.replace("-1500", "-15<!-- note -->00").encode(),
        tidy.replace("</", "</s:")
        .replace("<", "<s:")
        .replace("<s:/", "</")
        .replace("xmlns=", "xmlns:s=")
        .encode(),
    ]
    for number, form in enumerate(forms):
        for encoding in ("utf-8", "utf-16-le"):
            form = form.replace(*(str(s).encode(encoding) for s in (START, START + number)))
        ash.send("POST", mirror, 201, content=form)
    assert measured(lane) == [(1.5,)] * len(forms)


def test_readings_that_cannot_be_kept_are_refused_whole(lane, ash, stranger):
    mirror = ash.mirror(series(1, uom=W))
    for bad, cause in [
        (series(2, 5), "needs a ReadingType"),
        (series(1, 2**40), "site_kw"),
        (series(1, 5, duration=90_000), "24 hours"),
        (series(1, 5, start=START * 1000), "start"),
    ]:
        assert cause in ash.read(mirror, series(1, 7, START + 60), bad, status=400).text
    assert measured(lane) == []
    stranger.register()
    waiting = stranger.mirror(series(3, uom=W))
    assert "no customer yet" in stranger.read(waiting, series(3, 5), status=409).text


def test_a_mirror_is_known_by_its_mrid_and_the_oldest_makes_room(ash):
    first = ash.mirror()
    assert ash.mirror(status=204) == first
    latest = [ash.mirror(mrid=f"{number:02}") for number in range(MOST_MIRRORS)][-1]
    ash.get(first, 404)
    ash.send("DELETE", latest, 204)
    ash.read(latest, status=404)
    assert ash.get("/csip/mup").get("all") == str(MOST_MIRRORS - 1)


@pytest.mark.parametrize("apart_s", [0, 2])
def test_mirrors_for_separate_phases_or_directions_add_up(lane, ash, apart_s):
    by_phase = [(-3000, A, FORWARD), (3000, B, REVERSE), (-3000, C, NET)]
    by_direction = [(4000, 0, REVERSE), (0, 0, FORWARD)]
    twice = [(-2000, 0, FORWARD), (-1000, 0, FORWARD)]
    for at, parts in enumerate((by_phase, by_direction, twice)):
        for place, (value, phase, direction) in enumerate(parts):
            start = START + 300 * at + place * apart_s * (parts is not twice)
            mirror = ash.mirror(
                series(1, uom=W, phase=phase, flowDirection=direction), mrid=f"{at}{place}"
            )
            ash.read(mirror, series(1, value, start))
    assert measured(lane) == [(9,), (4,), (2,)]
    assert lane.get("/v1/audit", action="post_measurements")["items"] == []


@on_sqlite
def test_a_mean_that_is_dated_from_its_posting_is_moved_back(lane, ash, clock):
    mirror = ash.mirror(series(1, uom=W))
    for late_s, start_s in ((2, 300), (-20, 600), (290, 900)):
        clock.now = NOON + timedelta(seconds=start_s + late_s)
        ash.read(mirror, series(1, start_s, START + start_s))
    assert measured(lane, "start", "site_kw") == [
        (rfc3339(NOON + timedelta(seconds=start_s)), kw)
        for start_s, kw in ((0, -0.3), (300, -0.6), (900, -0.9))
    ]
    for ahead_s in (400, 365 * 86_400):
        assert "clock" in ash.read(mirror, series(1, 5, START + 1190 + ahead_s), status=400).text


@on_sqlite
def test_a_mirror_that_is_posted_again_keeps_its_series(lane, ash):
    mirror = ash.mirror(series(1, uom=W))
    ash.mirror(series(2, uom=V), status=204)
    assert ash.read(mirror, series(1, -1500)).headers["location"] == mirror
    assert measured(lane) == [(1.5,)]


def test_a_series_is_one_devices_for_as_long_as_that_has_a_customer(lane, ash, stranger):
    ash.mirror(series(1, uom=W))
    lane.register({"id": "birch", "lfdi": stranger.lfdi})
    stranger.mirror(series(1, uom=W), status=409)
    mirror = stranger.mirror(series(2, uom=W))
    assert "another device" in stranger.read(mirror, series(1, 5, uom=W), status=409).text
    lane.register({"id": "ash", "lfdi": None})
    stranger.read(mirror, series(1, 5, uom=W))
