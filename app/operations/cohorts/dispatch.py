"""Dispatch inside a cohort's set, as it is served. It loads the solvers, like `programmes`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import Span
from app.operations.cohorts.bounds import Bounds, within_bounds, without_float_error
from app.operations.cohorts.points import (
    largest_total_kw,
    nearest_point,
    nearest_with_total,
    rounded,
)
from app.operations.cohorts.reserve import Reserve, reach_with_reserve
from app.operations.cohorts.sets import cohort_envelope, require_members
from app.operations.envelopes.stored import CUSTOMER_ROW, customer_row
from app.operations.publications import overlapping
from app.schemas.cohorts import Dispatch, DispatchRequest, MemberSetpoint, WantedSetpoint
from app.schemas.envelopes import ServedCohortEnvelope, Validity
from app.store.tables import CustomerSet, Design, Feeder, Publication
from solver_core.arrays import Flags, Reals
from solver_core.errors import InputProblem
from solver_core.formats.case import Case
from solver_core.polytope import Polytope, side_by_side
from solver_core.rounding import FLOAT_ERROR_KW

_TOTAL_ERROR_KW = 1e-6  # of the linear programme
_NO_RESERVE = Reserve(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class BoxedCohort:
    """A cohort's set and, from the same design, its members' boxes before any override."""

    envelope: ServedCohortEnvelope
    export_kw: Reals
    import_kw: Reals
    reserves: dict[str, Reserve] = field(default_factory=dict)  # of the members that are lost


def boxed_cohort(
    session: Session,
    feeder: Feeder,
    aggregator: str,
    at: datetime,
    now: datetime,
    lost: Sequence[str],
) -> BoxedCohort:
    envelope = cohort_envelope(session, feeder, aggregator, at, now)
    if envelope.run_id is None:
        return BoxedCohort(envelope, *np.zeros((2, len(envelope.members))))
    members = [member.lower() for member in envelope.members]
    found = session.execute(
        select(CustomerSet.customer_id, CUSTOMER_ROW, customer_row(CustomerSet.envelope))
        .join(Publication, Publication.design_id == CustomerSet.design_id)
        .where(overlapping(feeder.id, Span(envelope.start, envelope.end)))
        .where(Publication.run_id == envelope.run_id, CustomerSet.customer_id.in_(members))
    )
    # One that is lost can't have learnt that the interval has left the sky.
    rows = {member: first if member in lost else row for member, row, first in found}
    if not rows:
        raise ConflictError(InputProblem("", "a new design was published just now: ask again"))
    return BoxedCohort(
        envelope,
        export_kw=np.array([rows[member].export_kw for member in members]),
        import_kw=np.array([rows[member].import_kw for member in members]),
        reserves=_reserves(session, envelope, lost) if lost else {},
    )


def _reserves(
    session: Session, envelope: ServedCohortEnvelope, names: Sequence[str]
) -> dict[str, Reserve]:
    its_design = Design.run_id == envelope.run_id, Design.start == envelope.start
    case = Case.model_validate_json(session.scalar(select(Design.case).where(*its_design)) or "")
    return {row.id: Reserve.of(row, case.policy) for row in case.customers if row.id in names}


def dispatch(cohort: BoxedCohort, request: DispatchRequest) -> Dispatch:
    members = [member.lower() for member in cohort.envelope.members]
    named = [each.id for each in request.customers or ()]
    require_members(
        {f"customers[{index}].id": name for index, name in enumerate(named)}
        | {f"lost[{index}]": name for index, name in enumerate(request.lost)},
        members,
    )
    require_members({f"bounds[{n}].id": each.id for n, each in enumerate(request.bounds)}, members)
    is_lost = np.isin(members, request.lost)
    bounds = Bounds.of([each for each in request.bounds if each.id not in request.lost], members)
    whole = Polytope.from_halfspaces(cohort.envelope.halfspaces)
    # A member out of reach can't have learnt of an override, so its box counts in full.
    boxes = zip(members, cohort.export_kw, cohort.import_kw, strict=True)
    corners = [cohort.reserves.get(name, _NO_RESERVE).corners(*box) for name, *box in boxes]
    taken = reach_with_reserve(whole.normals, corners) @ is_lost
    export_kw = np.where(is_lost, 0, np.minimum(cohort.export_kw, whole.sides[0, ::2]))
    import_kw = np.where(is_lost, 0, np.minimum(cohort.import_kw, whole.sides[1, ::2]))
    if request.total_kw is None:
        admissible, point = _check(whole, taken, bounds, members, request.customers or ())
    else:
        boxes_kw = export_kw, import_kw
        admissible, point = _split(whole, taken, bounds, ~is_lost, boxes_kw, request.total_kw)
    p_kw, q_kvar = point[::2] + 0.0, point[1::2] + 0.0
    beyond_kw = np.maximum(p_kw - export_kw, -p_kw - import_kw)
    return Dispatch(
        **cohort.envelope.model_dump(include=set(Validity.model_fields)),
        admissible=admissible,
        within_boxes=bool(beyond_kw.max() <= FLOAT_ERROR_KW and not q_kvar.any()),
        within_bounds=bounds.hold(point),
        total_kw=round(p_kw.sum(), 9) + 0.0,
        customers=[
            MemberSetpoint(id=member, p_kw=p, q_kvar=q)
            for member, p, q in zip(members, p_kw, q_kvar, strict=True)
            if member not in request.lost
        ],
    )


def _check(
    whole: Polytope,
    taken: Reals,
    bounds: Bounds,
    members: list[str],
    wanted: Sequence[WantedSetpoint],
) -> tuple[bool, Reals]:
    """What the caller left out is held at zero, since it may have no means to move it.

    A member whose bounds leave out idle is moved all the same, and no further than they need.
    """
    point, is_named = np.zeros(2 * len(members)), np.zeros(2 * len(members), dtype=bool)
    for each in wanted:
        for column, value in enumerate((each.p_kw, each.q_kvar), 2 * members.index(each.id)):
            if value is not None:
                point[column], is_named[column] = value, True
    polytope = whole.section(is_named | (bounds.least != 0), taken)
    if polytope.holds(point) and bounds.hold(point):
        return True, point
    part = within_bounds(polytope, bounds.held_at_least(~is_named))
    return False, part.point_at(nearest_point(part.steps, point - part.origin))


def _split(
    whole: Polytope,
    taken: Reals,
    bounds: Bounds,
    is_held: Flags,
    boxes_kw: tuple[Reals, Reals],
    total_kw: float,
) -> tuple[bool, Reals]:
    """As near as can be to the boxes' proportions, and with reactive power only if it is needed."""
    no_q = np.zeros(len(is_held))
    if not is_held.any() or (total_kw == 0 and not bounds.least.any()):
        return total_kw == 0, side_by_side(no_q, no_q)
    point = _split_inside_boxes(bounds, *boxes_kw, total_kw)
    if point is not None and whole.holds(point):
        return True, point
    every_p = side_by_side(is_held, no_q)
    for is_free in (every_p != 0, np.repeat(is_held, 2)):
        part = within_bounds(whole.section(is_free, taken), bounds)
        origin_kw = float(every_p @ part.origin)
        sign, size_kw = np.copysign(1, total_kw - origin_kw), abs(total_kw - origin_kw)
        most_kw = largest_total_kw(part.steps, sign * every_p)
        if admissible := bounds.hold(part.origin) and size_kw <= most_kw + _TOTAL_ERROR_KW:
            break
    reached_kw = origin_kw + sign * min(size_kw, most_kw)
    box_kw = boxes_kw[0 if reached_kw >= 0 else 1]
    target = side_by_side(box_kw / (box_kw.sum() or 1), no_q) * reached_kw
    step = nearest_with_total(part.steps, target - part.origin, sign * every_p, size_kw)
    return admissible, part.point_at(step)


def _split_inside_boxes(
    bounds: Bounds, export_kw: Reals, import_kw: Reals, total_kw: float
) -> Reals | None:
    """Each member takes the same share of its box, as far as its bounds allow."""
    low, high = np.maximum(bounds.low[::2], -import_kw), np.minimum(bounds.high[::2], export_kw)
    is_reached = low.sum() - FLOAT_ERROR_KW <= total_kw <= high.sum() + FLOAT_ERROR_KW
    if (low > high).any() or not is_reached:
        return None

    def split_at(share: float) -> Reals:
        return np.clip(share * (export_kw if share > 0 else import_kw), low, high)

    # The total is linear in the share, between the shares at which a member meets a bound.
    ends = np.r_[low, high]
    sizes = np.where(ends > 0, np.tile(export_kw, 2), np.tile(import_kw, 2))
    shares = np.unique(np.r_[0.0, ends[ends != 0] / sizes[ends != 0]])
    p_kw = split_at(np.interp(total_kw, [split_at(share).sum() for share in shares], shares))
    least, low, high, point = (
        side_by_side(each, np.zeros(len(p_kw))) for each in (np.clip(0, low, high), low, high, p_kw)
    )
    return without_float_error(least + rounded(point - least, low - least, high - least), low, high)
