"""A cohort's envelope."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.errors import NotFoundError, not_found
from app.intervals import INSTANT, Span, interval_at
from app.operations.envelopes.caps import cap_on, capped_halfspaces
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.served import designed, undesigned
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.customers import load_customers
from app.operations.publications import overlapping
from app.schemas.envelopes import ServedCohortEnvelope
from app.store.tables import CohortSet, CustomerSet, Feeder, Json, Publication
from solver_core.errors import Fault, InputError
from solver_core.formats.result import Halfspaces


def cohort_envelope(
    session: Session, feeder: Feeder, aggregator: str, at: datetime, now: datetime
) -> ServedCohortEnvelope:
    own = [c.id for c in load_customers(session, feeder).values() if c.aggregator == aggregator]
    row = _designed_set(session, feeder, aggregator, own, at, now) or _idle_set(
        session, feeder, aggregator, own, at, now
    )
    interval = Span(row["start"], row["end"])
    overrides = overrides_over(session, [feeder.id], interval)[feeder.id]
    caps = [cap_on(overrides, member.lower(), interval) for member in row["members"]]
    if any(caps):
        # Loaded only here, to keep the optimiser out of the API's start-up.
        from app.operations.cohorts.programmes import largest_totals_kw
        from solver_core.polytope import Polytope

        halfspaces = capped_halfspaces(row["halfspaces"], caps)
        export_kw, import_kw = largest_totals_kw(Polytope.from_halfspaces(Halfspaces(**halfspaces)))
        row |= {
            "halfspaces": halfspaces,
            "export_kw": min(export_kw, row["export_kw"]),
            "import_kw": min(import_kw, row["import_kw"]),
            "source": "override",
        }
    return ServedCohortEnvelope.model_validate(row)


def require_members(named: Mapping[str, str], members: Collection[str]) -> None:
    """`named` gives the customer at each place in a request. None may be named twice."""
    faults, first_at = [], dict[str, str]()
    for where, name in named.items():
        if name not in members:
            faults.append(Fault(where, f"the cohort has no member {name!r}"))
        elif (first := first_at.setdefault(name, where)) != where:
            faults.append(Fault(where, f"{name!r} is named in {first} too"))
    if faults:
        raise (InputError if set(named.values()) <= set(members) else NotFoundError)(*faults)


def _designed_set(
    session: Session, feeder: Feeder, aggregator: str, own: list[str], at: datetime, now: datetime
) -> Json | None:
    published = overlapping(feeder.id, Span(at, at + INSTANT))
    found = session.execute(
        select(Publication, CohortSet.envelope)
        .join(CohortSet, CohortSet.design_id == Publication.design_id)
        .where(published, CohortSet.aggregator == aggregator)
    ).first()
    if found is None:
        return None
    publication, row = found
    if not set(row["members"]) <= set(own):
        # The polytope is safe only while the aggregator holds every member. Boxes always are.
        boxes = session.execute(
            select(Publication, CustomerSet.envelope)
            .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
            .where(published, CustomerSet.customer_id.in_(own))
            .order_by(CustomerSet.customer_id)
        ).all()
        members = [box for _, box in boxes if box["cohort"] == aggregator]
        if not members:
            return None
        publication, row = boxes[0][0], _set_of_boxes(aggregator, members)
    interval = Span(publication.start, publication.end)
    return row | designed(
        interval, publication.run_id, publication.status, publication.final_at, now
    )


def _idle_set(
    session: Session, feeder: Feeder, aggregator: str, own: list[str], at: datetime, now: datetime
) -> Json:
    interval = interval_at(at, feeder.interval)
    declared = in_force_at(declarations_over(session, feeder, interval, own), interval.start)
    idle = [
        {"id": name, "export_kw": 0.0, "import_kw": 0.0}
        for name in own
        if name in declared and declared[name].capability["coordinated"]
    ]
    if not idle:
        raise not_found("cohort", aggregator)
    return _set_of_boxes(aggregator, idle) | undesigned(
        interval, feeder.gate_of(interval.start), now
    )


def _set_of_boxes(aggregator: str, members: Sequence[Json]) -> Json:
    """A cohort's row whose set is its members' boxes, at zero reactive power."""
    count = len(members)
    both_ways = [
        [sign if column == row else 0.0 for column in range(count)]
        for sign in (1.0, -1.0)
        for row in range(count)
    ]
    zeros = [[0.0] * count] * (2 * count)
    export_kw, import_kw = ([each[side] for each in members] for side in ("export_kw", "import_kw"))
    return {
        "id": aggregator,
        "members": [each["id"] for each in members],
        "export_kw": sum(export_kw),
        "import_kw": sum(import_kw),
        "halfspaces": {
            "a_p": both_ways + zeros,
            "a_q": zeros + both_ways,
            "b": export_kw + import_kw + [0.0] * (2 * count),
        },
    }
