"""Plain kW limits as sets, so that they can be measured and audited like a design."""

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.customers import SIGNS
from solver_core.envelopes.polygons import Polygons
from solver_core.envelopes.sets import Sets


def both_ways(count: int) -> Complexes:
    """(2, count) the directions in which everybody exports, and everybody imports."""
    return np.outer(SIGNS, np.ones(count)).astype(complex)


def box_sets(limit_kw: Reals) -> Sets:
    """From (2, customers) export and import limits, at unity power factor."""
    corners = np.ascontiguousarray(limit_kw.T * SIGNS, dtype=complex)
    counts = np.where(limit_kw.any(axis=0), 2, 1).astype(np.int64)
    return Sets(Polygons(corners, counts), {}, limit_kw, np.zeros(len(corners)))
