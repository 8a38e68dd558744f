"""MirrorUsagePoints. A site's readings become measurements, and a device's its latest output."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta

from pydantic import ValidationError
from sqlalchemy import delete, exists, func, select
from sqlalchemy.orm import Session

from app.csip.devices import Device, Site, lock_device, records_of
from app.csip.documents.received import MirrorMeterReading, MirrorUsagePoint, ReadingType
from app.csip.identity import Client
from app.csip.mapping.readings import (
    Channel,
    Figures,
    Samples,
    add_up,
    channel_of,
    combined,
    figures_of,
    is_same_period,
    is_site,
    samples_of,
)
from app.errors import ConflictError, message_of, not_found
from app.intervals import Span
from app.operations.audit import record_write
from app.operations.compliance.measurements import store_readings
from app.schemas.measurements import Reading
from app.store.csip import SERVES, CsipDevice, CsipMirror, CsipSamples, CsipSeries
from app.store.tables import Feeder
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
    query = query.where(records_of(client)).order_by(CsipMirror.mrid.desc(), CsipMirror.id)
    query = query.offset(start).limit(limit)
    return [(lfdi, mirror) for lfdi, mirror in session.execute(query)]


def find_mirror(session: Session, device: Device, mrid: str) -> CsipMirror:
    mirror = session.scalar(select(CsipMirror).filter_by(device_id=device.record_id, mrid=mrid))
    if mirror is None:
        raise not_found("mirror usage point", mrid)
    return mirror


def keep_mirror(
    session: Session, client: Client, point: MirrorUsagePoint, now: datetime
) -> tuple[CsipMirror, bool]:
    """The mirror with that mRID, and whether it is new. It keeps the series that it had."""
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
    kinds = _learn_kinds(session, record, mirror, series)
    if not (samples := samples_of(series, kinds, now)):
        return
    at_site = is_site(mirror.role_flags)
    by_period, completed = _merge_with_recent(session, mirror, samples, now)
    if at_site and device.site is None:
        raise ConflictError(
            InputProblem("", "the device has no customer yet: send the readings later")
        )
    if by_period:
        _note_latest(record, by_period, now, at_site=at_site)
    # Only a rewriting is audited, and adding a voltage or a phase to a power is not one.
    site = device.site if at_site and by_period else None
    if site and _measure(session, client, site, by_period, now) > completed:
        action = "post_measurements"
        record_write(session, client.principal, action, site.feeder_id, device.lfdi, None, now)


def _note_latest(
    record: CsipDevice, by_period: dict[Span, Figures], now: datetime, *, at_site: bool
) -> None:
    """One that was dated ahead of time must not shut out those that follow."""
    latest = max(by_period)
    known_from = record.site_from if at_site else record.output_from
    if known_from is not None and latest.start < known_from <= now:
        return
    if at_site:
        record.site_kw, record.site_from = by_period[latest].kw, latest.start
    else:
        record.output_kw, (record.output_from, record.output_at) = by_period[latest].kw, latest


def _learn_kinds(
    session: Session, record: CsipDevice, mirror: CsipMirror, series: Sequence[MirrorMeterReading]
) -> dict[str, ReadingType]:
    """The type of each series by its mRID. A client need send it only the first time."""
    kinds = {mrid: ReadingType(**kind) for mrid, kind in mirror.reading_types.items()}
    for each in series:
        if each.kind is not None:
            kinds[each.mRID] = each.kind
        elif each.mRID not in kinds:
            raise InputError(InputProblem(f"MirrorMeterReading {each.mRID}", "needs a ReadingType"))
    newest = dict(list(kinds.items())[-MOST_SERIES:])
    if added := kinds.keys() - mirror.reading_types.keys():
        _refuse_anothers_series(session, record, added)
        session.execute(delete(CsipSeries).filter_by(mirror_id=mirror.id))
        session.add_all(CsipSeries(mirror_id=mirror.id, mrid=mrid) for mrid in newest)
    mirror.reading_types = {mrid: kind.model_dump() for mrid, kind in newest.items()}
    return kinds


def _refuse_anothers_series(session: Session, record: CsipDevice, mrids: Collection[str]) -> None:
    """Only a device with a customer holds its mRIDs, so that its replacement can have them."""
    taken = (
        select(CsipSeries.mrid)
        .join(CsipMirror)
        .join(CsipDevice)
        .where(CsipSeries.mrid.in_(mrids), CsipDevice.lfdi != record.lfdi)
        .where(exists().where(SERVES))
    )
    if mrid := session.scalar(taken.limit(1)):
        raise ConflictError(InputProblem(f"MirrorMeterReading {mrid}", "is another device's mRID"))


def _merge_with_recent(
    session: Session, mirror: CsipMirror, samples: Samples, now: datetime
) -> tuple[dict[Span, Figures], int]:
    """Add what earlier posts, to this mirror or another of the same meter, said of these periods.

    Returns the figures of those that now have a power, and how many this post only adds to.
    """
    at_site = is_site(mirror.role_flags)
    channels = {
        each.id: {channel_of(ReadingType(**kind)) for kind in each.reading_types.values()}
        for each in session.scalars(select(CsipMirror).filter_by(device_id=mirror.device_id))
        if is_site(each.role_flags) == at_site
    }
    recent = _recent_rows(session, channels, samples, now)
    by_period, completed = {}, 0
    for posted, values in samples.items():
        period = _shared_period(posted, values, mirror.id, recent)
        rows = recent[period]
        before = combined(map(_values_in, rows.values()))
        if mirror.id not in rows:
            rows[mirror.id] = CsipSamples(mirror_id=mirror.id, by_channel={}, **period._asdict())
            session.add(rows[mirror.id])
        own = rows[mirror.id]
        own.by_channel = own.by_channel | {each.name: value for each, value in values.items()}
        own.received_at = now
        after = combined(map(_values_in, rows.values()))
        completed += bool(before) and before.items() < after.items()
        expected = {each for mirror_id in rows for each in channels[mirror_id] if each}
        if (figures := figures_of(after, expected, at_site=at_site)).kw is not None:
            by_period[period] = figures
    return by_period, completed


def _recent_rows(
    session: Session, mirror_ids: Collection[int], samples: Samples, now: datetime
) -> dict[Span, dict[int, CsipSamples]]:
    """Those around the samples' time, by period and mirror."""
    theirs = CsipSamples.mirror_id.in_(mirror_ids)
    too_old = CsipSamples.received_at < now - _SAMPLES_KEPT
    session.execute(delete(CsipSamples).where(theirs, too_old))
    first, last = min(samples), max(samples)
    around = CsipSamples.start.between(first.start - first.length / 2, last.end)
    recent: dict[Span, dict[int, CsipSamples]] = defaultdict(dict)
    for row in session.scalars(select(CsipSamples).where(theirs, around)):
        recent[Span(row.start, row.end)][row.mirror_id] = row
    return recent


