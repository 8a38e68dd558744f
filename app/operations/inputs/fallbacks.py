"""What a customer's fallback lets its device do, and whether published designs have room for it."""

import math
from collections import defaultdict
from collections.abc import Collection
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.inputs.changes import ALL_TIME, note_change
from app.operations.publications import overlapping
from app.store.tables import Customer, CustomerSet, Declaration, Feeder, Json, Publication

_ROUNDING_KW = 0.002  # a published limit and its limit at the meter each lose up to a watt


def fallback_allows_kw(customer: Customer, load: Json) -> dict[str, float]:
    """Fallbacks are at the meter: a device may offset the fixed load before it exports any."""
    return {
        "export": max(0.0, customer.fallback_export_kw + load["load_kw"]),
        "import": max(0.0, customer.fallback_import_kw - load["load_kw"]),
    }


def fallback_uses_kw(customer: Customer, load: Json, capability: Json | None) -> dict[str, float]:
    """As much of that as the device is capable of. One that is not declared may use it all."""
    allowed_kw = fallback_allows_kw(customer, load)
    if capability is None:
        return allowed_kw if customer.has_device else dict.fromkeys(allowed_kw, 0.0)
    rating_kva = capability["rating_kva"] or math.inf
    return {
        side: min(kw, capability[f"max_{side}_kw"], rating_kva) for side, kw in allowed_kw.items()
    }


def note_device(session: Session, feeder: Feeder, customer: Customer, now: datetime) -> None:
    """The customer has a device. The feeder must be locked."""
    if not customer.has_device:
        customer.has_device = True
        note_change(session, feeder, now)
        find_unreserved(session, feeder, [customer], Span(now, ALL_TIME.end))


def find_unreserved(
    session: Session, feeder: Feeder, customers: Collection[Customer], span: Span
) -> bool:
    """Note on the span's publications whose sets don't hold these customers' present fallbacks.

    Such a design stays served, as it holds for as long as the device follows it, and withdrawing
    it would put the device on that very fallback. Returns whether there is any.
    """
    published = overlapping(feeder.id, span, withdrawn_too=True)
    publications = session.scalars(select(Publication).where(published)).all()
    ids = {customer.id for customer in customers}
    if not publications or not ids:
        return False
    rows: dict[int, dict[str, tuple[Json, Json | None]]] = defaultdict(dict)
    in_force = (
        (Declaration.feeder_id == feeder.id)
        & (Declaration.customer_id == CustomerSet.customer_id)
        & (Declaration.valid_from <= Publication.start)
        & (Declaration.valid_until > Publication.start)
    )
    for design_id, customer_id, row, capability in session.execute(
        select(CustomerSet.design_id, CustomerSet.customer_id, CustomerSet.envelope)
        .add_columns(Declaration.capability)
        .join(Publication, Publication.design_id == CustomerSet.design_id)
        .outerjoin(Declaration, in_force)
        .where(published, CustomerSet.customer_id.in_(ids))
    ):
        rows[design_id][customer_id] = row, capability
    for publication in publications:
        theirs = rows[publication.design_id]
        unreserved = set(publication.unreserved or ()) - ids | {
            each.id
            for each in customers
            if (
                not _holds_fallback(each, *theirs[each.id])
                if each.id in theirs
                else each.has_device
            )
        }
        publication.unreserved = sorted(unreserved) or None
    return any(publication.unreserved for publication in publications)


def _holds_fallback(customer: Customer, row: Json, capability: Json | None) -> bool:
    if row["export_limited_by"]["kind"] == "no_supply":
        return True
    load = {"load_kw": row["export_kw"] - row["site_export_kw"]}
    uses_kw = fallback_uses_kw(customer, load, capability)
    return all(kw <= row[f"{side}_kw"] + _ROUNDING_KW for side, kw in uses_kw.items())
