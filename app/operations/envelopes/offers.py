"""What a whole feeder is offered, interval by interval, without reading every polygon."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL, Span
from app.operations.access import LOCAL_OPERATOR
from app.operations.envelopes.caps import capped_totals_kw, holds_in
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.schedules import page_of_envelopes
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.customers import load_customers
from app.operations.inputs.switching import Models
from app.operations.paging import PageRequest
from app.operations.publications import SERVED_ENVELOPE, limits_kw, overlapping
from app.schemas.common import Page
from app.schemas.overviews import Offer
from app.store.tables import CustomerSet, Design, Feeder, Override, Publication


def page_of_offers(
    session: Session, feeder: Feeder, span: Span, page: PageRequest, now: datetime
) -> Page[Offer]:
    customers = load_customers(session, feeder)
    # Any one customer's schedule has the feeder's intervals, and their gates.
    anyone = list(customers.values())[:1]
    schedule = page_of_envelopes(session, LOCAL_OPERATOR, feeder, anyone, span, page, now)
    if not schedule.items:
        return Page(items=[])
    reach = Span(schedule.items[0].start, schedule.items[-1].end)
    designs = {
        publication.start: (publication, summary, plain_summary)
        for publication, summary, plain_summary in session.execute(
            select(Publication, Design.summary, Design.plain_summary)
            .join(Design)
            .where(overlapping(feeder.id, reach))
        )
    }
    declarations = [
        each for each in declarations_over(session, feeder, reach) if each.customer_id in customers
    ]
    around = Span(reach.start - LONGEST_INTERVAL, reach.end + LONGEST_INTERVAL)
    overrides = overrides_over(session, [feeder.id], around)[feeder.id]
    models, offers = Models(session, feeder, reach.start), []
    for slot in schedule.items:
        publication, summary, plain_summary = designs.get(slot.start, (None, None, None))
        holding = [each for each in overrides if holds_in(each, Span(slot.start, slot.end))]
        absent = models.absent_in(Span(slot.start, slot.end))
        in_force = in_force_at(declarations, slot.start)
        declared = [each.capability for name, each in in_force.items() if name not in absent]
        export_kw, import_kw = _offer_kw(session, publication, holding) if publication else (0, 0)
        offers.append(
            Offer(
                start=slot.start,
                end=slot.end,
                export_kw=round(export_kw, 3),
                import_kw=round(import_kw, 3),
                declared_export_kw=round(sum(each["max_export_kw"] for each in declared), 3),
                declared_import_kw=round(sum(each["max_import_kw"] for each in declared), 3),
                provisional=slot.provisional,
                overridden=bool(holding),
                one_sky=slot.one_sky,
                run_id=publication and publication.run_id,
                status=publication and publication.status,
                summary=summary if slot.one_sky else plain_summary or summary,
            )
        )
    return Page(items=offers, next=schedule.next)


def _offer_kw(
    session: Session, publication: Publication, overrides: Sequence[Override]
) -> tuple[float, float]:
    if not overrides and not publication.has_plain_limits:
        return publication.export_kw, publication.import_kw
    rows = session.execute(
        select(CustomerSet.customer_id, *limits_kw(SERVED_ENVELOPE))
        .join(Publication, Publication.design_id == CustomerSet.design_id)
        .where(CustomerSet.design_id == publication.design_id)
    )
    return capped_totals_kw(rows, overrides, Span(publication.start, publication.end))
