"""Figures read from the sets: ranges, areas and how evenly they are shared."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.customers import Customers
from solver_core.envelopes.sets import Sets
from solver_core.envelopes.support import support_points
from solver_core.polytope import Polytope

# Speed. A region's outline joins its support points in these directions, five degrees apart. More
# would report a little more of its area, for a linear programme each. No envelope depends on them.
DIRECTIONS = np.exp(2j * np.pi * np.arange(72) / 72)
_EXPORT, _IMPORT = 0, len(DIRECTIONS) // 2


@dataclass(frozen=True)
class Metrics:
    outline: Complexes  # (directions,) the support points of everyone's summed P-Q region
    cohort_kw: dict[str, Reals]  # (2,) each cohort's largest total export and import
    gini_p: float  # how unevenly range is shared, for the weights: 0 is in proportion to them
    gini_area: float  # the same for P-Q area

    @property
    def range_kw(self) -> float:
        return float(self.outline[_EXPORT].real - self.outline[_IMPORT].real)

    @property
    def area_kva2(self) -> float:
        return float(areas(self.outline[None])[0])


def measure(customers: Customers, sets: Sets) -> Metrics:
    """Each independent customer counts as one participant, and so does each cohort."""
    directions = np.repeat(DIRECTIONS[:, None], len(customers.ids), axis=1)
    each = sets.polygons.support_points(directions)[:, customers.independent].T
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
    """(directions,) the support points of a cohort's total P-Q region."""
    directions = np.repeat(DIRECTIONS[:, None], len(polytope.members), axis=1)
    outline: Complexes = support_points(polytope, directions).sum(axis=1)
    return outline


def participant_weights(customers: Customers) -> Reals:
    """Export plus import weight of each independent customer, then of each cohort."""
    weight_kw = np.minimum(customers.weight_kw, customers.max_kw).sum(axis=0)
    by_cohort = [weight_kw[members].sum() for members in customers.cohorts.values()]
    weights: Reals = np.r_[weight_kw[customers.independent], by_cohort]
    return weights


def areas(outlines: Complexes) -> Reals:
    """(regions,) the areas inside (regions, points) outlines, by the shoelace formula."""
    twice: Reals = (np.conj(outlines) * np.roll(outlines, -1, axis=1)).imag.sum(axis=1)
    return np.abs(twice) / 2


def gini(amounts: Reals, weights: Reals) -> float:
    """The Gini coefficient of the amounts per unit of weight, among those that have a weight."""
    shares = np.sort(amounts[weights > 0] / weights[weights > 0])
    if shares.sum() <= 0:
        return 0.0
    ranks = 2 * np.arange(len(shares)) + 1 - len(shares)
    return max(float(ranks @ shares / (len(shares) * shares.sum())), 0.0)
