import numpy as np
import pytest

from solver_core.limits.operating_point import open_interval
from solver_core.limits.constraints import landmark_rows
from solver_core.network.ports import factorise
from tests.solver.cases import make_case
from tests.solver.oracle import Oracle


@pytest.fixture
def interval(street):
    _, network = street
    case = make_case(network, settings={"source_pu": 1.02, "line_ratings_a": {"main": 60}})
    return open_interval(network, factorise(network, case.network), case), case


def random_points(count, seed):
    return np.random.default_rng(seed).uniform(-4, 4, (count, 24)).view(complex)


@pytest.mark.parametrize("tolerance_pu", [1e-10, 1e-6])
def test_merged_signals_have_the_extremes_that_opendss_finds(street, interval, tolerance_pu):
    interval, case = interval
    oracle, points = Oracle(street[0], case), random_points(5, seed=0)
    sizes = np.abs(interval.flow.signals(interval.flow.solve(points, tolerance_pu=tolerance_pu)))
    for point, size in zip(points, sizes, strict=True):
        volts, loading = oracle.solve(point)
        ours = size[~interval.is_current]
        assert np.abs(volts[:, None] - ours).min(axis=1).max() < 1e-6
        assert size[interval.is_current].max() == pytest.approx(loading.max(), abs=1e-5)


def test_exporting_raises_a_customers_own_voltage(interval):
    interval, _ = interval
    flow = interval.flow
    exporting = flow.solve(interval.customers.fixed_kva + np.eye(12))
    own_v = np.abs(exporting.volts[flow.model.customer, np.arange(len(flow.model.customer))])
    assert (own_v > np.abs(interval.idle.volts[0])).all()


def test_rows_and_adjoint_slopes_match_finite_differences(interval):
    interval, _ = interval
    flow, rows = interval.flow, landmark_rows(interval)
    steps = 1e-4 * np.vstack([np.eye(12), 1j * np.eye(12)])

    def differences(point):
        up, down = (flow.signals(flow.solve(point + s), rows.signal) for s in (steps, -steps))
        change = np.where(
            rows.turn == 0, rows.sense * (abs(up) - abs(down)), (rows.turn * (up - down)).real
        )
        return (change[:12] + 1j * change[12:]).T / 2e-4

    assert rows.turn.any()
    assert np.abs(differences(interval.customers.fixed_kva) - rows.sensitivities).max() < 1e-6
    point, voltages = random_points(1, seed=1), np.flatnonzero(rows.turn == 0)
    states = flow.solve(np.repeat(point, len(voltages), axis=0))
    sensitivities = flow.own_slopes(states, rows.signal[voltages], rows.sense[voltages], steps=10)
    assert np.abs(differences(point)[voltages] - sensitivities).max() < 1e-6


def test_a_point_past_collapse_fails_alone(interval):
    interval, _ = interval
    states = interval.flow.solve(np.array([[-1.0], [-500.0], [1.0]]) * np.ones(12, dtype=complex))
    assert states.converged.tolist() == [True, False, True]
    assert np.isfinite(states.volts).all()
