"""The process of one upload: `python -m app.uploading.process`.

It reads and checks the whole upload, and only then stores it, in transactions that are short enough
to hold up no other writer. Storing a reading twice does no harm, so another attempt can start over.
"""

import json
import logging
import os
import resource
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from pydantic import ValidationError
from sqlalchemy.orm import Session

from app.errors import BusyError, ConflictError, NotFoundError, message_of
from app.logs import configure_logs
from app.operations.access import Principal, find_feeder, find_feeder_to_override
from app.operations.audit import record_write
from app.operations.compliance import uploads
from app.operations.compliance.block_writing import Changes, NewBlock, write_blocks
from app.operations.compliance.measurements import is_audited, post_readings
from app.operations.compliance.uploads import Hold, SentReadings
from app.operations.inputs.meter_sites import meter_sites
from app.operations.inputs.refreshes import note_upload
from app.schemas.audit import AuditedRequest
from app.schemas.measurements import NewReadings, ReadingsReceipt
from app.settings import Settings
from app.store.database import Database
from app.store.readings import MeterUpload
from app.store.tables import Feeder
from app.store.timeouts import waiting_at_most
from solver_core.errors import InputError, InputProblem

log = logging.getLogger(__name__)

_SHARE_OF_READING = 0.5  # of the time that an upload takes
_REPORT_EVERY_S = 0.5
_BUSY_PAUSE_S = 0.1
_NICENESS = 10

Answer = TypeVar("Answer")


class _HoldLostError(Exception):
    """Another attempt has started, or the upload's feeder was deleted."""


class _NotJsonError(InputError):
    pass


_STATUSES = {NotFoundError: 404, ConflictError: 409, _NotJsonError: 400, InputError: 422}


def work_on(database: Database, hold: Hold) -> None:
    with suppress(_HoldLostError):
        job = _Job(database, hold)
        try:
            job.run()
        except InputError as error:
            status = next(s for kind, s in _STATUSES.items() if isinstance(error, kind))
            job.write(partial(uploads.fail_upload, hold=hold, status=status, faults=error.faults))
        except MemoryError:
            faults = [
                InputProblem("", "the upload needs over LEEWAY_JOB_MEMORY_MB: send it in parts")
            ]
            job.write(partial(uploads.fail_upload, hold=hold, status=413, faults=faults))


class _Job:
    def __init__(self, database: Database, hold: Hold) -> None:
        self._database, self._hold, self._report_due = database, hold, 0.0
        with database.reading() as session:
            if (upload := session.get(MeterUpload, hold.upload_id)) is None:
                raise _HoldLostError
        self._upload = upload
        self._principal = Principal.from_json(upload.sender)

    def run(self) -> None:
        with self._database.reading() as session:
            sent = uploads.sent_readings(session, self._upload)
        if sent.options is None:
            self._store_json(_json_body(sent.content))
        else:
            self._store_file(sent)

    def write(self, change: Callable[[Session], Answer], **values: object) -> Answer:
        """In one transaction, which also sets the upload's `values`."""
        while True:
            try:
                with self._database.writing() as session:
                    if not uploads.change_upload(session, self._hold, status="running", **values):
                        raise _HoldLostError
                    return change(session)
            except BusyError:
                time.sleep(_BUSY_PAUSE_S)

    def _store_json(self, body: NewReadings) -> None:
        def store(session: Session) -> None:
            feeder, now = self._feeder(session), self._upload.received_at
            self._succeed(
                post_readings(session, self._principal, feeder, body.readings, now), session
            )

        self.write(store)

    def _store_file(self, sent: SentReadings) -> None:
        from app.operations.compliance.meter_files import batches, file_receipt
        from app.tables.meters.files import read_for_sites

        assert sent.options is not None
        with self._database.reading() as session:
            sites = meter_sites(session, self._principal, self._feeder(session))
        file = read_for_sites(
            sent.content, sites, sent.options, charset=sent.charset, progress=self._report_reading
        )
        total, now, changes, stored = file.readings, self._upload.received_at, Changes(), 0

        def store(blocks: list[NewBlock], session: Session) -> Changes:
            for feeder_id in {block.feeder_id for block in blocks}:
                find_feeder_to_override(session, feeder_id)  # which keeps it from being deleted
            write_blocks(session, self._principal, blocks, now, counted := replace(changes))
            if stored == total:
                self._succeed(file_receipt(file, counted, now), session)
            return counted

        for blocks, count in batches(file, now):
            stored += count
            share = _SHARE_OF_READING + (1 - _SHARE_OF_READING) * stored / total
            changes = self.write(partial(store, blocks), progress=share, readings=total)

    def _feeder(self, session: Session) -> Feeder | None:
        feeder_id = self._upload.feeder_id
        return None if feeder_id is None else find_feeder(session, self._principal, feeder_id)

    def _report_reading(self, share: float) -> None:
        if time.monotonic() < self._report_due:
            return
        with (
            suppress(BusyError),
            waiting_at_most(_BUSY_PAUSE_S),
            self._database.writing() as session,
        ):
            if not uploads.change_upload(session, self._hold, progress=share * _SHARE_OF_READING):
                raise _HoldLostError
        self._report_due = time.monotonic() + _REPORT_EVERY_S

    def _succeed(self, receipt: ReadingsReceipt, session: Session) -> None:
        upload, stored = self._upload, receipt.model_dump(mode="json")
        done = {"progress": 1.0, "readings": receipt.readings, "receipt": stored}
        uploads.finish_upload(session, self._hold, status="succeeded", **done)
        note_upload(session, receipt.feeders, upload.received_at)
        if is_audited(self._principal, receipt):
            action = "post_measurements" if upload.feeder_id else "post_fleet_measurements"
            request, now = AuditedRequest(**upload.request), upload.received_at
            record_write(
                session, self._principal, action, upload.feeder_id, upload.id, request, now
            )


def _json_body(content: bytes) -> NewReadings:
    try:
        return NewReadings.model_validate(json.loads(content))
    except ValidationError as error:
        faults = []
        for each in error.errors(include_url=False, include_input=False):
            path = "".join(f"[{at}]" if isinstance(at, int) else f".{at}" for at in each["loc"])
            faults.append(InputProblem(path.removeprefix(".")[:300] or "body", message_of(each)))
        raise InputError(*faults) from None
    except ValueError as error:
        raise _NotJsonError(InputProblem("body", f"is not JSON: {error}")) from None


def _end_with_the_supervisor() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    order = json.loads(sys.stdin.readline())
    settings = Settings(**order["settings"])
    configure_logs(settings.log_level)
    threading.Thread(target=_end_with_the_supervisor, daemon=True).start()
    os.nice(_NICENESS)  # envelopes and designs come first
    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    most = settings.job_memory_mb << 20
    if sys.platform == "linux" and (hard == resource.RLIM_INFINITY or most < hard):
        resource.setrlimit(resource.RLIMIT_AS, (most, hard))
    try:
        work_on(Database(settings), Hold(*order["hold"]))
    except Exception:
        log.exception("an upload failed", extra={"upload": order["hold"][0]})
        sys.exit(1)


if __name__ == "__main__":
    main()
