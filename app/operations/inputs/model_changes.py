"""What follows from any change of a feeder's models: of the standing one, a plan, or a setting."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span, common, interval_at
from app.operations.inputs.changes import note_change
from app.operations.inputs.outdated import withdraw_outdated
from app.operations.inputs.switching import Models
from app.operations.publications import overlapping
from app.store.tables import Customer, Feeder, Json, NetworkUpload, Publication
from solver_core.formats.case import NetworkSettings

# From each time on, what designs take from the models that may hold.
Timeline = dict[datetime, object]


def models_ahead(session: Session, feeder: Feeder, now: datetime) -> Models:
    return Models(session, feeder, interval_at(now, feeder.interval).start)


def timeline_of(session: Session, feeder: Feeder, now: datetime) -> Timeline:
    """Take this before a change, and give it to `note_new_models` afterwards."""
    if feeder.network_id is None:
        return {interval_at(now, feeder.interval).start: None}
    models = models_ahead(session, feeder, now)
    _name_customers(session, feeder, models.standing)
    return {
        span.start: [
            (each.id, each.status, each.settings, each.customer_ids) for each in holding.uploads
        ]
        for span, holding in models.stretches()
    }


def note_new_models(session: Session, feeder: Feeder, before: Timeline, now: datetime) -> None:
    """Have the intervals that changed designed again, and withdraw what may not hold in them.

    The feeder must be locked.
    """
    models = models_ahead(session, feeder, now)
    for plan in models.open_plans:
        plan.settings = _settings_of(plan, models.standing)
    returned = update_register(session, feeder, models.customer_ids)
    spans = common(_changed(before, timeline_of(session, feeder, now), feeder))
    for span in spans:
        note_change(session, feeder, now, span)
    # One that is back in the register would be served from a design that was made before it left.
    for span in [Span(now, LATEST)] if returned else spans:
        published = overlapping(feeder.id, span, withdrawn_too=True)
        starts = set(session.scalars(select(Publication.start).where(published)))
        withdraw_outdated(session, feeder, now, starts)


def update_register(session: Session, feeder: Feeder, customer_ids: Sequence[str]) -> bool:
    """Says whether any had left before."""
    positions = {customer_id: position for position, customer_id in enumerate(customer_ids)}
    known = session.scalars(select(Customer).where(Customer.feeder_id == feeder.id)).all()
    returned = any(each.position is None and each.id in positions for each in known)
    for customer in known:
        customer.position = positions.pop(customer.id, None)
    session.add_all(
        Customer(feeder_id=feeder.id, id=customer_id, position=position)
        for customer_id, position in positions.items()
    )
    return returned


def _name_customers(session: Session, feeder: Feeder, standing: NetworkUpload) -> None:
    """An earlier release kept a model's customers only in the register."""
    if standing.customer_ids is None:
        present = Customer.feeder_id == feeder.id, Customer.position.is_not(None)
        query = select(Customer.id).where(*present).order_by(Customer.position)
        standing.customer_ids = [*session.scalars(query)]


def _settings_of(plan: NetworkUpload, standing: NetworkUpload) -> Json:
    """Its own, laid over the standing model's. It was read with those of the time, which stay."""
    own = plan.own_settings or {}
    read_with = {name: plan.settings.get(name) for name in ("master", "merge_loads")}
    own_a = own.get("line_ratings_a", {})
    # A rating for a line code that the plan lacks would have its designs refused.
    codes = set((plan.report or {}).get("line_codes") or ()) - {code.lower() for code in own_a}
    standing_a = standing.settings.get("line_ratings_a", {})
    ratings_a = {code: each for code, each in standing_a.items() if code.lower() in codes} | own_a
    laid = standing.settings | own | read_with | {"line_ratings_a": ratings_a}
    return NetworkSettings(**laid).model_dump(exclude_defaults=True)


def _changed(before: Timeline, after: Timeline, feeder: Feeder) -> Iterator[Span]:
    """Each from the start of an interval."""
    then = now = None
    for start, end in pairwise([*sorted(before.keys() | after.keys()), LATEST]):
        then, now = before.get(start, then), after.get(start, now)
        if then != now:
            yield Span(interval_at(start, feeder.interval).start, end)
