import numpy as np
import pytest

from solver_core.limits.constraints import linear_constraints
from solver_core.limits.operating_point import operating_point
from solver_core.network.ports import factorise
from tests.solver.cases import make_case
from tests.solver.oracle import Oracle


@pytest.fixture
def case(street):
    return make_case(street[1], settings={"source_pu": 1.02, "line_ratings_a": {"main": 60}})


@pytest.fixture
def point(street, case):
    return operating_point(street[1], factorise(street[1], case.network), case)


def random_points(count, seed):
    return np.random.default_rng(seed).uniform(-4, 4, (count, 24)).view(complex)


@pytest.mark.parametrize("tolerance_pu", [1e-10, 1e-6])
def test_every_voltage_and_the_highest_loading_are_opendsss(street, case, point, tolerance_pu):
    oracle, points = Oracle(street[0], case), random_points(5, seed=0)
    states = point.flow.solve(points, tolerance_pu=tolerance_pu, source_shift_pu=0.0)
    is_current = point.monitored.is_current
    for injection_kva, sizes in zip(points, np.abs(point.flow.values(states)), strict=True):
        volts, loading = oracle.solve(injection_kva)
        assert np.sort(sizes[~is_current]) == pytest.approx(np.sort(volts), abs=1e-6)
        assert sizes[is_current].max() == pytest.approx(loading.max(), abs=1e-5)


def test_exporting_raises_a_customers_own_voltage(point):
    owner = point.model.customer
    exporting = point.flow.solve(point.customers.fixed_kva + np.eye(12))
    assert (
        np.abs(exporting.volts[owner, np.arange(len(owner))]) > np.abs(point.base.volts[0])
    ).all()


def test_the_constraints_and_the_adjoints_sensitivities_match_finite_differences(point):
    flow, constraints = point.flow, linear_constraints(point)
    quantity, turn = constraints.quantity, constraints.turn
    steps = 1e-4 * np.vstack([np.eye(12), 1j * np.eye(12)])

    def differences(at_kva):
        up, down = (flow.values(flow.solve(at_kva + step), quantity) for step in (steps, -steps))
        change = (turn * (up - down)).real
        return (change[:12] + 1j * change[12:]).T / 2e-4

    assert point.monitored.is_current[quantity].any()
    assert np.abs(differences(point.customers.fixed_kva) - constraints.sensitivities).max() < 1e-6
    elsewhere = random_points(1, seed=1)
    states = flow.solve(np.repeat(elsewhere, len(quantity), axis=0))
    assert np.abs(differences(elsewhere) - flow.sensitivities(states, quantity, turn)).max() < 1e-6


def test_a_point_past_collapse_fails_alone(point):
    states = point.flow.solve(np.array([[-1.0], [-500.0], [1.0]]) * np.ones(12, dtype=complex))
    assert states.converged.tolist() == [True, False, True]
    assert np.isfinite(states.volts).all()
