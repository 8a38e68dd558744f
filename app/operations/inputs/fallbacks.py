"""What a customer's fallback lets its device do, and whether published designs have room for it."""

import json
import math
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import JSON, func, select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span
from app.operations.inputs.changes import note_change
from app.operations.inputs.switching import Models
from app.operations.publications import figure, has_no_supply, limits_kw, overlapping
from app.store.tables import (
    Customer,
    CustomerSet,
    Declaration,
    Design,
    Feeder,
    Json,
    Publication,
)

_ROUNDING_KW = 0.002  # a published limit and its limit at the meter each lose up to a watt


class Flexible(NamedTuple):
    """Power on top of the fixed load."""

    export_kw: float
    import_kw: float


def fallback_allows(customer: Customer, load_kw: float) -> Flexible:
    """Fallbacks are at the meter: a device may offset the fixed load before it exports any."""
    return Flexible(
        max(0.0, customer.fallback_export_kw + load_kw),
        max(0.0, customer.fallback_import_kw - load_kw),
    )


def fallback_uses(customer: Customer, load_kw: float, capability: Json | None) -> Flexible:
    """As much of that as the device is capable of. One that is not declared may use it all."""
    allowed = fallback_allows(customer, load_kw)
    if capability is None:
        return allowed if customer.has_device else Flexible(0.0, 0.0)
    rating_kva = capability["rating_kva"] or math.inf
    return Flexible(
        min(allowed.export_kw, capability["max_export_kw"], rating_kva),
        min(allowed.import_kw, capability["max_import_kw"], rating_kva),
    )


def note_devices(
    session: Session, feeder: Feeder, customers: Collection[Customer], now: datetime
) -> None:
    """These customers have devices. The feeder must be locked."""
    if new := [customer for customer in customers if not customer.has_device]:
        for customer in new:
            customer.has_device = True
        note_change(session, feeder, now)
        find_unreserved(session, feeder, new, Span(now, LATEST))


def find_unreserved(
    session: Session,
    feeder: Feeder,
    customers: Collection[Customer],
    span: Span,
    *,
    no_greater: Collection[str] = (),
) -> bool:
    """Note on the span's publications whose sets don't hold these customers' present fallbacks.

    Such a design stays served, as it holds for as long as the device follows it, and withdrawing
    it would put the device on that very fallback. Returns whether there is any.

    Reading the sets is slow on a large feeder, so it is spared for those in `no_greater`, whose
    fallbacks can do no more than before, unless they were unreserved.
    """
    published = overlapping(feeder.id, span, withdrawn_too=True)
    publications = session.scalars(select(Publication).where(published)).all()
    were_unreserved = {name for each in publications for name in each.unreserved or ()}
    spared = set(no_greater) - were_unreserved
    by_id = {customer.id: customer for customer in customers if customer.id not in spared}
    if not publications or not by_id:
        return bool(were_unreserved)
    with_device = [name for name, customer in by_id.items() if customer.has_device]
    unreserved: dict[int, set[str]] = {each.design_id: set() for each in publications}
    its_set = (CustomerSet.design_id == Publication.design_id) & (
        CustomerSet.customer_id == Customer.id
    )
    in_force = (
        (Declaration.feeder_id == feeder.id)
        & (Declaration.customer_id == Customer.id)
        & (Declaration.valid_from <= Publication.start)
        & (Declaration.valid_until > Publication.start)
    )
    # The plain limits are the narrower, and must hold the fallbacks too.
    least = func.coalesce(CustomerSet.plain_envelope, CustomerSet.envelope, type_=JSON)
    # Few fallbacks pass their limits at the meter, and only those can need more than their sets.
    is_in_doubt = (
        CustomerSet.design_id.is_(None)
        | (Customer.fallback_export_kw > figure(least, "site_export_kw"))
        | (Customer.fallback_import_kw > figure(least, "site_import_kw"))
    )
    for design_id, name, export_kw, import_kw, site_kw, is_cut_off, capability in session.execute(
        select(
            Publication.design_id,
            Customer.id,
            *limits_kw(least),
            figure(least, "site_export_kw"),
            has_no_supply(CustomerSet.envelope),
            Declaration.capability,
        )
        .join_from(Publication, Customer, Customer.feeder_id == Publication.feeder_id)
        .outerjoin(CustomerSet, its_set)
        .outerjoin(Declaration, in_force)
        .where(published, Customer.id.in_(with_device), is_in_doubt)
    ):
        if export_kw is None:  # it joined the network after the design
            unreserved[design_id].add(name)
            continue
        uses = fallback_uses(by_id[name], export_kw - site_kw, capability)
        beyond_kw = max(uses.export_kw - export_kw, uses.import_kw - import_kw)
        if beyond_kw > _ROUNDING_KW and not is_cut_off:
            unreserved[design_id].add(name)
    models = Models(session, feeder, min(each.start for each in publications))
    for publication in publications:
        found = unreserved[publication.design_id]
        found -= _provided_for(session, models, publication, {name: by_id[name] for name in found})
        others = set(publication.unreserved or ()) - by_id.keys()
        publication.unreserved = sorted(others | found) or None
    return any(publication.unreserved for publication in publications)


def _provided_for(
    session: Session, models: Models, publication: Publication, customers: Mapping[str, Customer]
) -> set[str]:
    """Those that have no set because of switching, and need no more room than the design left."""
    interval = Span(publication.start, publication.end)
    if not (absent := models.absent_in(interval).intersection(customers)):
        return set()
    holding, design = models.over(interval), session.get_one(Design, publication.design_id)
    known, digests = design.holds_for or [], {each.digest for each in holding.uploads}
    if any(each["network"] not in digests for each in known):
        return set()  # it could be served on another model again, with no check
    provided = holding.away(absent)
    if len(design.switching_cases or ()) != len(known):  # a check may have allowed for less
        return provided
    cases = (json.loads(each["case"]) for each in design.switching_cases or ())
    for row in (row for case in cases for row in case["customers"] if row["id"] in absent):
        capability = session.scalar(
            select(Declaration.capability)
            .where(Declaration.feeder_id == design.feeder_id, Declaration.customer_id == row["id"])
            .where(Declaration.valid_from <= design.start, Declaration.valid_until > design.start)
        )
        uses = fallback_uses(customers[row["id"]], row["load_kw"], capability)
        if uses.export_kw <= row["firm_export_kw"] and uses.import_kw <= row["firm_import_kw"]:
            provided.add(row["id"])
    return provided
