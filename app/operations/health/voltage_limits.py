"""The alert about voltage readings beyond the limits. Workers keep it: see `watches`."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import pairwise, starmap
from typing import NamedTuple

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python
from sqlalchemy import ColumnElement, exists, func, select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span, interval_at, rfc3339
from app.operations.inputs.given_curves import Terminals
from app.operations.inputs.meter_history import meter_history
from app.operations.inputs.switching import Models
from app.operations.inputs.transformer_readings import transformer_history
from app.schemas.status import Alert
from app.store.forecasting import TransformerReading
from app.store.health import WATCHED_FOR, Look
from app.store.readings import ReadingBlock
from app.store.tables import Feeder, Json
from solver_core.formats.report import SAME_LEVEL
from solver_core.notices import some_of

RECENT = WATCHED_FOR
RECENT_HOURS = RECENT // timedelta(hours=1)
_RESOLUTION, _AT_ONCE = timedelta(minutes=1), timedelta(hours=8)
# What a voltmeter on several phases may read, against the phase voltage.
_BETWEEN_PHASES = (1.0, 3**0.5, 2.0)


class _Excess(NamedTuple):
    beyond_pu: float
    name: str
    voltage_v: float
    limit_v: float
    at: datetime
    last_at: datetime  # the last minute of the same reading, which it ages from


_FINDINGS = TypeAdapter(list[_Excess])


def has_recent_readings(now: datetime) -> ColumnElement[bool]:
    """A filter on `Feeder`."""
    at_meters = exists().where(
        ReadingBlock.feeder_id == Feeder.id, ReadingBlock.reaches(Span(now - RECENT, LATEST))
    )
    at_transformer = exists().where(
        TransformerReading.feeder_id == Feeder.id, TransformerReading.end > now - RECENT
    )
    return Feeder.network_id.is_not(None) & (at_meters | at_transformer)


def look_at_voltages(
    session: Session, feeder: Feeder, since: datetime, findings: list[Json], now: datetime
) -> Look:
    """The findings are each voltmeter's worst reading.

    Older readings are gone through again only when one of those has aged out or been corrected.
    """
    end, before = interval_at(now, _RESOLUTION).end, _FINDINGS.validate_python(findings)
    unfinished_from = _first_ahead(session, feeder, end)
    all_parts = RECENT // _AT_ONCE
    parts = min(max(math.ceil((end - since) / _AT_ONCE), 1), all_parts)
    found = [*_excesses(session, feeder, end, range(parts))]
    kept = [e for e in before if e.last_at + RECENT > now and e.at < end - parts * _AT_ONCE]
    worst = _worst([*kept, *found])
    if any(each.name not in worst or worst[each.name] < each for each in before):
        worst = _worst([*found, *_excesses(session, feeder, end, range(parts, all_parts))])
    in_order = sorted(worst.values(), reverse=True)
    due_at = min((each.last_at + RECENT for each in in_order), default=LATEST)
    stored = to_jsonable_python([each._asdict() for each in in_order])
    if unfinished_from is None:
        return Look(stored, due_at)
    return Look(stored, min(due_at, max(unfinished_from, end)), unjudged_from=now)


def voltage_alert(findings: list[Json], now: datetime) -> tuple[Alert, datetime] | None:
    recent = [each for each in _FINDINGS.validate_python(findings) if each.last_at + RECENT > now]
    if not recent:
        return None
    first, *others = recent
    message = (
        f"{first.name} read {first.voltage_v:.1f} V at {rfc3339(first.at)}, beyond the limit of "
        f"{first.limit_v:.1f} V"
    )
    if others:
        names = some_of(each.name for each in others)
        message += f". Also beyond a limit in the last {RECENT_HOURS} hours: {names}"
    alert = Alert(code="voltage_beyond_limits", severity="warning", message=message, start=first.at)
    return alert, min(each.last_at for each in recent) + RECENT


def _worst(excesses: list[_Excess]) -> dict[str, _Excess]:
    """By voltmeter. A reading that the edge between two parts has cut is joined again."""
    worst: dict[str, _Excess] = {}
    for each in sorted(excesses):
        last = worst.get(each.name)
        if last and last.beyond_pu == each.beyond_pu and each.at <= last.last_at + _RESOLUTION:
            worst[each.name] = last._replace(last_at=max(last.last_at, each.last_at))
        else:
            worst[each.name] = each
    return worst


def _first_ahead(session: Session, feeder: Feeder, moment: datetime) -> datetime | None:
    """Of the readings that run past the moment, a time no later than the first one's start."""
    at_meters = select(func.min(ReadingBlock.start)).where(
        ReadingBlock.feeder_id == feeder.id, ReadingBlock.reaches(Span(moment, LATEST))
    )
    at_transformer = select(func.min(TransformerReading.start)).where(
        TransformerReading.feeder_id == feeder.id, TransformerReading.end > moment
    )
    both = select(at_meters.scalar_subquery(), at_transformer.scalar_subquery())
    return min(filter(None, session.execute(both).one()), default=None)


