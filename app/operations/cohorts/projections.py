"""A cohort's set in two dimensions: its total P and Q, or the active power of two members."""

import math
from collections.abc import Callable

import numpy as np

from app.errors import NotFoundError
from app.operations.cohorts.programmes import furthest_point_finder
from app.schemas.envelopes import ServedCohortEnvelope
from app.schemas.overviews import Projection
from solver_core.errors import InputError, InputProblem
from solver_core.polytope import Polytope

# How far an edge may fall short, as a share of the polygon's extent. A large set is dear to probe.
_FINE, _COARSE = 2e-4, 5e-3
_MOST_MEMBERS_DRAWN_FINELY = 30


def project_cohort(
    cohort: ServedCohortEnvelope, x: str | None, y: str | None, *, unity_power_factor: bool
) -> Projection:
    members = [member.lower() for member in cohort.members]
    count = len(members)
    axes = np.zeros(2 * count, dtype=complex)  # a point's shadow is x + iy
    if x is None and y is None:
        axes[::2], axes[1::2] = 1, 1j
    elif x is None or y is None or x == y:
        raise InputError(
            InputProblem("x, y", "must name two different members, or both be left out")
        )
    else:
        for where, member, unit in (("x", x, 1), ("y", y, 1j)):
            if member not in members:
                raise NotFoundError(InputProblem(where, f"the cohort has no member {member!r}"))
            axes[2 * members.index(member)] = unit
    polytope = Polytope.from_halfspaces(cohort.halfspaces)
    if unity_power_factor:
        polytope = polytope.section(np.tile([True, False], count))
    furthest = furthest_point_finder(polytope)
    corners = _outline(
        lambda way: complex(axes @ furthest((axes * way.conjugate()).real)),
        _FINE if count <= _MOST_MEMBERS_DRAWN_FINELY else _COARSE,
    )
    polygon = [(math.trunc(c.real * 1e4) / 1e4, math.trunc(c.imag * 1e4) / 1e4) for c in corners]
    return Projection(
        start=cohort.start,
        end=cohort.end,
        run_id=cohort.run_id,
        one_sky=cohort.one_sky,
        polygon=[*dict.fromkeys(polygon)],
    )


def _outline(furthest: Callable[[complex], complex], shortfall: float) -> list[complex]:
    """Push each edge outwards until none moves. Every corner is in the set, so it errs inwards."""
    extremes = [furthest(1j**turn) for turn in range(4)]
    tolerance = shortfall * max(*map(abs, extremes), 1e-3)
    # Going round in order keeps each probe near the last, from which the solver starts.
    corners, ahead = [extremes[0]], [extremes[0], *reversed(extremes[1:])]
    while ahead:
        along = ahead[-1] - corners[-1]
        if abs(along) > tolerance:
            outwards = along / abs(along) * -1j
            corner = furthest(outwards)
            if ((corner - corners[-1]) / outwards).real > tolerance:
                ahead.append(corner)
                continue
        corners.append(ahead.pop())
    return corners[:-1]
