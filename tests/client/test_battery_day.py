"""The example's plan, against the batteries' physics, the sets and OpenDSS."""

from datetime import timedelta
from itertools import product

import numpy as np
import pytest

from examples.battery_day import Battery, dispatch_step, plan_day
from leeway_client import CohortEnvelope, Halfspaces
from solver_core.formats.case import USUAL_KVAR_PER_KW
from tests.service.driver import HALF_HOUR, HOMES, NOON, battery, interval, model
from tests.service.judge import Grid, served

SOLVER_ERROR = 1e-6


def stored_kwh(plan, name, each, hours=0.5):
    p_kw = np.array([step.get(name, 0) for step in plan])
    drawn_kw = np.where(p_kw > 0, p_kw / each.efficiency, p_kw * each.efficiency)
    return each.stored_kwh - np.cumsum(drawn_kw) * hours


def hours_of_one_battery(count, most_kw):
    halfspaces = Halfspaces(a_p=[[1], [-1]], a_q=[[0], [0]], b=[most_kw, most_kw])
    fields = {"run_id": "", "status": "", "provisional": True, "source": "", "id": "north"}
    fields |= {"members": ["elm"], "export_kw": 0, "import_kw": 0, "halfspaces": halfspaces}
    starts = [NOON + timedelta(hours=n) for n in range(count)]
    return [CohortEnvelope(start=s, end=s + timedelta(hours=1), **fields) for s in starts]


@pytest.mark.parametrize(
    ("prices", "each", "p_kw"),
    [
        ([0.1, 0.5], Battery(10, 0, 0.9), [-2, 2 * 0.81]),  # the set binds
        ([0.1, 0.5], Battery(0.9, 0, 0.9), [-1, 0.81]),  # the capacity does
        ([0.1, 0.12], Battery(10, 0, 0.9), [0, 0]),  # the losses cost more than is gained
        ([-1.0], Battery(10, 10, 0.9), [0]),  # a full one can't be paid to charge
    ],
)
def test_plans_that_can_be_worked_out_by_hand(prices, each, p_kw):
    plan = plan_day(hours_of_one_battery(len(prices), 2), prices, {"elm": each})
    assert [step["elm"] for step in plan] == pytest.approx(p_kw, abs=SOLVER_ERROR)


def test_a_plan_keeps_to_the_batteries_the_sets_and_the_network(lane, north, work):
    """Cedar is on its own in one interval, and the last has no design."""
    prices, loads_kw = (
        [0.1, -0.2, -0.2, 0.3, 0.6, 0.05, 0.5, 0.9],
        [0.2, 0.1, 0.3, 0.6, 0.9, 0.5, 1],
    )
    starts = [NOON + n * HALF_HOUR for n in range(len(prices))]
    lane.declare(battery("cedar", coordinated=False), valid_from=starts[5], valid_until=starts[6])
    lane.forecast(*map(interval, starts, loads_kw))
    lane.run(intervals=len(loads_kw))
    work()
    sets = north.cohorts("north", start=NOON, end=starts[-1] + HALF_HOUR)
    batteries = {"cedar": Battery(1.5, 1.0, 0.9), "elm": Battery(8, 3, 0.95)}
    plan = plan_day(sets, prices, batteries)

    for name, each in batteries.items():
        held_kwh = stored_kwh(plan, name, each)
        assert -SOLVER_ERROR <= held_kwh.min() <= held_kwh.max() <= each.capacity_kwh + SOLVER_ERROR
        assert held_kwh[-1] >= each.stored_kwh - SOLVER_ERROR
    assert stored_kwh(plan, "cedar", batteries["cedar"]).max() == pytest.approx(1.5)
    assert (list(plan[5]), plan[7]) == (["elm"], {"cedar": 0, "elm": 0})
    assert np.dot(prices, [sum(step.values()) for step in plan]) > 0

    grid, too_much = Grid(model()), []
    for cohort, step, load_kw in zip(sets, plan, loads_kw, strict=False):
        p_kw = [step[member] for member in cohort.members]
        assert (np.dot(cohort.halfspaces.a_p, p_kw) - cohort.halfspaces.b).max() <= SOLVER_ERROR
        answer = dispatch_step(north, cohort, step, dict.fromkeys(step, Battery(100, 50)))
        assert [each.p_kw for each in answer.customers] == pytest.approx(p_kw, abs=1e-4)
        # The other homes are at every end of their own envelopes.
        rows, idle = served(lane, cohort.start), np.full(4, -load_kw * (1 + 1j * USUAL_KVAR_PER_KW))
        for scale in (1, 2):
            ends = [
                [scale * step[h]] if h in step else [rows[h]["export_kw"], -rows[h]["import_kw"]]
                for h in HOMES
            ]
            is_broken = any(grid.extremes(idle, np.array(at)).breaks() for at in product(*ends))
            assert scale == 2 or not is_broken
            too_much.append(is_broken)
    assert any(too_much), "twice the plan must break a limit, or the sets never mattered"
