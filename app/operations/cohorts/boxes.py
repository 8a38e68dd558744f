"""Putting an allocation's boxes in the place of a published design's.

They are written into the members' stored rows, so every reader follows, and all in one commit.
The design's own boxes stay in its result file.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from app.operations.cohorts.plain_limits import plain_rows
from app.operations.cohorts.reserve import Reserve
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import fallback_allows
from app.operations.publications import limits_kw
from app.schemas.cohorts import WantedBox
from app.schemas.envelopes import CustomerRow, ServedLimit
from app.store.tables import Allocation, CustomerSet, Design, Feeder, Publication
from solver_core.errors import InputProblem
from solver_core.formats.case import Case
from solver_core.formats.result import CustomerEnvelope, Halfspaces, Result
from solver_core.rounding import FLOAT_ERROR_KW, floor_to_watts

if TYPE_CHECKING:
    from app.operations.cohorts.corners import Corners

_BY_ALLOCATION = ServedLimit(kind="allocation", element=None)


class Member(NamedTuple):
    """Its row of the result, its forecast, and the least box that holds its fallback."""

    row: CustomerRow
    load_kw: float
    least_export_kw: float
    least_import_kw: float
    reserve: Reserve


@dataclass(frozen=True)
class DesignedCohort:
    """What a design gave a cohort."""

    halfspaces: Halfspaces
    members: dict[str, Member]  # in the polytope's order
    plain: "DesignedCohort | None" = None  # what it gets without the sky, where this rests on one


def designed_cohorts(session: Session, feeder: Feeder, design: Design) -> dict[str, DesignedCohort]:
    assert design.case is not None
    assert design.result is not None
    result, register = Result.model_validate_json(design.result), load_customers(session, feeder)
    case = Case.model_validate_json(design.case)
    inputs = {row.id: row for row in case.customers}

    def member_of(own: CustomerEnvelope) -> Member:
        name = own.id.lower()
        given, row = inputs[name], CustomerRow.model_validate(own.model_dump())
        export_kw, import_kw = given.firm_export_kw, given.firm_import_kw
        if name in register:  # its fallback may have been raised since
            allowed = fallback_allows(register[name], given.load_kw)
            export_kw = max(export_kw, allowed.export_kw)
            import_kw = max(import_kw, allowed.import_kw)
        # A fallback that the design's own box doesn't hold is beyond the device, or the promise.
        return Member(
            row,
            given.load_kw,
            min(export_kw, row.export_kw),
            min(import_kw, row.import_kw),
            Reserve.of(given, case.policy),
        )

    def cohorts_of(
        source: Result, rows: Iterable[CustomerEnvelope], plain: dict[str, DesignedCohort]
    ) -> dict[str, DesignedCohort]:
        by_id = {row.id.lower(): row for row in rows}
        return {
            cohort.id: DesignedCohort(
                cohort.halfspaces,
                {name: member_of(by_id[name]) for name in map(str.lower, cohort.members)},
                plain.get(cohort.id),
            )
            for cohort in source.cohorts
        }

    without_sky = {}
    if design.plain_result:
        plain = Result.model_validate_json(design.plain_result)
        without_sky = cohorts_of(plain, plain_rows(result, plain), {})
    return cohorts_of(result, result.customers, without_sky)


def wanted_boxes(allocation: Allocation) -> list[WantedBox]:
    return [WantedBox.model_validate(box) for box in allocation.boxes]


def boxes_of(allocation: Allocation) -> list[WantedBox]:
    """Those that are served."""
    boxes = allocation.boxes if allocation.fitted_boxes is None else allocation.fitted_boxes
    return [] if allocation.lapsed_at else [WantedBox.model_validate(box) for box in boxes]


def box_faults(cohort: DesignedCohort, boxes: Sequence[WantedBox]) -> Iterator[InputProblem]:
    """Why the design doesn't hold these boxes, beside its own for the members not named."""
    for index, box in enumerate(boxes):
        if (member := cohort.members.get(box.id)) is None:
            yield InputProblem(f"customers[{index}].id", f"the cohort has no member {box.id!r}")
            continue
        for field, wanted_kw, least_kw in (
            ("export_kw", box.export_kw, member.least_export_kw),
            ("import_kw", box.import_kw, member.least_import_kw),
        ):
            if wanted_kw < least_kw - FLOAT_ERROR_KW:
                message = f"must be at least {least_kw:.10g} to hold the fallback of {box.id!r}"
                yield InputProblem(f"customers[{index}].{field}", message)
    yield from _corner_faults(cohort, member_rows(cohort, boxes))


