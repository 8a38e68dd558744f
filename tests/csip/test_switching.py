"""A device whose customer a plan moves off the feeder."""

from tests.csip.driver import limits_in, watts
from tests.csip.test_controls import FALLBACK, MINUTE
from tests.service.driver import HALF_HOUR, HOMES, NOON, model, on_sqlite
from tests.service.plans import plan


@on_sqlite
def test_it_is_sent_its_fallback_while_the_others_have_a_design(lane, ash, work, clock):
    plan(lane, model(HOMES[1:]), valid_from=NOON + HALF_HOUR)
    work()
    lane.run(intervals=2)
    work()
    clock.now = NOON + 25 * MINUTE
    before, moved = watts(ash.controls()[0]), watts(ash.controls()[-1])
    assert before == limits_in(lane.envelope()) != FALLBACK == moved
    assert lane.envelope("birch", NOON + HALF_HOUR)["source"] == "design"
