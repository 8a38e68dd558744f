"""DERCapability and DERSettings as declarations."""

import pytest

from app.intervals import rfc3339
from app.store.tables import Feeder
from tests.csip.driver import number, power, watts, xml
from tests.service.driver import FEEDER, HALF_HOUR, NOON, battery, on_sqlite

FIGURES = ("max_export_kw", "max_import_kw", "max_inject_kvar", "max_absorb_kvar", "rating_kva")
CEDAR = "C" * 40


def declared(lane, customer):
    return [each for each in lane.get(f"{FEEDER}/capabilities")["items"] if each["id"] == customer]


def figures(lane, customer="ash"):
    (only,) = declared(lane, customer)
    return tuple(only[name] for name in FIGURES)


def revision(service):
    with service.database.reading() as session:
        return session.get(Feeder, "lane").revision


def test_settings_lower_ratings_and_the_design_follows(lane, ash, service, clock, work):
    ratings = {
        "rtgMaxChargeRateW": power(-25, 2),
        "rtgMaxDischargeRateW": power(500),
        "rtgMaxVA": power(55_000, -1),
        "rtgMaxVar": power(3, 3),
        "rtgMaxW": power(5000),
    }
    ash.rate(**ratings)
    assert figures(lane) == (5, 2.5, 3, 3, 5.5)
    settings = {
        "setMaxChargeRateW": power(9000),
        "setMaxVarNeg": power(-1500),
        "setMaxW": power(900),
    }
    ash.set(**settings)
    assert figures(lane) == (0.9, 2.5, 3, 1.5, 5.5)
    assert number(ash.get(f"{ash.device()}/der/1/derg"), "setMaxW/value") == 900

    before = revision(service)
    ash.set(**settings)
    assert revision(service) == before
    entries = lane.get("/v1/audit", key_id=f"lfdi:{ash.lfdi}")["items"]
    assert [(e["action"], e["role"]) for e in entries] == [("declare_capabilities", "device")] * 2

    lane.run()
    work()
    clock.now = NOON
    assert 398 <= watts(ash.controls()[0])["opModExpLimW"] <= 400  # 900 W, less the load
    ash.rate(kind=80, **ratings)
    assert figures(lane)[0] == 0.5
    assert revision(service) > before


def test_a_member_stays_coordinated_for_as_long_as_it_was(lane, north):
    lane.register({"id": "cedar", "lfdi": CEDAR})
    lane.declare(battery("cedar", coordinated=False), valid_from=NOON, valid_until=NOON + HALF_HOUR)
    north.rate(CEDAR, rtgMaxW=power(4000))
    assert [
        (d["valid_until"], d["coordinated"], d["max_export_kw"]) for d in declared(lane, "cedar")
    ] == [
        (rfc3339(NOON), True, 4),
        (rfc3339(NOON + HALF_HOUR), False, 4),
        (None, True, 4),
    ]


def test_a_rating_keeps_the_declared_curve_and_can_only_enlarge_it(lane, ash):
    def most_absorbed_kvar():
        return -lane.get(f"{FEEDER}/customers/ash/volt-var")["points"][-1][1]

    lane.declare(battery("ash", volt_var="as4777_australia_a", rating_kva=5))
    ash.rate(rtgMaxW=power(4000))
    assert (figures(lane)[0], most_absorbed_kvar()) == (4, 3)
    ash.rate(rtgMaxW=power(4000), rtgMaxVA=power(10_000))
    assert most_absorbed_kvar() == 6


def test_ratings_sent_while_waiting_are_declared_once_the_device_is_admitted(lane, stranger):
    stranger.register()
    stranger.rate(kind=4, rtgMaxW=power(6600))
    lane.register({"id": "birch", "lfdi": stranger.lfdi})
    stranger.controls()
    assert figures(lane, "birch") == (6.6, 0, 0, 0, None)
    lane.declare(battery("birch"))
    stranger.controls()
    assert figures(lane, "birch")[0] == 10


def test_ratings_that_cannot_be_true_change_nothing(lane, ash):
    for bad in (power(-1), power(70_000), power(1, 10), power(30_000, 9), power("1.5")):
        assert "rtgMaxW" in ash.rate(status=400, rtgMaxW=bad).text
    assert "rtgMaxW: is required" in ash.rate(status=400).text
    assert figures(lane)[0] == 10
    ash.get(f"{ash.device()}/der/1/dercap", 404)


@on_sqlite
@pytest.mark.parametrize(
    ("kind", "fields", "export_kw", "import_kw"),
    [
        *((kind, {}, 7, 7) for kind in (0, 1, 80, 83)),
        (83, {"rtgMaxChargeRateVA": power(3000)}, 7, 3),
        (83, {"rtgMaxChargeRateW": power(0)}, 7, 0),
        (4, {}, 7, 0),
        (4, {"modes": "01"}, 7, 7),
        (81, {}, 0, 7),
        (82, {}, 0, 7),
        (82, {"modes": "03"}, 7, 7),
        (82, {"rtgMaxDischargeRateW": power(5000)}, 5, 7),
    ],
)
def test_an_absent_rating_is_read_by_the_kind_of_device(
    lane, ash, kind, fields, export_kw, import_kw
):
    ash.rate(kind=kind, **fields, rtgMaxW=power(7000))
    assert figures(lane)[:2] == (export_kw, import_kw)
    for sent in (ash.default(), *ash.controls()):
        assert watts(sent).get("opModGenLimW") == (None if export_kw else 0)


@on_sqlite
def test_a_battery_with_no_charge_rate_has_its_default_reserved(lane, ash, work):
    ash.set(setMaxW=power(500))
    assert figures(lane)[:2] == (0.5, 0.5)
    ash.rate(rtgMaxW=power(10_000))
    lane.run()
    work()
    assert 1000 * lane.envelope()["site_import_kw"] >= watts(ash.default())["opModImpLimW"] == 1500


def test_power_that_follows_no_limit_is_not_flexible_and_raises_an_alert(lane, ash):
    ratings = {"rtgMaxChargeRateW": power(5000), "rtgMaxVar": power(900), "rtgMaxW": power(9000)}
    ash.rate(limits="00", **ratings)
    assert figures(lane) == (0, 0, 0, 0, None)
    assert "ash (export and import)" in lane.alerts()["uncontrollable_device"]
    ash.rate(**ratings)
    assert "uncontrollable_device" not in lane.alerts()
    body = xml(
        "DERSettings",
        setGradW=27,
        setMaxW=power(9000),
        updatedTime=0,
        **{"csipaus:doeModesEnabled": "05"},
    )
    ash.send("PUT", f"{ash.device()}/der/1/derg", 204, body)
    assert figures(lane)[:2] == (9, 0)
    assert lane.get("/v1/csip/devices")["items"][0]["ignored_limits"] == "import"
    ash.rate(kind=4, rtgMaxW=power(9000))  # solar alone has no use for an import limit
    assert "uncontrollable_device" not in lane.alerts()
