"""Fitting the roofs' limits to one sky. It bears on range alone.

A constraint charges for the whole of each limit, and its margin gives back what the worst sun can't
deliver. That is exact only for the limits that it was read from. So the two are found in turn, to
first order, which costs far less than a proof. A limit beyond what the worst sun gives is charged
less, as more of it adds next to nothing.
"""

from dataclasses import replace

import numpy as np

from solver_core.allocation.working_set import Allocator
from solver_core.arrays import Complexes, Reals
from solver_core.customers import EXPORT
from solver_core.limits.constraints import Constraints, use_per_limit_kw
from solver_core.proof.injections import Injections
from solver_core.proof.outcomes import Outcomes
from solver_core.tightening.candidates import Candidate, candidate_for
from solver_core.tightening.margins import in_outcomes

# Range. A sun counts as a constraint's worst while its effect is within about this share of the
# largest. Less would make the charges jump from step to step.
NEARLY_WORST = 0.02
LEAST_CHARGE = 0.25  # Range. Of the whole. With less, brighter suns overtake the worst one
STEPS = 3  # Range against speed. Each moves the limits less than the last


def fitted_to_sky(
    constraints: Constraints, injections: Injections, last: Candidate, allocator: Allocator
) -> Candidate:
    """The constraints' margins were read from `injections`, which are those of the `last` sets."""
    point, whole = injections.point, constraints.sensitivities
    beside_sky = constraints.margin - in_outcomes(constraints, injections).margin
    charge = np.zeros(whole.shape)
    for step in range(STEPS):
        assert injections.outcomes is not None
        charge += (_charges(injections.outcomes, whole) - charge) / (step + 1)
        margin = beside_sky + in_outcomes(constraints, injections).margin
        fitted = _charged(constraints.with_margin(margin), whole.real * charge, injections)
        last = candidate_for(point, last.customers, fitted, allocator)
        injections = Injections(point, last.sets)
    return last


def charged_as_before(
    planes: Constraints, injections: Injections, before: Constraints
) -> Constraints:
    """So that a round which only adds to the margins doesn't also move the optimum."""
    _, here, there = np.intersect1d(planes.key, before.key, assume_unique=True, return_indices=True)
    per_kw = planes.per_kw.copy()
    per_kw[here] = np.clip(before.per_kw[there], LEAST_CHARGE * per_kw[here], per_kw[here])
    return _charged(planes, per_kw, injections)


def _charged(constraints: Constraints, per_kw: Reals, injections: Injections) -> Constraints:
    """With roofs charged so much, and margins that leave these sets' use as it was."""
    assert injections.outcomes is not None
    applies = np.outer(~constraints.is_tight, injections.outcomes.moves.is_solar)
    spared = np.where(applies & (constraints.per_kw > 0), constraints.per_kw - per_kw, 0)
    sensitivities, kvar_per_kw = (
        constraints.sensitivities - spared,
        injections.point.customers.kvar_per_kw,
    )
    return replace(
        constraints,
        sensitivities=sensitivities,
        per_limit_kw=use_per_limit_kw(sensitivities, kvar_per_kw, constraints.spread_rad),
        margin=constraints.margin + spared @ injections.sets.limit_kw[EXPORT],
    )


def _charges(outcomes: Outcomes, sensitivities: Complexes) -> Reals:
    """(constraints, customers) the share of its worst suns in which each is at its limit."""
    ends_kw, effect = outcomes.moves.ends_kw, outcomes.effects(sensitivities).max(axis=2)
    worst = effect.max(axis=1, keepdims=True)
    weight = np.exp((effect - worst) / (NEARLY_WORST * np.abs(worst) + 1e-300))
    at_limit = weight @ (ends_kw[:, 0, 0] >= ends_kw[-1, 0, 0]) / weight.sum(axis=1, keepdims=True)
    charges: Reals = np.maximum(at_limit, LEAST_CHARGE)
    return charges
