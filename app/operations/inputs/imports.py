"""Adopting what a worker read from an upload.

An upgrade that changes the stored form of networks has each model in use read once more.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy.orm import Session

from app.intervals import LATEST, Span
from app.operations.inputs.changes import note_change
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.model_changes import (
    models_ahead,
    note_new_models,
    timeline_of,
    update_register,
)
from app.operations.inputs.outdated import check_all
from app.operations.inputs.plans import replace_earlier_plans
from app.schemas.feeders import ImportedNetwork, UploadReport
from app.store.tables import Feeder, NetworkUpload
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
    before = timeline_of(session, feeder, now)
    were, are = set((previous and previous.customer_ids) or ()), set(network.customer_ids)
    upload.status, upload.digest = "ready", network.digest
    upload.imported, upload.geometry = network.stored_form, network.geometry_json
    upload.terminals, upload.customer_ids = network.terminals, [*network.customer_ids]
    report = UploadReport(**dict(network.report)).model_dump()
    # One that is read again still tells who came and went with it.
    came_and_went = ("customers_added", "customers_removed")
    upload.report = report | {name: (upload.report or report)[name] for name in came_and_went}
    if upload.valid_until:
        replace_earlier_plans(session, feeder, upload, now)
        note_new_models(session, feeder, before, now)
        return
    if previous and previous.id > upload.id:
        return
    if previous and were != are:
        moved = sorted(are - were), sorted(were - are)
        upload.report = report | dict(zip(came_and_went, moved, strict=True))
    feeder.network_id = upload.id
    if previous is upload:
        update_register(session, feeder, models_ahead(session, feeder, now).customer_ids)
        _review_after_upgrade(session, feeder, now)
    if were != are or not previous or not _is_same(previous, upload):
        note_new_models(session, feeder, before, now)


def reject_network(
    session: Session, feeder: Feeder, upload: NetworkUpload, errors: Sequence[Notice], now: datetime
) -> None:
    """One that was being read again stays usable, in its old stored form."""
    failure = UploadReport(customers=0, buses=0, warnings=[], errors=[*errors]).model_dump()
    if upload.report is None:
        before = timeline_of(session, feeder, now)
        upload.status, upload.report = "failed", failure
        if upload.valid_until:
            note_new_models(session, feeder, before, now)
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