def fitted_boxes(cohort: DesignedCohort, boxes: Sequence[WantedBox]) -> list[WantedBox]:
    """As much of these boxes as the design holds, for those that are still members.

    Each is first raised to hold its fallback, and none ends below the design's own unless it asks.
    """
    wanted = {box.id: box for box in boxes}
    wanted_kw = [
        (max(box.export_kw, member.least_export_kw), max(box.import_kw, member.least_import_kw))
        for name, member in cohort.members.items()
        for box in [wanted.get(name) or member.row]
    ]
    fitted = zip(cohort.members, _corners(cohort).shrunk_to_fit(wanted_kw), strict=True)
    return [
        WantedBox(id=name, export_kw=export_kw, import_kw=import_kw)
        for name, (export_kw, import_kw) in fitted
        if name in wanted
    ]


def member_rows(cohort: DesignedCohort, boxes: Sequence[WantedBox]) -> dict[str, CustomerRow]:
    """Every member's row of the result, as these boxes leave it."""
    wanted = {box.id: box for box in boxes}
    return {
        name: _allocated_row(member, wanted[name]) if name in wanted else member.row
        for name, member in cohort.members.items()
    }


def plain_member_rows(cohort: DesignedCohort, boxes: Sequence[WantedBox]) -> dict[str, CustomerRow]:
    """The same without the sky. Boxes that its set doesn't hold are cut to the design's own."""
    if (plain := cohort.plain) is None:
        return {}
    if next(_corner_faults(plain, rows := member_rows(plain, boxes)), None) is None:
        return rows
    cut = [
        WantedBox(
            id=box.id,
            export_kw=min(box.export_kw, plain.members[box.id].row.export_kw),
            import_kw=min(box.import_kw, plain.members[box.id].row.import_kw),
        )
        for box in boxes
    ]
    return member_rows(plain, cut)


def serve_boxes(
    session: Session, publication: Publication, cohort: DesignedCohort, boxes: Sequence[WantedBox]
) -> None:
    rows, plain = member_rows(cohort, boxes), plain_member_rows(cohort, boxes)
    session.execute(
        update(CustomerSet),
        [
            {
                "design_id": publication.design_id,
                "customer_id": member,
                "envelope": row.model_dump(),
                "plain_envelope": plain[member].model_dump() if plain else None,
            }
            for member, row in rows.items()
        ],
    )
    served = session.execute(
        select(*limits_kw(CustomerSet.envelope)).where(
            CustomerSet.design_id == publication.design_id
        )
    )
    publication.export_kw, publication.import_kw = map(sum, zip(*served, strict=True))


def carry_over_allocations(
    session: Session, feeder: Feeder, design: Design, publication: Publication, now: datetime
) -> None:
    """Keep the interval's allocations that its new design holds, or that may be shrunk to fit.

    The others lapse for good.
    """
    standing = session.scalars(
        select(Allocation).where(
            Allocation.feeder_id == feeder.id,
            Allocation.start == design.start,
            Allocation.lapsed_at.is_(None),
        )
    ).all()
    standing = [each for each in standing if each.boxes]
    cohorts = designed_cohorts(session, feeder, design) if standing else {}
    for allocation in standing:
        cohort = cohorts.get(allocation.aggregator)
        if allocation.shrink_to_fit:  # always from what was sent, so that it grows back too
            fitted = fitted_boxes(cohort, wanted_boxes(allocation)) if cohort else []
            allocation.fitted_boxes = [box.model_dump() for box in fitted]
            if cohort:
                serve_boxes(session, publication, cohort, fitted)
        elif cohort is None:
            allocation.lapsed_at, allocation.lapsed_because = now, "the new design has no cohort"
        elif fault := next(box_faults(cohort, boxes_of(allocation)), None):
            allocation.lapsed_at, allocation.lapsed_because = now, f"{fault.where}: {fault.message}"
        else:
            serve_boxes(session, publication, cohort, boxes_of(allocation))


def _allocated_row(member: Member, box: WantedBox) -> CustomerRow:
    return CustomerRow(
        id=member.row.id,
        cohort=member.row.cohort,
        export_kw=box.export_kw,
        import_kw=box.import_kw,
        q_setpoint_kvar=member.row.q_setpoint_kvar,
        site_export_kw=floor_to_watts(box.export_kw - member.load_kw),
        site_import_kw=floor_to_watts(box.import_kw + member.load_kw),
        polygon=member.row.polygon,
        export_limited_by=_BY_ALLOCATION,
        import_limited_by=_BY_ALLOCATION,
    )


def _corner_faults(cohort: DesignedCohort, rows: dict[str, CustomerRow]) -> Iterator[InputProblem]:
    if fault := _corners(cohort).fault([(row.export_kw, row.import_kw) for row in rows.values()]):
        yield InputProblem("customers", fault)


def _corners(cohort: DesignedCohort) -> "Corners":
    # Loaded only here, to keep numpy out of the API's start-up.
    from app.operations.cohorts.corners import Corners

    members = cohort.members.values()
    return Corners(cohort.halfspaces, [m.row for m in members], [m.reserve for m in members])
