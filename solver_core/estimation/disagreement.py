"""Voltmeters that persistently disagree with the model, and what their residuals say of why."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from solver_core.arrays import Reals, mean_of
from solver_core.estimation.circuit import Circuit
from solver_core.estimation.phases import LEAST_DAYS, LEAST_PERIODS_PER_DAY
from solver_core.estimation.readings import Powers, by_day
from solver_core.estimation.source import LEAST_METERS, Fit, unexplained_variance

LEAST_RESIDUAL_PU = 0.01  # twice what a revenue meter's class allows
DEVIATIONS = 3.0  # times the usual meter's residual, and what unmeasured powers can do
SHARE_OF_DAYS = 2 / 3
EXPLAINED_SHARE = 0.7  # of the residual's mean square, for a cause to be given

Cause = Literal[
    "wrong_phase", "reversed_power", "impedance", "offset", "other_source", "wrong_unit", "unknown"
]


@dataclass(frozen=True)
class Disagreement:
    """`voltmeter` counts the customers in the network's order, and then the bus meters."""

    voltmeter: int
    cause: Cause
    residual_v: float  # the root mean square of measured less modelled
    phase: str | None = None  # the one that it follows, for `wrong_phase`
    offset_v: float | None = None  # for `offset`
    extra_ohm: float | None = None  # the resistance beyond the model's, for `impedance`


def persistent_disagreements(
    circuit: Circuit, powers: Powers, fit: Fit, periods_per_day: int
) -> list[Disagreement]:
    """Of two voltmeters that differ, either may be wrong, so it takes a third to name one."""
    has_peers = np.isfinite(fit.residual_pu).sum(axis=1, keepdims=True) >= LEAST_METERS
    residual_pu = np.where(has_peers, fit.residual_pu, np.nan)
    if not np.isfinite(residual_pu).any():
        return []
    squares = by_day(residual_pu**2, periods_per_day)
    is_judged = np.isfinite(squares).sum(axis=1) >= LEAST_PERIODS_PER_DAY
    usual = np.nanmedian(mean_of(residual_pu**2, 0))
    unexplained = mean_of(by_day(unexplained_variance(circuit, powers, fit), periods_per_day), 1)
    allowed = np.maximum(LEAST_RESIDUAL_PU**2, DEVIATIONS**2 * np.maximum(usual, unexplained))
    bad_days = (is_judged & (mean_of(squares, 1) > allowed)).sum(axis=0)
    persists = bad_days >= np.maximum(LEAST_DAYS, SHARE_OF_DAYS * is_judged.sum(axis=0))
    per_kw, _ = circuit.sensitivities()
    return [
        _with_cause(circuit, powers, fit, residual_pu[:, meter], meter, per_kw)
        for meter in np.flatnonzero(persists).tolist()
    ]


def _with_cause(
    circuit: Circuit, powers: Powers, fit: Fit, residual_pu: Reals, meter: int, per_kw: Reals
) -> Disagreement:
    known, base_v = np.isfinite(residual_pu), float(circuit.base_v[meter])
    residual_pu = residual_pu[known]
    mean_square = float((residual_pu**2).mean())
    size_v = base_v * mean_square**0.5

    def slope_on(values: Reals, beside_offset: bool) -> float | None:
        """None unless it explains most of the residual."""
        left = residual_pu - beside_offset * residual_pu.mean()
        values = values - beside_offset * values.mean()
        if not values.any():
            return None
        slope = float(values @ left / (values @ values))
        is_explained = slope**2 * (values @ values) >= EXPLAINED_SHARE * (left @ left)
        return slope if is_explained else None

    if meter < per_kw.shape[1] and (
        slope := slope_on(powers.injection_kva.real[known, meter], beside_offset=True)
    ):
        # With its sign turned, the model moves the wrong way: by twice its own sensitivity.
        if slope < -1.5 * per_kw[meter, meter]:
            return Disagreement(meter, "reversed_power", size_v)
        ohm = slope * base_v**2 * int(circuit.layout.probe_counts[meter]) / 1000
        return Disagreement(meter, "impedance", size_v, extra_ohm=ohm)
    # One on another source has none of this one's movements, so its residual has them all.
    moves_pu = fit.source_pu[known] - fit.source_pu[known].mean()
    is_moving = moves_pu.std() > LEAST_RESIDUAL_PU / DEVIATIONS
    if is_moving and moves_pu @ residual_pu < -0.5 * (moves_pu @ moves_pu):
        return Disagreement(meter, "other_source", size_v)
    if offset_pu := slope_on(np.ones(len(residual_pu)), beside_offset=False):
        return Disagreement(meter, "offset", size_v, offset_v=offset_pu * base_v)
    return Disagreement(meter, "unknown", size_v)
