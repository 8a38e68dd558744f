"""Adopting what a worker read from an upload.

An upgrade that changes the stored form of networks has each model in use read once more.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span
from app.operations.inputs.changes import note_change
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.outdated import check_all, withdraw_outdated
from app.schemas.feeders import ImportedNetwork, UploadReport
from app.store.tables import Customer, Feeder, NetworkUpload
from solver_core.formats.result import Notice


def adopt_network(
    session: Session,
    feeder: Feeder,
    upload: NetworkUpload,
    network: ImportedNetwork,
    now: datetime,
) -> None:
    """Keep the import, and design with it from now on unless a later upload got there first."""
    previous = session.get(NetworkUpload, feeder.network_id) if feeder.network_id else None
    upload.status, upload.digest = "ready", network.digest
    upload.imported, upload.geometry = network.stored_form, network.geometry_json
    upload.terminals = network.terminals
    report = UploadReport(**dict(network.report)).model_dump()
    # One that is read again still tells who came and went with it.
    came_and_went = ("customers_added", "customers_removed")
    upload.report = report | {name: (upload.report or report)[name] for name in came_and_went}
    if previous and previous.id > upload.id:
        return
    added, removed = _update_register(session, feeder, network.customer_ids)
    if previous and (added or removed):
        upload.report = report | {"customers_added": added, "customers_removed": removed}
    feeder.network_id = upload.id
    if previous is upload:
        _review_after_upgrade(session, feeder, now)
    if added or removed or not previous or not _is_same(previous, upload):
        note_change(session, feeder, now)
        withdraw_outdated(session, feeder, now)


def reject_network(
    session: Session, feeder: Feeder, upload: NetworkUpload, errors: Sequence[Notice], now: datetime
) -> None:
    """One that was being read again stays usable, in its old stored form."""
    failure = UploadReport(customers=0, buses=0, warnings=[], errors=[*errors]).model_dump()
    if upload.report is None:
        upload.status, upload.report = "failed", failure
    elif upload.id == feeder.network_id:
        upload.report = upload.report | {"errors": failure["errors"]}
        _review_after_upgrade(session, feeder, now)


def _is_same(one: NetworkUpload, other: NetworkUpload) -> bool:
    return (one.settings, one.imported) == (other.settings, other.imported)


def _review_after_upgrade(session: Session, feeder: Feeder, now: datetime) -> None:
    """The earlier release's designs were held to fewer limits, and reserved fewer fallbacks."""
    check_all(session, feeder, now)
    if find_unreserved(
        session, feeder, load_customers(session, feeder).values(), Span(now, LATEST)
    ):
        note_change(session, feeder, now)


def _update_register(
    session: Session, feeder: Feeder, customer_ids: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Returns the customers that came, and those that went."""
    positions = {customer_id: position for position, customer_id in enumerate(customer_ids)}
    known = session.scalars(select(Customer).where(Customer.feeder_id == feeder.id)).all()
    before = {customer.id for customer in known if customer.position is not None}
    for customer in known:
        customer.position = positions.pop(customer.id, None)
    session.add_all(
        Customer(feeder_id=feeder.id, id=customer_id, position=position)
        for customer_id, position in positions.items()
    )
    return sorted(set(customer_ids) - before), sorted(before - set(customer_ids))
