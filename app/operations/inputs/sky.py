"""One sky: which roofs a design may count on, and when a published one may no longer.

A design that rests on the sky is published with *plain limits* too, which hold whatever the roofs
do. So nothing here withdraws a design: its interval leaves the sky, and those are served.
"""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span
from app.operations.publications import overlapping
from app.schemas.sky import Doubts, Roof, Sky
from app.schemas.status import Alert
from app.store.tables import Customer, Declaration, Design, Feeder, Publication
from solver_core.formats.case import Policy
from solver_core.notices import some_of


def sky_in(
    feeder: Feeder,
    policy: Policy,
    interval: Span,
    customers: Iterable[Customer],
    declared: Mapping[str, Declaration],
) -> Sky | None:
    """What a design of the interval may count on."""
    if policy.solar_spread == 1 or (doubts := Doubts.of(feeder.sky_doubts)).rule_out(interval):
        return None
    roofs = {}
    for each in customers:
        if each.solar_kwp and each.id in declared and each.id not in doubts.review.not_solar_only:
            said = declared[each.id].capability
            bounds_kw = said["max_export_kw"], said["rating_kva"], each.export_limit_kw
            most_kw = min(kw for kw in bounds_kw if kw is not None)
            if most_kw and not said["max_import_kw"] and not said["coordinated"]:
                roofs[each.id] = Roof(each.solar_kwp, most_kw)
    return Sky.of(policy, roofs)


def leave_sky(publication: Publication, now: datetime) -> None:
    if publication.has_plain_limits:
        publication.sky_left_at = publication.sky_left_at or now


def leave_outdated_skies(
    session: Session, feeder: Feeder, now: datetime, within: Span | None = None
) -> None:
    """After any change of inputs, or of what is published. The feeder must be locked."""
    span = within or Span(now, LATEST)
    on_sky = session.execute(
        select(Publication, Design.sky)
        .join(Design)
        .where(overlapping(feeder.id, span), Publication.has_plain_limits)
        .where(Publication.sky_left_at.is_(None))
    ).all()
    if not on_sky:
        return
    has_roof = Customer.feeder_id == feeder.id, Customer.position.is_not(None)
    declarations = session.execute(
        select(Customer, Declaration)
        .join(Declaration)
        .where(
            *has_roof,
            Customer.solar_kwp > 0,
            Declaration.valid_until > span.start - feeder.interval,
        )
    ).all()
    customers, policy = {customer for customer, _ in declarations}, Policy(**feeder.policy)
    for publication, designed_for in on_sky:
        interval = Span(publication.start, publication.end)
        declared = {
            each.customer_id: each
            for _, each in declarations
            if each.valid_from <= interval.start < each.valid_until
        }
        present = sky_in(feeder, policy, interval, customers, declared)
        if not Sky.model_validate(designed_for).covers(present):
            leave_sky(publication, now)


def sky_alerts(feeder: Feeder) -> Iterator[Alert]:
    if not feeder.counts_on_sky:
        return
    doubts = Doubts.of(feeder.sky_doubts)
    if (needed := doubts.review.spread_needed) is not None:
        message = (
            f"the meters' history needs a solar_spread of at least {needed:g}, so the feeder is "
            "designed without the sky: raise it or solar_dropouts, or correct solar_kwp"
        )
        yield Alert(code="sky_contradicted", severity="warning", message=message)
    if names := some_of(doubts.review.not_solar_only):
        message = (
            f"the readings of {names} show storage, or solar that is held back, so their "
            "solar_kwp is not counted on"
        )
        yield Alert(code="not_solar_only", severity="warning", message=message)
    if names := some_of(doubts.out_of_touch):
        message = (
            "more solar-only devices than solar_dropouts are out of touch, so the feeder is "
            f"designed without the sky: {names}"
        )
        yield Alert(code="solar_out_of_touch", severity="warning", message=message)
