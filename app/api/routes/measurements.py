"""Readings at the meter."""

from typing import Annotated

from fastapi import Depends, Header, Query, Request, Response

from app.api.guard import guarded_router
from app.api.meter_uploads import TAKES_READINGS, ReadingsRoute, Sent, is_small, prefers_a_job
from app.api.parameters import Call, Paging, PastWindow
from app.api.table_uploads import UNLESS_TABLE
from app.operations.access import find_feeder
from app.operations.compliance import measurements, uploads
from app.operations.compliance.uploads import SentReadings
from app.operations.inputs.meter_sites import meter_sites
from app.schemas.common import CustomerId, Page, Text
from app.schemas.measurements import NewReadings, ReadingsReceipt, StoredReading, Upload

router = guarded_router("Compliance")
posts = guarded_router("Compliance", ReadingsRoute)

Readings = Annotated[NewReadings, UNLESS_TABLE]


async def _document_prefer(
    prefer: Annotated[
        str | None, Header(description="`respond-async` gets 202 at once, and a job to follow")
    ] = None,
) -> None:
    """`ReadingsRoute` acts on it."""


_PREFER = [Depends(_document_prefer)]


@posts.post("/feeders/{feeder_id}/measurements", dependencies=_PREFER, **TAKES_READINGS)
def post_measurements(
    call: Call, request: Request, response: Response, feeder_id: Text, body: Readings, sent: Sent
) -> ReadingsReceipt | Upload:
    """Takes JSON, or a meter file: NEM12, Green Button or a table, by itself or zipped."""
    return _post(call, request, response, feeder_id, sent or body)


@posts.post("/measurements", dependencies=_PREFER, **TAKES_READINGS)
def post_fleet_measurements(
    call: Call, request: Request, response: Response, body: Readings, sent: Sent
) -> ReadingsReceipt | Upload:
    """The same for any feeders. A customer goes by its connection point, or by a unique id."""
    return _post(call, request, response, None, sent or body)


router.include_router(posts)


@router.get("/feeders/{feeder_id}/measurements")
def list_measurements(
    call: Call,
    feeder_id: Text,
    window: PastWindow,
    page: Paging,
    customer: Annotated[CustomerId | None, Query(description="Only this customer's.")] = None,
) -> Page[StoredReading]:
    """By start, and then by customer. By default, the last 24 hours."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        span = window.day_until(call.now)
        return measurements.list_readings(session, call.principal, feeder, span, page, customer)


@router.get("/uploads/{upload_id}")
def get_upload(call: Call, upload_id: Text) -> Upload:
    """The progress of readings that were answered with 202, and then what came of them."""
    with call.reading() as session:
        return uploads.describe_upload(uploads.find_upload(session, call.principal, upload_id))


def _post(
    call: Call,
    request: Request,
    response: Response,
    feeder_id: str | None,
    sent: SentReadings | NewReadings,
) -> ReadingsReceipt | Upload:
    if isinstance(sent, NewReadings):
        with call.writing() as session:
            feeder = find_feeder(session, call.principal, feeder_id) if feeder_id else None
            receipt = measurements.post_readings(
                session, call.principal, feeder, sent.readings, call.now
            )
    elif is_small(sent) and not prefers_a_job(request):
        receipt = _store_file(call, feeder_id, sent)
    else:
        upload = _queue(call, feeder_id, sent, request.headers.get("idempotency-key"))
        response.headers["location"] = f"/v1/uploads/{upload.id}"
        return upload
    if not measurements.is_audited(call.principal, receipt):
        call.leave_unaudited()
    return receipt


def _store_file(call: Call, feeder_id: str | None, sent: SentReadings) -> ReadingsReceipt:
    # Loaded only here, to keep numpy out of the API's start-up.
    from app.operations.compliance.meter_files import store_meter_file
    from app.tables.meters.files import MeterFile, read_for_sites

    def read() -> MeterFile:
        assert sent.options is not None
        with call.reading() as session:
            feeder = find_feeder(session, call.principal, feeder_id) if feeder_id else None
            sites = meter_sites(session, call.principal, feeder)
        return read_for_sites(sent.content, sites, sent.options, charset=sent.charset)

    assert call.write is not None
    file = call.write.once(read)
    with call.writing() as session:
        for each in {site.feeder_id for site in file.series}:
            find_feeder(session, call.principal, each)  # it may have gone while the file was read
        return store_meter_file(session, call.principal, file, call.now)


def _queue(
    call: Call, feeder_id: str | None, sent: SentReadings, idempotency_key: str | None
) -> Upload:
    """The upload's process makes the entry in the audit log, once the readings are stored."""
    assert call.write is not None
    audited = call.write.once(call.write.audited_request)
    call.leave_unaudited()
    with call.writing() as session:
        if feeder_id:
            find_feeder(session, call.principal, feeder_id)
        return uploads.queue_upload(
            session, call.principal, feeder_id, sent, audited, idempotency_key, call.now
        )
