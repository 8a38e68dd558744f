"""Putting an allocation's boxes in the place of a published design's.

They are written into the members' stored rows, so every reader follows, and all in one commit.
The design's own boxes stay in its result file.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import fallback_allows_kw
from app.store.tables import LIMITS_KW, Allocation, CustomerSet, Design, Feeder, Json, Publication
from solver_core.errors import Fault
from solver_core.formats.result import Halfspaces
from solver_core.notices import some_of
from solver_core.rounding import FLOAT_ERROR_KW, floor_to_watts

SIDES = ("export", "import")


@dataclass(frozen=True)
class DesignedCohort:
    """What a design gave a cohort. The dictionaries are by member, in the polytope's order."""

    halfspaces: Json
    rows: dict[str, Json]  # of the result
    load_kw: dict[str, float]
    least_kw: dict[str, dict[str, float]]  # by side: what the member's fallback needs


def designed_cohorts(session: Session, feeder: Feeder, design: Design) -> dict[str, DesignedCohort]:
    assert design.case is not None
    assert design.result is not None
    result, register = json.loads(design.result), load_customers(session, feeder)
    inputs = {row["id"]: row for row in json.loads(design.case)["customers"]}
    rows = {row["id"].lower(): row for row in result["customers"]}

    def least_kw(member: str, side: str) -> float:
        given = inputs[member]
        needed_kw: float = given[f"firm_{side}_kw"]
        if member in register:  # its fallback may have been raised since
            needed_kw = max(needed_kw, fallback_allows_kw(register[member], given)[side])
        # A fallback that the design's own box doesn't hold is beyond the device, or the promise.
        return min(needed_kw, float(rows[member][f"{side}_kw"]))

    cohorts = {}
    for cohort in result["cohorts"]:
        members = [member.lower() for member in cohort["members"]]
        cohorts[cohort["id"]] = DesignedCohort(
            cohort["halfspaces"],
            {member: rows[member] for member in members},
            {member: inputs[member]["load_kw"] for member in members},
            {member: {side: least_kw(member, side) for side in SIDES} for member in members},
        )
    return cohorts


def box_faults(cohort: DesignedCohort, boxes: list[Json]) -> Iterator[Fault]:
    """Why the design doesn't hold these boxes, beside its own for the members not named."""
    for index, box in enumerate(boxes):
        if box["id"] not in cohort.rows:
            yield Fault(f"customers[{index}].id", f"the cohort has no member {box['id']!r}")
            continue
        for side, least_kw in cohort.least_kw[box["id"]].items():
            if box[f"{side}_kw"] < least_kw - FLOAT_ERROR_KW:
                message = f"must be at least {least_kw:.10g} to hold the fallback of {box['id']!r}"
                yield Fault(f"customers[{index}].{side}_kw", message)
    yield from _corner_faults(cohort, member_rows(cohort, boxes))


def member_rows(cohort: DesignedCohort, boxes: list[Json]) -> dict[str, Json]:
    """Every member's row of the result, as these boxes leave it."""
    rows = dict(cohort.rows)
    for box in (each for each in boxes if each["id"] in rows):
        row, load_kw = dict(rows[box["id"]]), cohort.load_kw[box["id"]]
        for side, offset_kw in zip(SIDES, (-load_kw, load_kw), strict=True):
            row[f"{side}_kw"] = box[f"{side}_kw"]
            row[f"site_{side}_kw"] = floor_to_watts(box[f"{side}_kw"] + offset_kw)
            row[f"{side}_limited_by"] = {"kind": "allocation", "element": None}
        rows[box["id"]] = row
    return rows


def serve_rows(session: Session, publication: Publication, rows: dict[str, Json]) -> None:
    session.execute(
        update(CustomerSet),
        [
            {"design_id": publication.design_id, "customer_id": member, "envelope": row}
            for member, row in rows.items()
        ],
    )
    served = session.execute(
        select(*LIMITS_KW).where(CustomerSet.design_id == publication.design_id)
    )
    publication.export_kw, publication.import_kw = map(sum, zip(*served, strict=True))


def carry_over_allocations(
    session: Session, feeder: Feeder, design: Design, publication: Publication, now: datetime
) -> None:
    """Keep the interval's allocations that its new design holds. The others lapse for good."""
    standing = session.scalars(
        select(Allocation).where(
            Allocation.feeder_id == feeder.id,
            Allocation.start == design.start,
            Allocation.lapsed_at.is_(None),
        )
    ).all()
    cohorts = designed_cohorts(session, feeder, design) if standing else {}
    for allocation in standing:
        if (cohort := cohorts.get(allocation.aggregator)) is None:
            allocation.lapsed_at, allocation.lapsed_because = now, "the new design has no cohort"
        elif fault := next(box_faults(cohort, allocation.boxes), None):
            allocation.lapsed_at, allocation.lapsed_because = now, f"{fault.where}: {fault.message}"
        else:
            serve_rows(session, publication, member_rows(cohort, allocation.boxes))


def _corner_faults(cohort: DesignedCohort, rows: dict[str, Json]) -> Iterator[Fault]:
    """Each half-space is checked at the one corner that reaches furthest into it."""
    import numpy as np  # only here, to keep these out of the API's start-up

    from solver_core.polytope import Polytope, reach_of_boxes

    normals, bounds = Polytope.from_halfspaces(Halfspaces(**cohort.halfspaces)).rows_with_sides()
    a_p, a_q = normals[:, ::2], normals[:, 1::2]
    export_kw, import_kw, q_kvar = (
        np.array([row[name] for row in rows.values()])
        for name in ("export_kw", "import_kw", "q_setpoint_kvar")
    )
    reach = reach_of_boxes(normals, export_kw, import_kw)
    excess = reach.sum(axis=1) + a_q @ q_kvar - bounds
    if excess[worst := excess.argmax()] > FLOAT_ERROR_KW:
        members = list(rows)
        causes = some_of(
            f"{SIDES[int(a_p[worst, at] < 0)]}_kw of {members[at]}"
            for at in np.argsort(-reach[worst])
            if reach[worst, at] > 0
        )
        message = f"a corner of the boxes is {excess[worst]:.3g} kW outside the cohort's set"
        yield Fault("customers", f"{message}. Lower one of these, the weightiest first: {causes}")
