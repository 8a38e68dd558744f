"""Making one feeder agree with the folder. Only what differs is written, and audited.

Each function is handed a transaction, and returns the names of what it changed.
"""

import hashlib
import json
from datetime import datetime

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from app.cli.onboard_models import Model, is_same_model
from app.intervals import Clock
from app.operations.access import LOCAL_OPERATOR
from app.operations.audit import record_write
from app.operations.envelopes.fleet_overrides import join_fleet_overrides
from app.operations.inputs import customers, feeders, networks
from app.operations.inputs.feeder_facts import feeder_facts
from app.operations.inputs.switching import IS_PLAN
from app.schemas.audit import AuditedRequest
from app.schemas.feeders import FeederChanges, NewFeeder
from app.store.tables import Feeder, Json, NetworkUpload
from app.tables.customers import FleetRegister
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.notices import count_of

CREATED = "feeder"
_LARGEST_AUDITED_BODY = 64 << 10


def set_feeder(
    session: Session,
    wanted: NewFeeder,
    model: Model | None,
    settings: Json,
    clock: Clock,
    *,
    retry_failed: bool,
) -> list[str]:
    """Commit straight afterwards."""
    feeder = session.get(Feeder, wanted.id, with_for_update={"key_share": True})
    if feeder is None:
        if model is None:
            message = f"is empty, and there is no feeder {wanted.id!r} yet: a new one needs a model"
            raise InputError(InputProblem("model", message))
        feeder = feeders.create_feeder(session, wanted, clock())
        join_fleet_overrides(session, feeder, clock())
        _audit(session, "create_feeder", feeder, wanted.model_dump(exclude_unset=True), clock())
        return [CREATED, *_set_network(session, feeder, model, settings, clock(), retry_failed)]
    changed = _set_network(session, feeder, model, settings, clock(), retry_failed)
    present = feeders.describe_feeders(session, [feeder])[0].model_dump()
    if changes := _differences(wanted.model_dump(exclude_unset=True), present):
        _audit(session, "change_feeder", feeder, changes, clock())
        feeders.change_feeder(session, feeder, FeederChanges.model_validate(changes), clock)
        if changes.get("tags"):
            join_fleet_overrides(session, feeder, clock())
    for name, value in changes.items():
        changed += [f"{name}.{field}" for field in value] if isinstance(value, dict) else [name]
    return changed


def set_register(
    session: Session, feeder: Feeder, register: FleetRegister, now: datetime
) -> list[str]:
    """The feeder must be locked."""
    table = register.read(feeder.id, feeder_facts(session, feeder))
    present = customers.load_customers(session, feeder)
    changes = [
        {"id": record.id, **values}
        for record in table.content
        if (values := customers.new_values(present[record.id], record))
    ]
    if not changes:
        return []
    with table.naming_rows():
        customers.change_customers(session, feeder, table.content, now)
    _audit(session, "change_customers", feeder, {"customers": changes}, now)
    return [count_of(len(changes), "customer")]


def latest_upload(session: Session, feeder_id: str) -> NetworkUpload | None:
    return session.scalar(_standing_uploads(feeder_id).limit(1))


def _standing_uploads(feeder_id: str) -> Select[NetworkUpload]:
    query = select(NetworkUpload).where(NetworkUpload.feeder_id == feeder_id, ~IS_PLAN)
    return query.order_by(NetworkUpload.id.desc())


def _set_network(
    session: Session,
    feeder: Feeder,
    model: Model | None,
    settings: Json,
    now: datetime,
    retry_failed: bool,
) -> list[str]:
    if model is None and not settings:
        return []
    latest = latest_upload(session, feeder.id)
    sound = _standing_uploads(feeder.id).where(NetworkUpload.status != "failed")
    holder = session.scalar(sound.limit(1)) or latest  # of the settings that an empty cell keeps
    if model is None:
        if holder is None:
            message = "is empty, and the feeder has no network for its settings to apply to"
            raise InputError(InputProblem("model", message))
        model = Model(holder.filename, holder.model)
    present = NetworkSettings(**holder.settings if holder else {})
    wanted = NetworkSettings(**present.model_dump() | settings)
    changes = {name: value for name, value in wanted if value != getattr(present, name)}
    named = [f"network.{name}" for name in changes]
    if latest and is_same_model(latest.model, model.content):
        if latest.status != "failed":
            if changes:
                networks.change_settings(session, feeder, NetworkSettings(**changes), now)
                _audit(session, "change_network_settings", feeder, changes, now)
            return named
        if wanted == NetworkSettings(**latest.settings) and not retry_failed:
            return []  # it would only fail again
    networks.upload_network(session, feeder, model.filename, model.content, wanted, now)
    upload = {
        "filename": model.filename,
        "sha256": hashlib.sha256(model.content).hexdigest(),
        "settings": wanted.model_dump(exclude_defaults=True),
    }
    _audit(session, "upload_network", feeder, upload, now)
    return ["model", *named]


def _differences(wanted: Json, present: Json) -> Json:
    found = {}
    for name, value in wanted.items():
        if isinstance(value, dict):
            if inner := _differences(value, present[name]):
                found[name] = inner
        elif value != present[name]:
            found[name] = value
    return found


def _audit(session: Session, action: str, feeder: Feeder, changes: Json, now: datetime) -> None:
    body = json.dumps(changes).encode()
    request = AuditedRequest(
        id=None,
        method="",
        path="leeway onboard",
        query="",
        body=changes if len(body) <= _LARGEST_AUDITED_BODY else None,
        body_bytes=len(body),
        body_sha256=hashlib.sha256(body).hexdigest(),
    )
    record_write(session, LOCAL_OPERATOR, action, feeder.id, feeder.id, request, now)
