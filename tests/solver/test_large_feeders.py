"""What only a feeder of hundreds of customers calls for."""

import numpy as np
import pytest

from solver_core.limits.clustering import nearest_first, representatives
from tests.solver.cases import design_in_steps, scattered_cohorts
from tests.solver.oracle import Oracle
from tests.support.streets import street_script


def test_a_town_is_proved_and_opendss_agrees_at_its_fullest_constraints(model):
    master, network = model(street_script(300, seed=2, four_wire=True, three_phase_share=0.05))
    case = scattered_cohorts(network, 0.4)
    done = design_in_steps(network, case).candidate
    assert (done.proof.holds, done.scale) == (True, 1)
    priced = done.constraints[np.argsort(-done.allocation.price)[:20]]
    worst, oracle = done.sets.support_points(priced.sensitivities), Oracle(master, case)
    assert oracle.worst_excess(worst) <= 0 < oracle.worst_excess(1.25 * worst)


@pytest.mark.parametrize("alike", [0.9, 0.99])
def test_representatives_differ_and_every_direction_is_close_to_a_better_one(alike):
    rng = np.random.default_rng(0)
    directions, score = rng.normal(size=(900, 4)), rng.random(900)
    chosen = representatives(directions, score, alike)
    units = directions / np.linalg.norm(directions, axis=1)[:, None]
    cosines = units @ units[chosen].T
    assert np.triu(cosines[chosen], 1).max() < alike + 1e-6
    assert ((cosines > alike - 1e-6) & (score[chosen] >= score[:, None])).any(axis=1).all()
    assert representatives(directions, score, alike, most=20).tolist() == chosen[:20].tolist()


def test_the_order_takes_every_direction_once_in_short_steps():
    angles = np.random.default_rng(0).uniform(0, 3, 700)
    order = nearest_first(np.c_[np.cos(angles), np.sin(angles)])
    assert sorted(order) == list(range(700))
    assert np.abs(np.diff(angles[order])).mean() < 0.1 * np.abs(np.diff(angles)).mean()
