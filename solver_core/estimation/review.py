"""From voltage readings to the source's voltage and the meters that disagree, step by step."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from solver_core.arrays import Reals, mean_of
from solver_core.estimation.circuit import Circuit, Layout
from solver_core.estimation.disagreement import Disagreement, persistent_disagreements
from solver_core.estimation.phases import LEAST_DAYS, find_phases
from solver_core.estimation.readings import Readings, assume_powers, by_day
from solver_core.estimation.source import fit_source, standard_error_pu, usable_volts
from solver_core.kernels import one_blas_thread
from solver_core.network.model import Network
from solver_core.volt_var import Curves

JUDGED_DAYS = 14  # a longer view is slower to notice that a fault has come, or gone


@dataclass(frozen=True)
class Review:
    """The estimates are NaN in a period with no bus meter and too few customers' meters."""

    source_pu: Reals  # (periods,) as `NetworkSettings.source_pu` would give it
    standard_error_pu: Reals  # (periods,)
    disagreements: list[Disagreement]

    def error_pu(self, risk: float) -> Reals:
        """(periods,) the band either way that holds the source in all but `risk` of the periods."""
        return np.asarray(-ndtri(risk / 2) * self.standard_error_pu)


def review_voltages(
    network: Network,
    readings: Readings,
    capability_kw: Reals | None = None,
    curves: Curves | None = None,
) -> Review:
    """Estimate the source's voltage in each period, and find the voltmeters that disagree.

    Args:
        network: From `read_network`. All its sources are taken to move together.
        readings: Powers may be missing too, which widens the band.
        capability_kw: (customers,) the most that each one's devices can do, for the same band.
        curves: The volt-var response to assume where a meter gives no reactive power.
    """
    size_kw = np.abs(network.model_load_kva.real)
    if capability_kw is not None:
        size_kw = np.maximum(size_kw, capability_kw / 2)
    with one_blas_thread():
        layout = Layout(network, [*readings.bus_v], np.isfinite(mean_of(readings.voltage_v, 0)))
        circuit, found = _judge(layout, readings.last_days(JUDGED_DAYS), size_kw, curves)
        trusted = np.ones(len(circuit.base_v), dtype=bool)
        trusted[[each.voltmeter for each in found if each.cause != "wrong_phase"]] = False
        powers = assume_powers(readings, size_kw, curves)
        fit = fit_source(circuit, powers, usable_volts(circuit, _volts(readings)), trusted)
        return Review(fit.source_pu, standard_error_pu(circuit, powers, fit), found)


def _volts(readings: Readings) -> Reals:
    return np.column_stack([readings.voltage_v, *readings.bus_v.values()])


def _judge(
    layout: Layout, readings: Readings, size_kw: Reals, curves: Curves | None
) -> tuple[Circuit, list[Disagreement]]:
    """The circuit with the phases mended, and everyone who disagrees."""
    modelled, per_day = Circuit(layout, {}), readings.periods_per_day
    powers, given_v = assume_powers(readings, size_kw, curves), _volts(readings)
    measured_v, everyone = usable_volts(modelled, given_v), np.ones(given_v.shape[1], dtype=bool)
    circuit = find_phases(layout, powers, measured_v, per_day)
    fit = fit_source(circuit, powers, measured_v, everyone)
    found = {
        each.voltmeter: each for each in persistent_disagreements(circuit, powers, fit, per_day)
    }
    if circuit.moved:
        before = modelled.solve(powers.injection_kva, fit.source_pu).meter_v
        size_v = np.sqrt(mean_of((measured_v - before) ** 2, 0))
        for customer, move in circuit.moved.items():
            # One that fits no phase is on none of them.
            moved = Disagreement(customer, "wrong_phase", float(size_v[customer]), move.phase)
            found.setdefault(customer, moved)

    is_refused = (given_v > 0) & np.isnan(measured_v) & np.isfinite(modelled.base_v)
    refused_days = (by_day(is_refused.astype(float), per_day) > 0).any(axis=1).sum(axis=0)
    is_mostly_refused = is_refused.sum(axis=0) > np.isfinite(measured_v).sum(axis=0)
    for meter in np.flatnonzero(is_mostly_refused & (refused_days >= LEAST_DAYS)).tolist():
        gap_v = given_v[is_refused[:, meter], meter] - modelled.base_v[meter]
        found[meter] = Disagreement(meter, "wrong_unit", float(np.sqrt((gap_v**2).mean())))
    return circuit, [found[meter] for meter in sorted(found)]
