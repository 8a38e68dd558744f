"""The allowance for forecast error: from many samples of the loads to a few scenarios.

Each limit that can be reached has its own distribution of error, which is skewed as homes' loads
are. Its tail is fitted with an exponential, and its scenario is the mean of the samples in that
tail, stretched to the wanted quantile. One scenario serves all the limits whose errors go together.
"""

import numpy as np
from numpy.typing import ArrayLike

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.customers import EXPORT, IMPORT, Customers
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW, MAX_RISK, MAX_SCENARIOS, USUAL_KVAR_PER_KW, Case
from solver_core.limits.constraints import linear_constraints
from solver_core.limits.operating_point import OperatingPoint

# Safety. Any limit's error may break an interval, so each gets this share of the risk: the limits
# that bind are those of three phases, and their errors are nearly independent.
RISK_PER_LIMIT = 1 / 3
TAIL_SHARE, LEAST_TAIL = 0.05, 5  # Safety. A tail is fitted to this share of the samples, or more
# Safety against speed. A limit needs no scenario of its own where others come within this share of
# its headroom. The proof's own slack is larger.
NEAR_ENOUGH = 0.01
MOST_STRETCH = 10  # Range. Only samples that are nearly all alike could call for more


def checked_samples(case: Case, samples_kw: ArrayLike, risk: float) -> Reals:
    if not 0 < risk <= MAX_RISK:
        raise InputError(InputProblem("risk", f"must be above 0, and at most {MAX_RISK}"))
    try:
        samples = np.asarray(samples_kw, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            InputProblem("samples_kw", "must be rows of numbers, all as long")
        ) from None
    if samples.shape[1:] != (len(case.customers),) or not len(samples):
        problem = f"must have a row for each sample, with {len(case.customers)} customers in it"
        raise InputError(InputProblem("samples_kw", problem))
    if (np.abs(samples) > MAX_POWER_KW).any():
        raise InputError(InputProblem("samples_kw", f"must be within {MAX_POWER_KW:g} kW of zero"))
    return samples


def load_scenarios(point: OperatingPoint, samples_kw: Reals, risk: float) -> Complexes:
    """(scenarios, customers) loads in kVA, from (samples, customers) in kW. NaN is no error."""
    customers = point.customers
    load_kva = -customers.fixed_kva
    kvar_per_kw = np.divide(
        load_kva.imag,
        load_kva.real,
        out=np.full(len(load_kva), USUAL_KVAR_PER_KW),
        where=load_kva.real > np.abs(load_kva.imag),
    )
    error_kva = -np.nan_to_num(samples_kw - load_kva.real) * (1 + 1j * kvar_per_kw)  # injections
    constraints = linear_constraints(point, error_kva)
    up_kw, down_kw = customers.beyond_limits_kw(error_kva.real)
    effects = _effects(constraints.sensitivities, up_kw, down_kw, error_kva.imag)
    tail, quantile, stretch = _fit_tails(effects, risk)
    short = quantile

    # The shortfall counts against what the customers would be left with.
    worth = np.maximum(NEAR_ENOUGH * np.maximum(constraints.headroom - quantile, quantile), 1e-9)
    chosen_kva: list[Complexes] = []
    while len(chosen_kva) < MAX_SCENARIOS and (short > worth).any():
        limit = (short / worth).argmax()
        is_up = constraints.per_kw[limit] > 0
        parts = np.stack([np.where(is_up, up_kw, -down_kw), error_kva.real, error_kva.imag])
        usual, in_tail = parts.mean(axis=1), parts[:, tail[limit]].mean(axis=1)
        beyond_kw, kw, kvar = usual + stretch[limit] * (in_tail - usual)
        # An error that a device takes up is left as it was. Any beyond that starts at no load.
        takes_up = customers.holds_site_limits & (is_up == (load_kva.real > 0))
        takes_up &= (
            np.where(is_up, customers.declared_kw[EXPORT], customers.declared_kw[IMPORT]) > 0
        )
        kw = np.where(takes_up & (beyond_kw == 0), kw, beyond_kw + takes_up * load_kva.real)
        # A load is never far below its lowest, whatever the fitted tail says.
        chosen_kva.append(np.minimum(kw, error_kva.real.max(axis=0, initial=0)) + 1j * kvar)
        covered = error_effects(customers, constraints.sensitivities, (kw + 1j * kvar)[None])[:, 0]
        short = np.minimum(short, quantile - covered)
        short[limit] = 0
    scenarios_kva: Complexes = load_kva - np.reshape(chosen_kva, (-1, len(load_kva)))
    return scenarios_kva


def _fit_tails(effects: Reals, risk: float) -> tuple[Indices, Reals, Reals]:
    """For each limit of (limits, samples): the samples in its tail, its quantile, and its stretch.

    The stretch is how many times further from the mean that quantile is than the tail's mean.
    """
    count = effects.shape[1]
    size = min(max(round(TAIL_SHARE * count), LEAST_TAIL), (count + 1) // 2)
    order = np.argpartition(-effects, min(size, count - 1), axis=1)
    mean, tail_mean = effects.mean(axis=1), np.take_along_axis(effects, order[:, :size], 1).mean(1)
    threshold = effects[np.arange(len(effects)), order[:, min(size, count - 1)]]
    rarity = max(np.log(size / (count * risk * RISK_PER_LIMIT)), 0)
    quantile = threshold + (tail_mean - threshold) * rarity
    stretch = np.maximum(quantile - mean, 0) / np.maximum(tail_mean - mean, 1e-12)
    return order[:, :size], quantile, np.minimum(stretch, MOST_STRETCH)


def with_scenarios(case: Case, loads_kva: Complexes) -> Case:
    """`loads_kva` is (scenarios, customers), in the case's order."""
    customers = []
    for customer, own_kva in zip(case.customers, loads_kva.T, strict=True):
        differs = (own_kva != complex(customer.load_kw, customer.load_kvar)).any()
        kw, kvar = (part.round(3).tolist() for part in (own_kva.real, own_kva.imag))
        fields = {"scenario_load_kw": kw, "scenario_load_kvar": kvar}
        customers.append(customer.model_copy(update=fields if differs else dict.fromkeys(fields)))
    return case.model_copy(update={"customers": customers})


def error_effects(customers: Customers, sensitivities: Complexes, error_kva: Complexes) -> Reals:
    """(limits, samples) what each error adds to each limit, with the devices at their worst."""
    return _effects(sensitivities, *customers.beyond_limits_kw(error_kva.real), error_kva.imag)


def _effects(sensitivities: Complexes, up_kw: Reals, down_kw: Reals, kvar: Reals) -> Reals:
    per_kw = sensitivities.real
    effects: Reals = np.maximum(per_kw, 0) @ up_kw.T + np.maximum(-per_kw, 0) @ down_kw.T
    return effects + np.ascontiguousarray(sensitivities.imag) @ kvar.T
