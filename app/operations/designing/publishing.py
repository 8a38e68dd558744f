"""Publishing designs.

Sets are safe together only if they come from one design, so an interval is served through a single
pointer, which is swapped in one transaction under the feeder's lock.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import delete, select
from sqlalchemy.orm import Session, defer, undefer

from app.intervals import Clock, Span
from app.operations.cohorts.boxes import carry_over_allocations
from app.operations.cohorts.plain_limits import plain_cohorts, plain_rows
from app.operations.designing.runs import end_design
from app.operations.envelopes.stored import Sets, store_sets
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.inverters import Inverters
from app.operations.inputs.outdated import (
    present_conditions,
    queue_check,
    serve_as,
    status_if_it_holds,
)
from app.operations.inputs.sky import leave_outdated_skies, leave_sky
from app.operations.publications import (
    commits_before,
    may_be_replaced,
    overlapping,
    was_never_final,
)
from app.schemas.runs import PublicationState, RunStatus
from app.store.packing import unpack_result
from app.store.tables import (
    Allocation,
    CohortSet,
    CustomerSet,
    Design,
    Feeder,
    Forecast,
    Publication,
)
from solver_core.formats.result import Result


class Published(NamedTuple):
    publication: Publication
    design: Design


class _Accepted(NamedTuple):
    design: Design
    result: Result
    status: str
    replaced: Published | None
    gate: datetime | None  # by which it must have replaced that


def published_for(
    session: Session, designs: Sequence[Design], *, with_cases: bool = False
) -> dict[Design, Published]:
    """What is published in the intervals of a feeder's designs, even if it is withdrawn."""
    if not designs:
        return {}
    there = overlapping(designs[0].feeder_id, _span_of(designs), withdrawn_too=True)
    query = select(Publication, Design).join(Design).where(there)
    found = session.execute(query.options(undefer(Design.case)) if with_cases else query).all()
    return {
        design: Published(publication, served)
        for publication, served in found
        for design in designs
        if publication.start < design.end and design.start < publication.end
    }


def publish(
    session: Session, feeder: Feeder, results: Mapping[Design, Result], clock: Clock
) -> None:
    """Serve those of a run's designs that may be, noting the outcomes. Commit straight afterwards.

    One that is not known to hold for the present network and limits stays unfinished, for a check.
    """
    with session.no_autoflush:  # so that each design's row is written once
        accepted = [*_accept(session, feeder, results, clock)]
    while accepted:
        gate = min((each.gate for each in accepted if each.gate), default=None)
        with session.begin_nested() as replacement:
            _remove(session, [each.replaced for each in accepted if each.replaced])
            _serve(session, feeder, accepted, clock())
            if gate is None or commits_before(session, gate, clock):
                return
            replacement.rollback()
        for each in accepted:
            if each.gate == gate:
                each.design.publication = PublicationState.TOO_LATE
        accepted = [each for each in accepted if each.gate != gate]


def _accept(
    session: Session, feeder: Feeder, results: Mapping[Design, Result], clock: Clock
) -> Iterator[_Accepted]:
    designs, now = [*results], clock()
    published = published_for(session, designs)
    inverters = Inverters(session, feeder, _span_of(designs))
    theirs = Forecast.feeder_id == feeder.id, Forecast.start.in_([each.start for each in designs])
    # While these are held, `present_conditions` finds them in the session.
    _forecasts = session.scalars(
        select(Forecast).where(*theirs).options(defer(Forecast.loads))
    ).all()
    for design, result in results.items():
        current = published.get(design)
        refusal = _refusal(current, design, clock()) if current else None
        status = status_if_it_holds(design, present_conditions(session, feeder, design, inverters))
        if refusal is None and status is None:
            design.status = RunStatus.RUNNING
            queue_check(session, feeder, design, now)
            continue
        end_design(design, RunStatus.SUCCEEDED, now)
        design.publication = refusal or PublicationState.PUBLISHED
        if status and not refusal:
            before = current.publication if current else None
            gate = before.final_at if before and not was_never_final(before) else None
            yield _Accepted(design, result, status, current, gate)


def _refusal(current: Published, design: Design, now: datetime) -> PublicationState | None:
    publication, previous = current
    if (previous.revision or 0, previous.id) > (design.revision or 0, design.id):
        return PublicationState.SUPERSEDED
    is_same_interval = (publication.start, publication.end) == (design.start, design.end)
    if is_same_interval and may_be_replaced(publication, now):
        return None
    return PublicationState.TOO_LATE


def _serve(session: Session, feeder: Feeder, accepted: Sequence[_Accepted], now: datetime) -> None:
    store_sets(session, [_sets_of(each.design, each.result) for each in accepted])
    publications = {each.design: _publication(feeder, each, now) for each in accepted}
    session.add_all(publications.values())
    span = _span_of(publications)
    if any(design.sky for design in publications):
        leave_outdated_skies(session, feeder, now, span)
    in_span = Allocation.start >= span.start, Allocation.start < span.end
    theirs = select(Allocation.start).where(Allocation.feeder_id == feeder.id, *in_span)
    allocated = set(session.scalars(theirs))
    for design, publication in publications.items():
        if design.start in allocated:
            carry_over_allocations(session, feeder, design, publication, now)
    if overtaken := [design for design in publications if design.inputs_changed_at]:
        customers = load_customers(session, feeder).values()
        for design in overtaken:
            find_unreserved(session, feeder, customers, Span(design.start, design.end))
    session.flush()


def _sets_of(design: Design, result: Result) -> Sets:
    if not design.sky:
        return Sets(design, result)
    assert design.packed_plain_result is not None
    plain = Result.model_validate_json(unpack_result(design.packed_plain_result))
    return Sets(design, result, [*plain_rows(result, plain)], [*plain_cohorts(result, plain)])


def _publication(feeder: Feeder, accepted: _Accepted, now: datetime) -> Publication:
    design, rows = accepted.design, accepted.result.customers
    publication = Publication(
        feeder_id=feeder.id,
        start=design.start,
        end=design.end,
        design_id=design.id,
        run_id=design.run_id,
        export_kw=sum(row.export_kw for row in rows),
        import_kw=sum(row.import_kw for row in rows),
        final_at=feeder.gate_of(design.start),
        published_at=now,
        has_plain_limits=design.sky is not None,
    )
    serve_as(publication, design, accepted.status, now)
    # After the gate, devices would leave their fallbacks one by one. And a check is of the plain
    # limits alone.
    if now > publication.final_at or len(design.holds_for or ()) > 1:
        leave_sky(publication, now)
    return publication


def _remove(session: Session, replaced: Sequence[Published]) -> None:
    """The designs keep their result files, for audit."""
    if not replaced:
        return
    design_ids = [each.design.id for each in replaced]
    for table in (CustomerSet, CohortSet):
        session.connection().execute(delete(table).where(table.design_id.in_(design_ids)))
    for publication, design in replaced:
        session.delete(publication)
        design.publication = PublicationState.SUPERSEDED
    session.flush()


def _span_of(designs: Collection[Design]) -> Span:
    return Span(min(each.start for each in designs), max(each.end for each in designs))
