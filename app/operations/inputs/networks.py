"""Network uploads: storing them, and adopting what a worker read from them."""

import re
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.errors import ConflictError, NotFoundError
from app.operations.inputs.changes import note_change
from app.schemas.feeders import ImportedNetwork, NetworkState, UploadReport
from app.store.queue import add_job
from app.store.tables import Customer, Feeder, Job, NetworkUpload
from solver_core.errors import Fault, InputError
from solver_core.formats.case import NetworkSettings
from solver_core.formats.result import Notice


def upload_network(
    session: Session,
    feeder: Feeder,
    filename: str,
    model: bytes,
    settings: NetworkSettings,
    now: datetime,
) -> None:
    if not model:
        raise InputError(Fault("model", "the file is empty"))
    upload = NetworkUpload(
        feeder_id=feeder.id,
        status="importing",
        filename=_safe_filename(filename),
        settings=settings.model_dump(exclude_defaults=True),
        model=model,
        uploaded_at=now,
    )
    session.add(upload)
    session.flush()
    add_job(session, Job(feeder_id=feeder.id, upload_id=upload.id), now, deadline=now)


def adopt_network(
    session: Session,
    feeder: Feeder,
    upload: NetworkUpload,
    network: ImportedNetwork,
    now: datetime,
) -> None:
    """Keep the import, and design with it from now on unless a later upload got there first."""
    report = UploadReport(**dict(network.report))
    if upload.id > (feeder.network_id or 0):
        added, removed = _update_register(session, feeder, network.customer_ids)
        if feeder.network_id is not None:
            report = report.model_copy(
                update={"customers_added": added, "customers_removed": removed}
            )
        feeder.network_id = upload.id
        note_change(session, feeder, now)
    upload.status = "ready"
    upload.imported = network.stored_form
    upload.geometry = network.geometry_json
    upload.report = report.model_dump()


def reject_network(upload: NetworkUpload, errors: Sequence[Notice]) -> None:
    upload.status = "failed"
    upload.report = UploadReport(customers=0, buses=0, warnings=[], errors=[*errors]).model_dump()


def network_states(session: Session, feeders: Sequence[Feeder]) -> dict[str, NetworkState]:
    in_use = {feeder.id: feeder.network_id for feeder in feeders}
    latest = (
        select(func.max(NetworkUpload.id))
        .where(NetworkUpload.feeder_id.in_(in_use))
        .group_by(NetworkUpload.feeder_id)
    )
    states = {feeder.id: NetworkState() for feeder in feeders}
    for upload in session.scalars(select(NetworkUpload).where(NetworkUpload.id.in_(latest))):
        states[upload.feeder_id] = state = NetworkState.model_validate(upload)
        state.in_use = upload.id == in_use[upload.feeder_id]
    return states


def network_in_use(session: Session, feeder: Feeder) -> NetworkUpload:
    if feeder.network_id is None:
        raise NotFoundError(_no_network(feeder))
    return session.get_one(NetworkUpload, feeder.network_id)


def require_network(feeder: Feeder) -> None:
    if feeder.network_id is None:
        raise ConflictError(_no_network(feeder))


def _no_network(feeder: Feeder) -> Fault:
    advice = "upload one, and wait until `network.status` is `ready`"
    return Fault("", f"feeder {feeder.id!r} has no network yet: {advice}")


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


def _safe_filename(filename: str) -> str:
    """A name that is safe on disk and in a header. The ending stays: readers go by it."""
    last_part = re.split(r"[/\\]", filename)[-1]
    return re.sub(r"[^A-Za-z0-9._-]", "_", last_part)[-100:].lstrip(".-") or "model"
