"""DERCapability and DERSettings as declarations."""

from app.intervals import rfc3339
from app.store.tables import Feeder
from tests.csip.driver import number, power, watts
from tests.service.driver import FEEDER, HALF_HOUR, NOON, battery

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
    lane.declare(battery("cedar"), valid_from=NOON, valid_until=NOON + HALF_HOUR)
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