def _excesses(session: Session, feeder: Feeder, end: datetime, parts: range) -> Iterator[_Excess]:
    """Each voltmeter's highest and lowest in each part of the time, where they are beyond.

    Parts are counted back from `end`.
    """
    import numpy as np  # loaded only here, to keep it out of the API's start-up

    low_pu, high_pu = feeder.policy["v_min_pu"], feeder.policy["v_max_pu"]
    models = Models(session, feeder, end - RECENT)
    for span in _on_one_model(models, end, parts):
        upload = models.at(span.start)
        nominal_v = upload.settings.get("nominal_voltage_v")
        terminals = {
            name: Terminals(*stored).with_nominal(nominal_v)
            for name, stored in (upload.terminals or {}).items()
        }
        levels_v = sorted({each.phase_v for each in terminals.values()})
        meters = meter_history(session, feeder.id, span, _RESOLUTION)
        voltmeters = [
            (name, volts, _bases_v(terminals[name]))
            for name, volts in zip(meters.customer_ids, meters.voltage_v.T, strict=True)
            if name in terminals
        ]
        for (bus, phase), volts in transformer_history(
            session, feeder.id, span, _RESOLUTION
        ).items():
            multiples = _BETWEEN_PHASES[: 1 if phase else None]
            bases_v = [level_v * multiple for level_v in levels_v for multiple in multiples]
            # The limits don't hold at a level that has no customers.
            if any(abs(np.fmax.reduce(volts) / base_v - 1) < SAME_LEVEL for base_v in bases_v):
                voltmeters.append((f"bus {bus}", volts, bases_v))
        for name, volts, bases_v in voltmeters:
            if not len(rows := np.flatnonzero(volts > 0)):  # meters write 0 for no reading
                continue
            usual_v = np.median(volts[rows])
            base_v = min(bases_v, key=lambda each: abs(usual_v / each - 1))
            for sign, limit_pu in ((1, high_pu), (-1, low_pu)):
                row = rows[(sign * volts[rows]).argmax()]
                if (beyond_pu := sign * (volts[row] / base_v - limit_pu)) > 1e-9:
                    figures_v = round(float(volts[row]), 6), limit_pu * base_v
                    same = np.append(np.isclose(volts[row:], volts[row], rtol=1e-9), False)
                    times = meters.starts[row], meters.starts[row + same.argmin() - 1]
                    yield _Excess(round(float(beyond_pu), 9), name, *figures_v, *times)


def _on_one_model(models: Models, end: datetime, parts: range) -> Iterator[Span]:
    """The parts, cut at each planned switch."""
    switches = sorted(models.switches)
    for part in parts:
        since, until = end - (part + 1) * _AT_ONCE, end - part * _AT_ONCE
        inside = (each for each in switches if since < each < until)
        yield from starmap(Span, pairwise([since, *inside, until]))


def _bases_v(terminals: Terminals) -> list[float]:
    if terminals.ports == 1:
        return [terminals.nominal_v]
    return [terminals.phase_v * multiple for multiple in _BETWEEN_PHASES]
