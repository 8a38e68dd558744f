"""A cohort's set in two dimensions: its total P and Q, or the active power of two members."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from app.errors import NotFoundError
from app.operations.envelopes.totals import furthest_point_finder
from app.schemas.envelopes import ServedCohortEnvelope
from app.schemas.overviews import Projection
from solver_core.errors import Fault, InputError

_MAX_PROBES = 200
_TOLERANCE = 2e-4  # of the polygon's extent


def project_cohort(cohort: ServedCohortEnvelope, x: str | None, y: str | None) -> Projection:
    members = [member.lower() for member in cohort.members]
    count = len(members)
    axes = np.zeros(2 * count, dtype=complex)  # a point's shadow is x + iy
    if x is None and y is None:
        axes[:count], axes[count:] = 1, 1j
    elif x is None or y is None or x == y:
        raise InputError(Fault("x, y", "must name two different members, or both be left out"))
    else:
        for where, member, unit in (("x", x, 1), ("y", y, 1j)):
            if member not in members:
                raise NotFoundError(Fault(where, f"the cohort has no member {member!r}"))
            axes[members.index(member)] = unit
    furthest = furthest_point_finder(cohort.halfspaces.model_dump())
    corners = _outline(lambda way: complex(axes @ furthest((axes * way.conjugate()).real)))
    polygon = [(math.trunc(c.real * 1e4) / 1e4, math.trunc(c.imag * 1e4) / 1e4) for c in corners]
    return Projection(
        start=cohort.start, end=cohort.end, run_id=cohort.run_id, polygon=[*dict.fromkeys(polygon)]
    )


def _outline(furthest: Callable[[complex], complex]) -> list[complex]:
    """Push each edge outwards until none moves. Every corner is in the set, so it errs inwards."""
    found = {math.pi / 2 * turn: furthest(1j**turn) for turn in range(4)}  # by the probe's angle
    tolerance = _TOLERANCE * max(*map(abs, found.values()), 1e-3)
    edges = deque((angle, math.pi / 2 * (turn + 1)) for turn, angle in enumerate(found))
    found[2 * math.pi] = found[0]
    for _ in range(_MAX_PROBES):
        if not edges:
            break
        first, last = edges.popleft()
        along = found[last] - found[first]
        if abs(along) <= tolerance:
            continue
        outwards = along / abs(along) * -1j
        corner = furthest(outwards)
        if ((corner - found[first]) / outwards).real > tolerance:
            angle = math.atan2(outwards.imag, outwards.real) % (2 * math.pi)
            found[angle] = corner
            edges += [(first, angle), (angle, last)]
    return [found[angle] for angle in sorted(found)]
