"""What only a feeder of hundreds of customers calls for."""

import numpy as np
import pytest

from solver_core.allocation.working_set import Allocator
from solver_core.kernels import one_blas_thread
from solver_core.limits.forecast_error import along
from solver_core.limits.operating_point import open_interval
from solver_core.limits.clustering import representatives, tour
from solver_core.limits.constraints import landmark_rows
from solver_core.network.districts import product_with
from solver_core.network.ports import factorise
from solver_core.security.settle import WarmStart, settle
from tests.solver.cases import scattered_cohorts
from tests.solver.oracle import Oracle
from tests.support.streets import street_script


@pytest.fixture(scope="module")
def town(model):
    master, network = model(street_script(300, seed=2, four_wire=True, three_phase_share=0.05))
    case = scattered_cohorts(network, 0.4)
    return Oracle(master, case), open_interval(network, factorise(network, case.network), case)


def random_amps(count, ports):
    return np.random.default_rng(0).normal(size=(count, 2 * ports)).view(complex)


def assert_is_the_product(product, matrix):
    amps = random_amps(7, matrix.shape[1])
    wrong = np.abs(product.by_point(amps.astype(np.complex64)) - amps @ matrix.T)
    assert (wrong <= 3e-6 * np.linalg.norm(matrix, axis=1)).all()


def test_products_by_district_are_the_dense_ones_with_a_fraction_of_the_numbers(town):
    model = town[1].flow.model
    assert_is_the_product(model.fast_impedance, model.impedance_ohm)
    assert_is_the_product(model.fast_adjoint, model.impedance_ohm.T)
    some = np.arange(len(model.transfer))[::-3]
    assert_is_the_product(model.fast_transfer.part(some), model.transfer[some])
    assert model.fast_transfer.near.size + model.fast_transfer.far.size < model.transfer.size / 2


def test_districts_that_mean_nothing_cost_no_accuracy():
    rng, matrix = np.random.default_rng(1), random_amps(90, 60)
    assert_is_the_product(product_with(matrix, rng.integers(6, size=90), np.arange(60) % 4), matrix)


def test_every_row_is_tried_near_its_own_bound_and_opendss_agrees(town):
    oracle, interval = town
    with one_blas_thread():
        done = settle(interval, landmark_rows(interval), WarmStart(Allocator("structured")))
    rows = done.rows[done.findings.surveyed]
    points = done.sets.support_points(rows.sensitivities)
    reach = along(rows.sensitivities, points)
    assert len(representatives(rows.sensitivities.view(float), reach, 0.995)) > 800
    assert ((reach - done.findings.misses.reached) / rows.usable_headroom).max() < 0.03

    probes = done.findings.probes
    worst = probes.flexible_kva[np.argsort(-probes.excess / interval.min_headroom(probes.signal))[:10]]
    assert oracle.worst_excess(worst) <= 0 < oracle.worst_excess(1.05 * worst)


@pytest.mark.parametrize("alike", [0.9, 0.99])
def test_leaders_differ_and_every_row_is_close_to_a_better_one(alike):
    rng = np.random.default_rng(0)
    directions, score = rng.normal(size=(900, 4)), rng.random(900)
    chosen = representatives(directions, score, alike)
    units = directions / np.linalg.norm(directions, axis=1)[:, None]
    cosines = units @ units[chosen].T
    assert np.triu(cosines[chosen], 1).max() < alike + 1e-6
    assert ((cosines > alike - 1e-6) & (score[chosen] >= score[:, None])).any(axis=1).all()
    assert representatives(directions, score, alike, most=20).tolist() == chosen[:20].tolist()


def test_a_tour_takes_every_row_once_in_short_steps():
    angles = np.random.default_rng(0).uniform(0, 3, 700)
    order = nearest_first(np.c_[np.cos(angles), np.sin(angles)])
    assert sorted(order) == list(range(700))
    assert np.abs(np.diff(angles[order])).mean() < 0.1 * np.abs(np.diff(angles)).mean()
