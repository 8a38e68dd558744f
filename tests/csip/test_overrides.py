"""The backstop, and overrides with exact times, as devices get them."""

from datetime import timedelta

import pytest

from tests.csip.driver import ACTIVE, CANCELLED, SUPERSEDED, limits_in, number, status_of, watts
from tests.csip.test_controls import FALLBACK, MINUTE, mrids, spans
from tests.csip.test_readings import START, W, series
from tests.service.driver import FEEDER, HALF_HOUR, NOON, on_sqlite
from tests.service.fleet import span

CEDAR = "C" * 40


def exactly(dso, start_minutes, end_minutes, **caps):
    times = (NOON + each * MINUTE for each in (start_minutes, end_minutes))
    return dso.override(*times, exact_times=True, **caps)


def switches(control):
    return {control.findtext(f"DERControlBase/opMod{each}") for each in ("Connect", "Energize")}


@on_sqlite
@pytest.mark.parametrize(
    ("caps", "wanted"),
    [
        ({"export_kw": 0}, {"opModExpLimW": 0, "opModGenLimW": 0}),
        ({"import_kw": 0}, {"opModLoadLimW": 0}),
        ({"generation_kw": 0.7}, {"opModGenLimW": 700}),
        ({"consumption_kw": 0.7}, {"opModLoadLimW": 700}),
        ({"disconnect": True}, {"opModExpLimW": 0, "opModGenLimW": 0, "opModLoadLimW": 0}),
    ],
)
def test_a_backstop_is_in_every_control_and_the_default_with_or_without_a_design(
    designed, ash, clock, caps, wanted
):
    clock.now = NOON + 56 * MINUTE
    designed.register({"id": "ash", "fallback_export_kw": 0})
    usual = ash.default()
    order = designed.post("/v1/overrides", span(intervals=4) | {"reason": "backstop", **caps})
    with_design, without = ash.standing()
    for each in (with_design, without, ash.default()):
        assert watts(each).items() >= wanted.items()
        assert switches(each) == {"false" if "disconnect" in caps else "true"}
    assert ash.default().findtext("mRID") != usual.findtext("mRID")
    designed.ask("DELETE", f"/v1/overrides/{order['id']}", 204)
    for each in (*ash.standing(), ash.default()):
        assert (len(watts(each)), switches(each)) == (2, {"true"})


def test_exact_times_cut_the_controls_and_are_sent_ahead_within_the_fallback(designed, ash, clock):
    (whole,) = ash.controls()
    override = exactly(designed, 10, 100, export_kw=1)
    assert [status_of(c) for c in ash.controls() if mrids([c]) == mrids([whole])] == [SUPERSEDED]
    before, under, ahead = ash.standing()
    assert spans([before, under, ahead]) == [(0, 10), (10, 30), (30, 100)]
    assert [watts(before), watts(under)] == [watts(whole), limits_in(designed.envelope())]
    assert watts(ahead) == watts(ash.default()) == FALLBACK

    clock.now = NOON + 25 * MINUTE  # the next design is final, and the rest still isn't
    assert [(*spans([each])[0], watts(each)) for each in ash.standing()] == [
        (10, 30, watts(under)),
        (30, 60, watts(under)),
        (60, 100, FALLBACK),
    ]
    designed.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)
    assert spans(ash.standing()) == [(0, 30), (30, 60)]
    assert [status_of(each) for each in ash.controls()].count(CANCELLED) == 4


@on_sqlite
def test_a_backstop_holds_inside_an_override_with_exact_times(designed, ash):
    exactly(designed, 0, 24 * 60 * 365, export_kw=5)
    designed.override(end=NOON + 3 * HALF_HOUR, generation_kw=0)
    capped = [(*spans([each])[0], watts(each).get("opModGenLimW")) for each in ash.standing()]
    assert capped == [(0, 30, 0), (30, 90, 0), (90, 7.5 * 24 * 60, None)]


@on_sqlite
def test_a_random_start_keeps_within_the_fallback(designed, ash):
    exactly(designed, 5, 15, import_kw=1, randomize_start_s=60)
    before, random, after = ash.standing()
    assert (number(random, "randomizeStart"), after.find("randomizeStart")) == (60, None)
    assert watts(random) == FALLBACK | {"opModImpLimW": 1000}
    assert watts(before) == watts(after)


@on_sqlite
def test_a_feeder_can_leave_intervals_with_no_design_to_the_default(designed, ash, clock):
    clock.now = NOON + 56 * MINUTE
    assert len(ash.standing()) == 2
    assert designed.patch(f"{FEEDER}/csip", {"fallback_controls": False})["ramp_s"] == 10
    assert spans(ash.standing()) == [(30, 60)]
    designed.override(NOON + 2 * HALF_HOUR, NOON + 3 * HALF_HOUR, generation_kw=0)
    assert spans(ash.standing()) == [(30, 60), (60, 90)]


def test_the_operator_sees_who_has_fetched_responded_and_complied(designed, ash, north, clock):
    def progress(override):
        return [*designed.get(f"/v1/overrides/{override['id']}/progress").values()]

    def read(holder, site_w, output_w, minute, lfdi=None):
        at, first = START + 60 * minute, 4 * bool(lfdi)
        holder.mirror(series(first, -site_w, at, 60, uom=W), lfdi=lfdi, mrid=f"0{minute}")
        device = series(first + 1, output_w, at, 60, uom=W)
        holder.mirror(device, lfdi=lfdi, roles="49", mrid=f"1{minute}")

    north.register(CEDAR)
    north.connect("NMI3", CEDAR)
    ash.respond(ash.controls()[0], 2)
    clock.now += MINUTE
    read(ash, -400, 0, minute=0)
    order = designed.post("/v1/overrides", span() | {"reason": "backstop", "generation_kw": 0})
    ash.get(f"{ash.device()}/derp")
    assert progress(order) == [4, 2, 0, 0, 0, 0]
    control, cedars = ash.standing()[0], north.standing(CEDAR)[0]
    assert status_of(control) == ACTIVE
    ash.respond(control, 1)
    north.respond(cedars, 252, CEDAR)  # a refusal
    assert progress(order) == [4, 2, 2, 1, 0, 0]
    clock.now += timedelta(minutes=2)
    read(ash, -400, 0, minute=2)
    read(north, 0, 900, minute=2, lfdi=CEDAR)  # it still supplies its home
    assert progress(order) == [4, 2, 2, 1, 1, 1]
    assert progress(designed.override(customers=["ash"], import_kw=1)) == [1, 1, 0, 0, 0, 0]
    designed.get("/v1/overrides/none/progress", 404)
