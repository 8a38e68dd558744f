"""The source's voltage in each period: the one at which the model best fits the voltmeters.

Each voltmeter gives an estimate of its own, through the power flow. Their mean is weighted by how
well each has agreed with the rest. Its variance has two parts: the voltmeters' errors, and what the
powers that were not measured can do to them.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Flags, Reals, mean_of
from solver_core.estimation.circuit import Circuit, Solved
from solver_core.estimation.readings import Powers, median_of

# Safety. No voltmeter is taken to be better than these standard deviations, however well it agrees.
METER_ERROR_PU = 0.002
BUS_METER_ERROR_PU = 0.001
# Safety. With fewer, a faulty or dishonest customer's meter can't be outvoted.
LEAST_METERS = 3
# A reading further than this from its voltmeter's base is an outage, or is in another unit.
PLAUSIBLE_PU = 0.3
OUTLIER_DEVIATIONS = 5.0
ESTIMATED_WIDER = 1.1  # Safety. The meters' variances are themselves estimates, from few offsets
AMONG_THREE = 3 / 2  # three phases' scatter about their own mean understates their variance
# What a voltmeter on several phases may read, against their own voltage.
BETWEEN_PHASES = np.array([1.0, np.sqrt(3), 2.0, 1 / np.sqrt(3)])


@dataclass(frozen=True)
class Fit:
    """NaN in a period that has too few readings, or no power flow."""

    solved: Solved
    source_pu: Reals  # (periods,)
    residual_pu: Reals  # (periods, voltmeters) measured less modelled, at that source voltage
    weights: Reals  # (periods, voltmeters) each row adds up to one
    error_pu: Reals  # (voltmeters,) each one's standard deviation


def usable_volts(circuit: Circuit, measured_v: Reals) -> Reals:
    """Without what can't be a supply's voltage, and phase to neutral where the model is."""
    share = median_of(np.where(measured_v > 0, measured_v, np.nan).T) / circuit.base_v
    nearest = np.abs(np.nan_to_num(share, nan=1)[:, None] / BETWEEN_PHASES - 1).argmin(axis=1)
    volts = measured_v / np.where(circuit.layout.probe_counts > 1, BETWEEN_PHASES[nearest], 1)
    return np.where(np.abs(volts / circuit.base_v - 1) < PLAUSIBLE_PU, volts, np.nan)


def fit_source(circuit: Circuit, powers: Powers, measured_v: Reals, trusted: Flags) -> Fit:
    """Only the `trusted` voltmeters count, but all have residuals."""
    is_at_bus = np.arange(len(trusted)) >= len(circuit.layout.network.customer_ids)
    least_pu = np.where(is_at_bus, BUS_METER_ERROR_PU, METER_ERROR_PU)
    counted = np.isfinite(measured_v) & trusted
    is_enough = (counted.sum(axis=1) >= LEAST_METERS) | (counted & is_at_bus).any(axis=1)
    source_pu = median_of(
        np.where(counted & is_enough[:, None], measured_v / circuit.base_v, np.nan)
    )
    for _ in range(3):  # the gain from the source to a meter is near 1, so each gains a digit
        solved = circuit.solve(powers.injection_kva, source_pu)
        gap_pu = (measured_v - solved.meter_v) / circuit.base_v
        own_pu = np.where(counted, gap_pu, np.nan)
        middle_pu = median_of(own_pu)
        source_pu = solved.source_pu + middle_pu
    deviation_pu = own_pu - middle_pu[:, None]
    # The median of a normal error's size is 0.6745 standard deviations.
    robust_pu = np.fmax(median_of(np.abs(deviation_pu).T) / 0.6745, least_pu)
    is_kept = np.abs(deviation_pu) <= OUTLIER_DEVIATIONS * robust_pu
    kept_pu = np.where(is_kept, deviation_pu, np.nan)
    offset_pu = mean_of(kept_pu, 0)
    # A meter whose offset is that of the rest is no better for it, so they all share one figure.
    shared = mean_of(offset_pu[~is_at_bus] ** 2, 0)
    mean_square = mean_of((kept_pu - offset_pu) ** 2, 0) + np.where(is_at_bus, offset_pu**2, shared)
    # Each pulls the middle toward itself, so among few it seems better than it is.
    peers = max(float(np.median(is_kept.sum(axis=1)[is_enough])), 2) if is_enough.any() else 2
    error_pu = np.fmax(np.sqrt(mean_square * peers / (peers - 1)), least_pu)
    weights = is_kept / error_pu**2
    totals = weights.sum(axis=1, keepdims=True)
    weights = weights / np.where(totals, totals, np.nan)
    shift_pu = (weights * np.nan_to_num(own_pu)).sum(axis=1)
    return Fit(solved, solved.source_pu + shift_pu, gap_pu - shift_pu[:, None], weights, error_pu)


def standard_error_pu(circuit: Circuit, powers: Powers, fit: Fit) -> Reals:
    """(periods,) of the fitted source voltage."""
    per_kw, per_kvar = circuit.sensitivities()
    of_meters = fit.weights**2 @ fit.error_pu**2
    # If the phases disagree by more than that, their meters' errors are not independent.
    weighted_pu = fit.weights * np.nan_to_num(fit.residual_pu)
    by_phase_pu = weighted_pu @ (circuit.phase[:, None] == np.unique(circuit.phase))
    of_meters = np.maximum(of_meters, mean_of((by_phase_pu**2).sum(axis=1), 0) * AMONG_THREE)
    of_powers = powers.variance_by_period(fit.weights @ per_kw, fit.weights @ per_kvar)
    return np.asarray(ESTIMATED_WIDER * np.sqrt(of_meters + of_powers))


def unexplained_variance(circuit: Circuit, powers: Powers, fit: Fit) -> Reals:
    """(periods, voltmeters) what the powers that were not measured can do to each residual."""
    weights = np.nan_to_num(mean_of(fit.weights, 0))
    per_kw, per_kvar = (each - weights @ each for each in circuit.sensitivities())
    return powers.variance(per_kw, per_kvar)
