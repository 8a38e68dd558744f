"""Joining the sets of a network's islands, which are designed apart, into those of the whole.

A cohort with members on several islands gets the Cartesian product of its polytopes on each.
"""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Indices
from solver_core.customers import Customers
from solver_core.envelopes.polygons import Polygons
from solver_core.envelopes.sets import Sets
from solver_core.polytope import Polytope


def join_sets(customers: Customers, islands: list[tuple[Indices, Sets]]) -> Sets:
    """Each island comes with its customers' positions among all `customers`."""
    positions, each = zip(*islands, strict=True)
    if len(each) == 1:
        return islands[0][1]
    order = np.argsort(np.concatenate(positions))
    pieces: dict[str, list[Polytope]] = {name: [] for name in customers.cohorts}
    for own, sets in islands:
        for name, polytope in sets.polytopes.items():
            pieces[name].append(replace(polytope, members=own[polytope.members]))
    return Sets(
        polygons=Polygons(
            np.vstack([sets.polygons.corners for sets in each])[order],
            np.concatenate([sets.polygons.counts for sets in each])[order],
        ),
        polytopes={name: _product(customers.cohorts[name], pieces[name]) for name in pieces},
        limit_kw=np.hstack([sets.limit_kw for sets in each])[:, order],
        setpoint_kvar=np.concatenate([sets.setpoint_kvar for sets in each])[order],
    )


def _product(members: Indices, pieces: list[Polytope]) -> Polytope:
    """The polytope over all the `members` in which each piece's members keep to that piece."""
    normals, sides = [], np.zeros((2, 2 * len(members)))
    for piece in pieces:
        # A piece's members are in the same order as in the whole cohort.
        columns = np.repeat(np.isin(members, piece.members), 2)
        normals.append(np.zeros((len(piece.bounds), len(columns))))
        normals[-1][:, columns], sides[:, columns] = piece.normals, piece.sides
    bounds = np.concatenate([piece.bounds for piece in pieces])
    return Polytope(members, np.vstack(normals), bounds, sides)
