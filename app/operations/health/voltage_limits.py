"""The alert about voltage readings beyond the limits. The scheduler keeps it, as for breaches."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import func, or_, select
from sqlalchemy.orm import Session

from app.intervals import Span, interval_at, rfc3339
from app.operations.inputs.given_curves import Terminals
from app.operations.inputs.meter_history import LAST_RECEIVED_AT, meter_history
from app.operations.inputs.networks import network_in_use
from app.operations.inputs.transformer_readings import transformer_history
from app.schemas.status import Alert
from app.store.database import insert_or_update
from app.store.forecasting import TransformerReading, VoltageAlert
from app.store.tables import Feeder
from solver_core.formats.report import SAME_LEVEL
from solver_core.notices import some_of

RECENT_HOURS = 48  # meter files come a day late
_SHORTEST_GAP, _LONGEST_GAP = timedelta(minutes=1), timedelta(minutes=10)
_RESOLUTION, _AT_ONCE = timedelta(minutes=1), timedelta(hours=8)
# What a voltmeter on several phases may read, against the phase voltage.
_BETWEEN_PHASES = (1.0, 3**0.5, 2.0)


class _Excess(NamedTuple):
    beyond_pu: float
    name: str
    voltage_v: float
    limit_v: float
    at: datetime


def feeders_to_watch(session: Session, now: datetime) -> Iterator[tuple[Feeder, str]]:
    """Those whose alert may have changed, the longest unjudged first, with what is to be judged."""
    since = now - timedelta(hours=RECENT_HOURS)
    at_transformer = (
        select(func.max(TransformerReading.end))
        .where(TransformerReading.feeder_id == Feeder.id)
        .scalar_subquery()
    )
    # No reading is received before it is taken, so one that is recent was received recently.
    is_recent = or_(since < LAST_RECEIVED_AT, at_transformer > since)
    for feeder, last, received_at, last_end in session.execute(
        select(Feeder, VoltageAlert, LAST_RECEIVED_AT, at_transformer)
        .outerjoin(VoltageAlert)
        .where(Feeder.network_id.is_not(None), is_recent | VoltageAlert.alert.is_not(None))
        .where(VoltageAlert.judged_at.is_(None) | (VoltageAlert.judged_at <= now - _SHORTEST_GAP))
        .order_by(VoltageAlert.judged_at.nulls_first())
    ):
        seen = f"{feeder.revision} {received_at} {last_end}"
        if last is None or last.seen != seen or last.judged_at <= now - _LONGEST_GAP:
            yield feeder, seen


def voltages_beyond_limits(session: Session, feeder: Feeder, now: datetime) -> Alert | None:
    worst: dict[str, _Excess] = {}
    for excess in sorted(_excesses(session, feeder, now)):
        worst[excess.name] = excess
    if not worst:
        return None
    first, *others = sorted(worst.values(), reverse=True)
    message = (
        f"{first.name} read {first.voltage_v:.1f} V at {rfc3339(first.at)}, beyond the limit of "
        f"{first.limit_v:.1f} V"
    )
    if others:
        names = some_of(each.name for each in others)
        message += f". Also beyond a limit in the last {RECENT_HOURS} hours: {names}"
    return Alert(code="voltage_beyond_limits", severity="warning", message=message, start=first.at)


def keep_voltage_alert(
    session: Session, feeder_id: str, seen: str, alert: Alert | None, now: datetime
) -> None:
    stored = alert and alert.model_dump(mode="json")
    row = {"feeder_id": feeder_id, "judged_at": now, "seen": seen, "alert": stored}
    insert_or_update(session, VoltageAlert, [row])


def _excesses(session: Session, feeder: Feeder, now: datetime) -> Iterator[_Excess]:
    """Each voltmeter's highest and lowest in each part of the time, where they are beyond."""
    import numpy as np  # loaded only here, to keep it out of the API's start-up

    upload = network_in_use(session, feeder)
    nominal_v = upload.settings.get("nominal_voltage_v")
    terminals = {
        name: Terminals(*stored).with_nominal(nominal_v)
        for name, stored in (upload.terminals or {}).items()
    }
    levels_v = sorted({each.phase_v for each in terminals.values()})
    low_pu, high_pu = feeder.policy["v_min_pu"], feeder.policy["v_max_pu"]
    end = interval_at(now, _RESOLUTION).end
    for part in range(timedelta(hours=RECENT_HOURS) // _AT_ONCE):
        span = Span(end - (part + 1) * _AT_ONCE, end - part * _AT_ONCE)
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
                    yield _Excess(
                        beyond_pu, name, volts[row], limit_pu * base_v, meters.starts[row]
                    )


def _bases_v(terminals: Terminals) -> list[float]:
    if terminals.ports == 1:
        return [terminals.nominal_v]
    return [terminals.phase_v * multiple for multiple in _BETWEEN_PHASES]