def _shared_period(
    posted: Span,
    values: dict[Channel, float],
    mirror_id: int,
    recent: dict[Span, dict[int, CsipSamples]],
) -> Span:
    """Mirrors that are posted one after another may be dated a few seconds apart."""
    if posted in recent:
        return posted
    for period, rows in recent.items():
        if rows.keys() - {mirror_id} and is_same_period(posted, period):
            others = (_values_in(row) for each, row in rows.items() if each != mirror_id)
            if add_up(values, combined(others)):
                return period
    return posted


def _values_in(row: CsipSamples) -> dict[Channel, float]:
    return {Channel.named(name): value for name, value in row.by_channel.items()}


def _measure(
    session: Session, client: Client, site: Site, by_period: dict[Span, Figures], now: datetime
) -> int:
    """Returns how many stored measurements have changed."""
    try:
        readings = [
            Reading.model_validate(
                {"customer": site.id, **period._asdict()}
                | {"site_kw": figures.kw, "site_kvar": figures.kvar, "voltage_v": figures.voltage_v}
            )
            for period, figures in by_period.items()
        ]
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            InputProblem(f"a Reading's {first['loc'][0]}", message_of(first))
        ) from None
    feeder = session.get_one(Feeder, site.feeder_id)
    return store_readings(session, client.principal, feeder, readings, [], now).replaced
