"""Dispatch inside a cohort's set, as it is served. It loads the solvers, like `programmes`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import Span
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
    is_lost = np.isin(members, request.lost)
    whole = Polytope.from_halfspaces(cohort.envelope.halfspaces)
    # A member out of reach can't have learnt of an override, so its box counts in full.
    boxes = zip(members, cohort.export_kw, cohort.import_kw, strict=True)
    corners = [cohort.reserves.get(name, _NO_RESERVE).corners(*box) for name, *box in boxes]
    taken = reach_with_reserve(whole.normals, corners) @ is_lost
    export_kw = np.where(is_lost, 0, np.minimum(cohort.export_kw, whole.sides[0, ::2]))
    import_kw = np.where(is_lost, 0, np.minimum(cohort.import_kw, whole.sides[1, ::2]))
    if request.total_kw is None:
        admissible, point = _check(whole, taken, members, request.customers or ())
    else:
        box_kw = export_kw if request.total_kw >= 0 else import_kw
        admissible, point = _split(whole, taken, ~is_lost, box_kw, request.total_kw)
    p_kw, q_kvar = point[::2] + 0.0, point[1::2] + 0.0
    beyond_kw = np.maximum(p_kw - export_kw, -p_kw - import_kw)
    return Dispatch(
        **cohort.envelope.model_dump(include=set(Validity.model_fields)),
        admissible=admissible,
        within_boxes=bool(beyond_kw.max() <= FLOAT_ERROR_KW and not q_kvar.any()),
        total_kw=round(p_kw.sum(), 9),
        customers=[
            MemberSetpoint(id=member, p_kw=p, q_kvar=q)
            for member, p, q in zip(members, p_kw, q_kvar, strict=True)
            if member not in request.lost
        ],
    )


def _check(
    whole: Polytope, taken: Reals, members: list[str], wanted: Sequence[WantedSetpoint]
) -> tuple[bool, Reals]:
    """What the caller left out is held at zero, since it may have no means to move it."""
    point, is_free = np.zeros(2 * len(members)), np.zeros(2 * len(members), dtype=bool)
    for each in wanted:
        for column, value in enumerate((each.p_kw, each.q_kvar), 2 * members.index(each.id)):
            if value is not None:
                point[column], is_free[column] = value, True
    polytope = whole.section(is_free, taken)
    return (True, point) if polytope.holds(point) else (False, nearest_point(polytope, point))


def _split(
    whole: Polytope, taken: Reals, is_held: Flags, box_kw: Reals, total_kw: float
) -> tuple[bool, Reals]:
    """As near as can be to the boxes' proportions, and with reactive power only if it is needed."""
    point, no_q = np.zeros(2 * len(box_kw)), np.zeros(len(box_kw))
    if total_kw == 0 or not is_held.any():
        return total_kw == 0, point
    sign, size_kw = np.sign(total_kw), abs(total_kw)
    way = side_by_side(sign * is_held, no_q)
    shares = sign * side_by_side(box_kw / (box_kw.sum() or 1), no_q)
    if size_kw <= box_kw.sum() + FLOAT_ERROR_KW:
        sides_kw = sign * side_by_side(box_kw, no_q)
        point = rounded(shares * size_kw, np.minimum(sides_kw, 0), np.maximum(sides_kw, 0))
        if whole.holds(point):
            return True, point
    for is_free in (way != 0, np.repeat(is_held, 2)):
        polytope = whole.section(is_free, taken)
        most_kw = largest_total_kw(polytope, way)
        if admissible := size_kw <= most_kw + _TOTAL_ERROR_KW:
            break
    target = shares * min(size_kw, most_kw)
    return admissible, nearest_with_total(polytope, target, way, size_kw)
