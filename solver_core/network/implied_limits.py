"""Limits that a model implies without listing them, as more conductors and voltage points."""

import numpy as np
from scipy.sparse import csr_array, vstack

from solver_core.arrays import Complexes, Indices
from solver_core.network.model import Conductors, VoltagePoints

# Star, delta, centre-tapped and high-leg supplies all have their phases a multiple of this apart.
PHASE_STEP_RAD = np.pi / 6


def with_return_currents(conductors: Conductors) -> Conductors:
    """Add the sum of the currents in each line, at the line's own rating.

    What its conductors don't balance comes back by a neutral that the model leaves out.
    """
    names, first, element, counts = np.unique(
        np.array(conductors.elements, dtype=str),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    lines = np.flatnonzero(np.char.startswith(names, "line.") & (counts > 1))
    lines = lines[np.argsort(first[lines])]
    entries = np.ones(len(element)), (element, np.arange(len(element)))
    sums = csr_array(entries, shape=(len(names), len(element)))[lines] @ conductors.amps_per_volt
    like = np.r_[np.arange(len(element)), first[lines]]
    return Conductors(
        elements=tuple(conductors.elements[row] for row in like.tolist()),
        line_codes=tuple(conductors.line_codes[row] for row in like.tolist()),
        rating_a=conductors.rating_a[like],
        amps_per_volt=csr_array(vstack([conductors.amps_per_volt, sums.sorted_indices()])),
        is_return=np.arange(len(like)) >= len(element),
    )


def with_points_between_phases(
    points: VoltagePoints, ends: Indices, no_load_v: Complexes
) -> VoltagePoints:
    """Add a point across each of the (pairs, 2) `ends` that has a phase at both.

    `no_load_v` is (nodes + 1,), ending in earth's.
    """
    point_at = np.full(len(no_load_v), -1)
    point_at[points.nodes[:, 0]] = np.arange(len(points.nodes))
    pairs = np.unique(np.sort(point_at[ends]), axis=0)
    pairs = pairs[pairs[:, 0] >= 0]
    phase_v = no_load_v[points.nodes[pairs, 0]] - no_load_v[points.nodes[pairs, 1]]
    steps = np.rint(np.angle(phase_v[:, 1] / phase_v[:, 0]) / PHASE_STEP_RAD)
    bases_v = points.base_v[pairs]
    across_v = np.abs(bases_v[:, 0] - bases_v[:, 1] * np.exp(1j * PHASE_STEP_RAD * steps))
    # A high leg belongs to the level of the other two.
    level_v = bases_v.min(axis=1)
    return VoltagePoints(
        nodes=np.vstack([points.nodes, points.nodes[pairs, 0]]),
        base_v=np.r_[points.base_v, level_v],
        base_multiple=np.r_[points.base_multiple, across_v / level_v],
        is_between_phases=np.r_[points.is_between_phases, np.ones(len(pairs), dtype=bool)],
        serves_customers=np.r_[points.serves_customers, points.serves_customers[pairs].any(axis=1)],
    )
