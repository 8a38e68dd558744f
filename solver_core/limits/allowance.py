"""The allowance for forecast error: from many samples of the loads to a few scenarios.

Each limit that can be reached has its own distribution of error, which is skewed as homes' loads
are. Its tail is fitted with an exponential, and its scenario is the mean of the samples in that
tail, stretched to the wanted quantile. One scenario serves all the limits whose errors go together.
"""

import numpy as np
from numpy.typing import ArrayLike

from solver_core.arrays import Complexes, Reals, as_pairs
from solver_core.customers import EXPORT, IMPORT
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW, MAX_RISK, MAX_SCENARIOS, Case
from solver_core.limits.constraints import linear_constraints
from solver_core.limits.operating_point import OperatingPoint

# Safety. Any limit's error may break an interval, so each gets this share of the risk: the limits
# that bind are those of three phases, and their errors are nearly independent.
RISK_PER_LIMIT = 1 / 3
TAIL_SHARE, LEAST_TAIL = 0.05, 5  # Safety. A tail is fitted to this share of the samples, or more
# Safety against speed. A limit needs no scenario of its own where others come within this share of
# its headroom. The proof's own slack is larger.
NEAR_ENOUGH = 0.01
USUAL_KVAR_PER_KW = np.tan(np.arccos(0.95))


def checked_samples(case: Case, samples_kw: ArrayLike, risk: float) -> Reals:
    if not 0 < risk <= MAX_RISK:
        raise InputError(InputProblem("risk", f"must be above 0, and at most {MAX_RISK}"))
    samples = np.asarray(samples_kw, dtype=float)
    if samples.shape[1:] != (len(case.customers),) or not len(samples):
        problem = f"must have a row for each sample, with {len(case.customers)} customers in it"
        raise InputError(InputProblem("samples_kw", problem))
    if (np.abs(samples) > MAX_POWER_KW).any():
        raise InputError(InputProblem("samples_kw", f"must be within {MAX_POWER_KW:g} kW of zero"))
    return samples


def load_scenarios(point: OperatingPoint, samples_kw: Reals, risk: float) -> Complexes:
    """(scenarios, customers) loads in kVA, from (samples, customers) in kW. NaN is no error."""
    load_kva = -point.customers.fixed_kva
    kvar_per_kw = np.divide(
        load_kva.imag,
        load_kva.real,
        out=np.full(len(load_kva), USUAL_KVAR_PER_KW),
        where=load_kva.real > np.abs(load_kva.imag),
    )
    kva_per_kw, error_kw = 1 + 1j * kvar_per_kw, np.nan_to_num(samples_kw - load_kva.real)
    per_kw, headroom = _effects_per_kw(point, kva_per_kw, error_kw)
    effects = per_kw @ error_kw.T

    count = len(error_kw)
    size = min(max(round(TAIL_SHARE * count), LEAST_TAIL), (count + 1) // 2)
    order = np.argpartition(-effects, min(size, count - 1), axis=1)
    tail_mean = np.take_along_axis(effects, order[:, :size], axis=1).mean(axis=1)
    threshold = effects[np.arange(len(effects)), order[:, min(size, count - 1)]]
    rarity = np.log(size / (count * risk * RISK_PER_LIMIT))
    quantile = np.where(tail_mean > 0, threshold + (tail_mean - threshold) * rarity, 0)

    # The shortfall counts against what the customers would be left with.
    worth = NEAR_ENOUGH * np.maximum(headroom - quantile, quantile)
    short = quantile.copy()
    chosen_kw: list[Reals] = []
    while len(chosen_kw) < MAX_SCENARIOS and (short > np.maximum(worth, 0)).any():
        limit = np.divide(short, worth, out=np.zeros(len(short)), where=worth > 0).argmax()
        stretched_kw = (
            error_kw[order[limit, :size]].mean(axis=0) * quantile[limit] / tail_mean[limit]
        )
        # A load is never far below its lowest, whatever the fitted tail says.
        chosen_kw.append(np.maximum(stretched_kw, error_kw.min(axis=0, initial=0)))
        short = np.minimum(short, quantile - per_kw @ stretched_kw)
    scenarios_kva: Complexes = load_kva + kva_per_kw * np.reshape(chosen_kw, (-1, len(load_kva)))
    return scenarios_kva


def with_scenarios(case: Case, loads_kva: Complexes) -> Case:
    """`loads_kva` is (scenarios, customers), in the case's order."""
    customers = []
    for customer, own_kva in zip(case.customers, loads_kva.T, strict=True):
        differs = (own_kva != complex(customer.load_kw, customer.load_kvar)).any()
        kw, kvar = (part.round(3).tolist() for part in (own_kva.real, own_kva.imag))
        fields = {"scenario_load_kw": kw, "scenario_load_kvar": kvar}
        customers.append(customer.model_copy(update=fields if differs else dict.fromkeys(fields)))
    return case.model_copy(update={"customers": customers})


def _effects_per_kw(
    point: OperatingPoint, kva_per_kw: Complexes, error_kw: Reals
) -> tuple[Reals, Reals]:
    """(limits, customers) what a kW more of load puts on each limit in reach, and its headroom."""
    customers = point.customers
    constraints = linear_constraints(point, -error_kw * kva_per_kw)
    sensitivities = constraints.sensitivities.copy()
    # A device that is held at its site limit takes up its own load's error.
    is_held = np.where(
        sensitivities.real > 0, customers.max_kw[EXPORT] > 0, customers.max_kw[IMPORT] > 0
    )
    sensitivities.real *= ~(is_held & customers.holds_site_limits)
    pairs = (as_pairs(sensitivities) * -as_pairs(kva_per_kw)).reshape(*sensitivities.shape, 2)
    return pairs.sum(axis=2), constraints.headroom
