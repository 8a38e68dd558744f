"""MirrorUsagePoints. A site's readings become measurements, and a device's its latest output."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from pydantic import ValidationError
from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from app.csip.devices import Device, Site, lock_device, records_of
from app.csip.documents.received import MirrorMeterReading, MirrorUsagePoint, ReadingType
from app.csip.identity import Client
from app.csip.mapping.readings import (
    Channel,
    Figures,
    Samples,
    channel_of,
    figures_of,
    is_site,
    samples_of,
)
from app.errors import ConflictError, message_of, not_found
from app.intervals import Span
from app.operations.audit import record_write
from app.operations.compliance.measurements import post_readings
from app.schemas.measurements import Reading
from app.store.csip import CsipDevice, CsipMirror, CsipSamples
from solver_core.errors import InputError, InputProblem

MOST_MIRRORS = 16  # for each device; a client that makes a new one at each start loses the oldest
MOST_SERIES = 128  # for each mirror, likewise
_SAMPLES_KEPT = timedelta(hours=1)


def count_mirrors(session: Session, client: Client) -> int:
    query = select(func.count()).select_from(CsipMirror).join(CsipDevice)
    return session.scalars(query.where(records_of(client))).one()


def list_mirrors(
    session: Session, client: Client, start: int, limit: int
) -> list[tuple[str, CsipMirror]]:
    """Each with its device's LFDI."""
    query = select(CsipDevice.lfdi, CsipMirror).join_from(CsipMirror, CsipDevice)
    query = query.where(records_of(client)).order_by(CsipMirror.id).offset(start).limit(limit)
    return [(lfdi, mirror) for lfdi, mirror in session.execute(query)]


def find_mirror(session: Session, device: Device, mrid: str) -> CsipMirror:
    device_id = device.record.id if device.record else None
    mirror = session.scalar(select(CsipMirror).filter_by(device_id=device_id, mrid=mrid))
    if mirror is None:
        raise not_found("mirror usage point", mrid)
    return mirror


def keep_mirror(
    session: Session, client: Client, point: MirrorUsagePoint, now: datetime
) -> tuple[CsipMirror, bool]:
    """The mirror with that mRID, and whether it is new. Series that it lists replace the old."""
    device, record = lock_device(session, client, point.deviceLFDI)
    query = select(CsipMirror).filter_by(device_id=record.id).order_by(CsipMirror.id.desc())
    others = {each.mrid: each for each in session.scalars(query)}
    mirror = others.get(point.mRID)
    if mirror is None:
        for oldest in list(others.values())[MOST_MIRRORS - 1 :]:
            session.delete(oldest)
        mirror = CsipMirror(device_id=record.id, mrid=point.mRID, reading_types={})
        session.add(mirror)
    mirror.description, mirror.role_flags = point.description, int(point.roleFlags, 16)
    if point.series and all(each.kind is not None for each in point.series):
        mirror.reading_types = {}
    session.flush()
    _take(session, client, device, record, mirror, point.series, now)
    return mirror, point.mRID not in others


def remove_mirror(session: Session, client: Client, lfdi: str, mrid: str) -> None:
    session.delete(find_mirror(session, lock_device(session, client, lfdi)[0], mrid))


def take_readings(
    session: Session,
    client: Client,
    lfdi: str,
    mrid: str,
    series: Sequence[MirrorMeterReading],
    now: datetime,
) -> None:
    device, record = lock_device(session, client, lfdi)
    _take(session, client, device, record, find_mirror(session, device, mrid), series, now)


def _take(
    session: Session,
    client: Client,
    device: Device,
    record: CsipDevice,
    mirror: CsipMirror,
    series: Sequence[MirrorMeterReading],
    now: datetime,
) -> None:
    kinds = _learn_kinds(mirror, series)
    if not (samples := samples_of(series, kinds, now)):
        return
    completed = _merge_with_recent(session, mirror, samples, now)
    expected = set(filter(None, map(channel_of, kinds.values())))
    at_site = is_site(mirror.role_flags)
    by_period = {
        period: figures
        for period, values in samples.items()
        if (figures := figures_of(values, expected, at_site=at_site)).kw is not None
    }
    if not at_site:
        _note_output(record, by_period, now)
    elif device.site is None:
        raise ConflictError(
            InputProblem("", "the device has no customer yet: send the readings later")
        )
    # Only a rewriting is audited, and adding a voltage to a power is not one.
    elif by_period and _measure(session, client, device.site, by_period, now) > completed:
        feeder_id, action = device.site.feeder.id, "post_measurements"
        record_write(session, client.principal, action, feeder_id, device.lfdi, None, now)


def _note_output(record: CsipDevice, by_period: dict[Span, Figures], now: datetime) -> None:
    """One that was dated ahead of time must not shut out those that follow."""
    if latest := max(by_period, key=lambda period: period.end, default=None):
        known_at = record.output_at
        if known_at is None or known_at <= latest.end or known_at > now:
            record.output_kw, record.output_at = by_period[latest].kw, latest.end


def _learn_kinds(
    mirror: CsipMirror, series: Sequence[MirrorMeterReading]
) -> dict[str, ReadingType]:
    """The type of each series by its mRID. A client need send it only the first time."""
    kinds = {mrid: ReadingType(**kind) for mrid, kind in mirror.reading_types.items()}
    for each in series:
        if each.kind is not None:
            kinds[each.mRID] = each.kind
        elif each.mRID not in kinds:
            raise InputError(InputProblem(f"MirrorMeterReading {each.mRID}", "needs a ReadingType"))
    newest = list(kinds.items())[-MOST_SERIES:]
    mirror.reading_types = {mrid: kind.model_dump() for mrid, kind in newest}
    return kinds


def _merge_with_recent(
    session: Session, mirror: CsipMirror, samples: Samples, now: datetime
) -> int:
    """Add what earlier posts said of the same periods. Counts those that this one only adds to."""
    own = CsipSamples.mirror_id == mirror.id
    session.execute(delete(CsipSamples).where(own, CsipSamples.received_at < now - _SAMPLES_KEPT))
    among = CsipSamples.start.between(min(samples).start, max(samples).start)
    recent = {
        Span(r.start, r.end): r for r in session.scalars(select(CsipSamples).where(own, among))
    }
    completed = 0
    for period, values in samples.items():
        if (row := recent.get(period)) is None:
            row = CsipSamples(mirror_id=mirror.id, **period._asdict())
            session.add(row)
        else:
            earlier = {Channel.named(name): value for name, value in row.by_channel.items()}
            samples[period] = earlier | values
            completed += earlier.items() < samples[period].items()
        row.by_channel = {channel.name: value for channel, value in samples[period].items()}
        row.received_at = now
    return completed


def _measure(
    session: Session, client: Client, site: Site, by_period: dict[Span, Figures], now: datetime
) -> int:
    """Returns how many stored measurements have changed."""
    try:
        readings = [
            Reading.model_validate(
                {"customer": site.customer.id, **period._asdict()}
                | {"site_kw": figures.kw, "site_kvar": figures.kvar, "voltage_v": figures.voltage_v}
            )
            for period, figures in by_period.items()
        ]
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            InputProblem(f"a Reading's {first['loc'][0]}", message_of(first))
        ) from None
    return post_readings(session, client.principal, site.feeder, readings, now).replaced
