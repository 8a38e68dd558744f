"""Figures read from the sets: ranges, areas and how evenly they are shared."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.customers import Customers
from solver_core.envelopes.sets import Sets
from solver_core.envelopes.support import support_points
from solver_core.polytope import Polytope

# A region's outline, and so its area, is taken from its furthest points in these directions.
DIRECTIONS = np.exp(2j * np.pi * np.arange(72) / 72)
_EXPORT, _IMPORT = 0, len(DIRECTIONS) // 2


@dataclass(frozen=True)
class Metrics:
    outline: Complexes  # (directions,) of the summed P-Q region
    cohort_kw: dict[str, Reals]  # largest total export and import
    gini_p: float
    gini_area: float

    @property
    def range_kw(self) -> float:
        return float(self.outline[_EXPORT].real - self.outline[_IMPORT].real)

    @property
    def area_kva2(self) -> float:
        return float(areas(self.outline[None])[0])


def measure(customers: Customers, sets: Sets) -> Metrics:
    sensitivities = np.repeat(DIRECTIONS[:, None], len(customers.ids), axis=1)
    each = sets.polygons.support_points(sensitivities)[:, customers.independent].T
    totals = {name: total_outline(polytope) for name, polytope in sets.polytopes.items()}
    outlines = np.vstack([each, *totals.values()])
    weights = participant_weights(customers)
    return Metrics(
        outline=outlines.sum(axis=0),
        cohort_kw={n: np.array([o[_EXPORT].real, -o[_IMPORT].real]) for n, o in totals.items()},
        gini_p=gini((outlines[:, _EXPORT] - outlines[:, _IMPORT]).real, weights),
        gini_area=gini(areas(outlines), weights),
    )


def total_outline(polytope: Polytope) -> Complexes:
    """(directions,) the edge of a cohort's total P-Q region."""
    sensitivities = np.repeat(DIRECTIONS[:, None], len(polytope.members), axis=1)
    outline: Complexes = support_points(polytope, sensitivities).sum(axis=1)
    return outline


def participant_weights(customers: Customers) -> Reals:
    """Export plus import weight of each independent customer, then of each cohort."""
    weight_kw = np.minimum(customers.weight_kw, customers.max_kw).sum(axis=0)
    by_cohort = [weight_kw[members].sum() for members in customers.cohorts.values()]
    weights: Reals = np.r_[weight_kw[customers.independent], by_cohort]
    return weights


def areas(outlines: Complexes) -> Reals:
    twice: Reals = (np.conj(outlines) * np.roll(outlines, -1, axis=1)).imag.sum(axis=1)
    return np.abs(twice) / 2


def gini(amounts: Reals, weights: Reals) -> float:
    """Of the amounts per unit of weight, among those that have a weight."""
    shares = np.sort(amounts[weights > 0] / weights[weights > 0])
    if shares.sum() <= 0:
        return 0.0
    ranks = 2 * np.arange(len(shares)) + 1 - len(shares)
    return max(float(ranks @ shares / (len(shares) * shares.sum())), 0.0)
