"""Ramp rates, and the steps that keep two designs apart while devices ramp."""

from datetime import timedelta

import pytest

from tests.csip.driver import limits_in, number, watts
from tests.csip.test_controls import MINUTE, mrids, spans
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, battery, interval, on_sqlite

NEXT = NOON + HALF_HOUR
STEP = 29.75  # minutes: the ramp of 10 s, and 5 s for the clock, before the next interval


@pytest.fixture
def redesign(designed, work):
    """Designs the second interval for another load, which raises one limit and lowers the other."""

    def run(load_kw):
        designed.forecast(interval(NEXT, load_kw))
        designed.run(NEXT)
        work()

    return run


@on_sqlite
def test_every_control_and_the_default_say_how_fast_to_ramp(designed, ash):
    def rates():
        default, (control,) = ash.default(), ash.standing()
        times = [number(each, "DERControlBase/rampTms") for each in (control, default)]
        return [*times, number(default, "setGradW")], default.findtext("mRID")

    usual, mrid = rates()
    assert usual == [1000, 1000, 1000]  # hundredths of a second, and of a percent each second
    designed.patch(f"{FEEDER}/csip", {"ramp_s": 30})
    assert rates()[0] == [3000, 3000, 334]
    assert rates()[1] != mrid


@pytest.mark.parametrize("is_known_early", [True, False])
def test_a_limit_that_falls_has_fallen_before_the_next_design_starts(
    designed, ash, redesign, clock, is_known_early
):
    if is_known_early:
        redesign(1.5)
    first = ash.controls()
    redesign(1.5)
    assert spans(ash.standing()) == [(0, STEP)]  # out of touch, it would ramp to its default
    clock.now = NOON + 25 * MINUTE
    main, step, following = ash.standing()
    assert (mrids([main]) == mrids(first)) == is_known_early
    assert spans([main, step, following]) == [(0, STEP), (STEP, 30), (30, 60)]
    old, new = limits_in(designed.envelope()), limits_in(designed.envelope(at=NEXT))
    assert (watts(main), watts(following)) == (old, new)
    assert watts(step) == {name: min(old[name], new[name]) for name in old}
    assert watts(step) != old
    clock.now = NEXT - timedelta(seconds=5)
    assert mrids(ash.standing()) == mrids([step, following])


@on_sqlite
def test_a_step_that_proves_needless_leaves_no_gap(designed, ash, redesign, clock):
    redesign(1.5)
    (main,) = ash.controls()
    # With the others off, both of its limits rise, and not just by a design's last digit.
    others = (battery(name, max_export_kw=0, max_import_kw=0) for name in HOMES if name != "ash")
    designed.declare(*others, valid_from=NEXT)
    redesign(0.5)
    assert spans(ash.controls()) == [(0, STEP), (STEP, 30)]
    assert [watts(each) for each in ash.controls()] == [watts(main)] * 2


@on_sqlite
def test_a_limit_on_the_device_is_put_on_early_too(designed, ash, redesign, clock):
    designed.declare(battery("ash", max_export_kw=0.2), valid_from=NEXT)
    redesign(0.5)
    clock.now = NOON + 25 * MINUTE
    main, step, following = map(watts, ash.standing())
    assert "opModGenLimW" not in main
    assert step["opModGenLimW"] == following["opModGenLimW"] <= 200
