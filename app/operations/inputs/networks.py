"""Network uploads and their settings."""

import re
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.errors import ConflictError, NotFoundError
from app.operations.inputs.model_changes import note_new_models, timeline_of
from app.operations.inputs.switching import IS_PLAN, Models
from app.schemas.feeders import NetworkState, UploadReport
from app.store.queue import add_job
from app.store.tables import Feeder, Job, NetworkUpload
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import standing_warnings


def upload_network(
    session: Session,
    feeder: Feeder,
    filename: str,
    model: bytes,
    settings: NetworkSettings | None,
    now: datetime,
) -> None:
    """A new standing model. Without settings, it keeps the feeder's."""
    if settings is None:
        latest = _holder_of_settings(session, feeder)
        settings = NetworkSettings(**latest.settings) if latest else NetworkSettings()
    add_upload(session, feeder, filename, model, settings, now)


def add_upload(
    session: Session,
    feeder: Feeder,
    filename: str,
    model: bytes,
    settings: NetworkSettings,
    now: datetime,
) -> NetworkUpload:
    """Store it, and have a worker import it."""
    if not model:
        raise InputError(InputProblem("model", "the file is empty"))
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
    return upload


def change_settings(
    session: Session, feeder: Feeder, changes: NetworkSettings, now: datetime
) -> None:
    """At once, unless the model must be read again for them. The feeder must be locked."""
    latest = _holder_of_settings(session, feeder)
    if latest is None:
        raise ConflictError(_no_network(feeder))
    changed = changes.model_dump(exclude_unset=True)
    wanted = NetworkSettings(**latest.settings | changed)
    if latest.status == "failed" or not wanted.same_import_as(NetworkSettings(**latest.settings)):
        upload_network(session, feeder, latest.filename, latest.model, wanted, now)
        return
    if latest.report:  # a slip of the hand must not withdraw the feeder's designs
        warnings = standing_warnings(UploadReport.model_validate(latest.report), wanted)
        if faults := [
            InputProblem("", w.message) for w in warnings if w.code == "settings_mismatch"
        ]:
            raise InputError(*faults)
    # An upload that is still importing must not bring the old settings back.
    for upload in session.scalars(
        select(NetworkUpload).where(
            NetworkUpload.feeder_id == feeder.id,
            ~IS_PLAN,
            (NetworkUpload.id == feeder.network_id) | (NetworkUpload.status == "importing"),
        )
    ).all():
        old, new = NetworkSettings(**upload.settings), NetworkSettings(**upload.settings | changed)
        if new != old and new.same_import_as(old):
            before = timeline_of(session, feeder, now)
            upload.settings = new.model_dump(exclude_defaults=True)
            if upload.id == feeder.network_id:
                note_new_models(session, feeder, before, now)


def network_states(session: Session, feeders: Sequence[Feeder]) -> dict[str, NetworkState]:
    in_use = {feeder.id: feeder.network_id for feeder in feeders}
    latest = (
        select(func.max(NetworkUpload.id))
        .where(NetworkUpload.feeder_id.in_(in_use), ~IS_PLAN)
        .group_by(NetworkUpload.feeder_id)
    )
    states = {feeder.id: NetworkState() for feeder in feeders}
    for upload in session.scalars(select(NetworkUpload).where(NetworkUpload.id.in_(latest))):
        states[upload.feeder_id] = state = NetworkState.model_validate(upload)
        state.in_use = upload.id == in_use[upload.feeder_id]
        state.report = report_of(upload)
    return states


def report_of(upload: NetworkUpload) -> UploadReport | None:
    """With the warnings that stand under its present settings."""
    if upload.report is None:
        return None
    report = UploadReport.model_validate(upload.report)
    warnings = standing_warnings(report, NetworkSettings(**upload.settings))
    return report.model_copy(update={"warnings": warnings})


def network_in_use(session: Session, feeder: Feeder) -> NetworkUpload:
    """The standing model."""
    if feeder.network_id is None:
        raise NotFoundError(_no_network(feeder))
    return session.get_one(NetworkUpload, feeder.network_id)


def network_at(session: Session, feeder: Feeder, moment: datetime) -> NetworkUpload:
    if feeder.network_id is None:
        raise NotFoundError(_no_network(feeder))
    return Models(session, feeder, moment).at(moment)


def require_network(feeder: Feeder) -> None:
    if feeder.network_id is None:
        raise ConflictError(_no_network(feeder))


def _no_network(feeder: Feeder) -> InputProblem:
    advice = "upload one, and wait until `network.status` is `ready`"
    return InputProblem("", f"feeder {feeder.id!r} has no network yet: {advice}")


def _holder_of_settings(session: Session, feeder: Feeder) -> NetworkUpload | None:
    """The latest upload. One that failed counts only while there is no other kind."""
    return session.scalar(
        select(NetworkUpload)
        .where(NetworkUpload.feeder_id == feeder.id, ~IS_PLAN)
        .order_by(NetworkUpload.status == "failed", NetworkUpload.id.desc())
        .limit(1)
    )


def _safe_filename(filename: str) -> str:
    """A name that is safe on disk and in a header. The ending stays: readers go by it."""
    last_part = re.split(r"[/\\]", filename)[-1]
    return re.sub(r"[^A-Za-z0-9._-]", "_", last_part)[-100:].lstrip(".-") or "model"
