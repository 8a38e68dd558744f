"""Voltage readings at the transformer, or at any other bus that is no customer's."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Annotated

from pydantic import Field, TypeAdapter
from sqlalchemy import ColumnElement, and_, func, select, tuple_
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL, Span
from app.operations.inputs.networks import network_in_use, require_network
from app.operations.inputs.refreshes import learning_of
from app.operations.paging import PageRequest
from app.schemas.common import Page, Text, Time
from app.schemas.voltage import TransformerReceipt, TransformerVoltage
from app.store.database import insert_or_update
from app.store.forecasting import TransformerReading
from app.store.health import Subject, note_readings
from app.store.tables import Feeder, Json
from solver_core.errors import InputError, InputProblem
from solver_core.formats.report import Geometry
from solver_core.notices import some_of

if TYPE_CHECKING:
    from app.tables.meters.history import Floats

_BY_PLACE = TypeAdapter[tuple[datetime, str, int]](
    tuple[Time, Text, Annotated[int, Field(ge=0, le=3)]]
)

Place = tuple[str, int | None]  # a bus, and a phase or their mean


def post_transformer_readings(
    session: Session, feeder: Feeder, readings: Sequence[TransformerVoltage], now: datetime
) -> TransformerReceipt:
    """The feeder must be locked."""
    require_network(feeder)
    geometry = Geometry.model_validate_json(network_in_use(session, feeder).geometry or "")
    heads = _heads(geometry)
    rows = [
        each.model_dump()
        | {"feeder_id": feeder.id, "received_at": now, "phase": each.phase or 0}
        | {"bus": each.bus or (heads[0] if len(heads) == 1 else None)}
        for each in readings
    ]
    if faults := list(_faults(rows, {bus.id.lower() for bus in geometry.buses}, heads)):
        raise InputError(*faults)
    insert_or_update(session, TransformerReading, rows)
    note_readings(session, [(feeder.id, Subject.VOLTAGES, min(each.start for each in readings))])
    learning = learning_of(session, feeder, now)
    learning.due_at = min(learning.due_at, max(now, learning.quiet_until))
    return TransformerReceipt(readings=len(rows), buses=sorted({row["bus"] for row in rows}))


def list_transformer_readings(
    session: Session, feeder: Feeder, span: Span, page: PageRequest
) -> Page[TransformerVoltage]:
    order = (TransformerReading.start, TransformerReading.bus, TransformerReading.phase)
    query = select(TransformerReading).where(_taken_in(feeder.id, span))
    if after := page.after(_BY_PLACE):
        query = query.where(tuple_(*order) > after)
    found = session.scalars(query.order_by(*order).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: (row.start, row.bus, row.phase))
    items = [
        TransformerVoltage(
            start=row.start,
            end=row.end,
            voltage_v=row.voltage_v,
            phase=row.phase or None,
            bus=row.bus,
        )
        for row in rows
    ]
    return Page(items=items, next=cursor)


def last_transformer_reading(session: Session, feeder_id: str) -> datetime | None:
    """When it ends."""
    latest = select(func.max(TransformerReading.end))
    return session.scalar(latest.where(TransformerReading.feeder_id == feeder_id))


def transformer_history(
    session: Session, feeder_id: str, span: Span, interval: timedelta
) -> dict[Place, "Floats"]:
    """Each voltmeter's means, on the intervals that `meter_history` has for the same span."""
    # Loaded only here, to keep numpy out of the API's start-up.
    import numpy as np

    from app.tables.meters.history import MeterHistory

    by_place = defaultdict(list)
    for bus, phase, start, end, voltage_v in session.execute(
        select(TransformerReading.bus, TransformerReading.phase)
        .add_columns(TransformerReading.start, TransformerReading.end, TransformerReading.voltage_v)
        .where(_taken_in(feeder_id, span))
        .order_by(TransformerReading.bus, TransformerReading.phase)
    ):
        by_place[bus, phase or None].append((start.timestamp(), end.timestamp(), voltage_v))
    history = MeterHistory.unknown(span, interval, [bus for bus, _ in by_place])
    for column, rows in enumerate(by_place.values()):
        starts_s, ends_s, volts = np.array(rows).T
        history.fill(column, interval, starts_s, ends_s, {"voltage_v": volts})
    return dict(zip(by_place, history.voltage_v.T, strict=True))


def _taken_in(feeder_id: str, span: Span) -> ColumnElement[bool]:
    return and_(
        TransformerReading.feeder_id == feeder_id,
        TransformerReading.start > span.start - LONGEST_INTERVAL,
        TransformerReading.start < span.end,
        TransformerReading.end > span.start,
    )


def _heads(geometry: Geometry) -> list[str]:
    """The transformers' secondaries, or else the sources."""
    heads = [each.to_bus for each in geometry.branches if each.id.startswith("transformer.")]
    return sorted({name.lower() for name in heads or (b.id for b in geometry.buses if b.is_source)})


def _faults(rows: Sequence[Json], buses: set[str], heads: Sequence[str]) -> Iterator[InputProblem]:
    first_at: dict[tuple[object, ...], int] = {}
    for index, row in enumerate(rows):
        where, identity = f"readings[{index}]", (row["start"], row["bus"], row["phase"])
        if row["bus"] is None:
            message = (
                f"is needed, as the model has several transformers or sources: {some_of(heads)}"
            )
            yield InputProblem(f"{where}.bus", message)
            return
        if row["bus"] not in buses:
            yield InputProblem(f"{where}.bus", f"the model has no bus {row['bus']!r}")
        elif (first := first_at.setdefault(identity, index)) != index:
            yield InputProblem(where, f"has the same start, bus and phase as readings[{first}]")
