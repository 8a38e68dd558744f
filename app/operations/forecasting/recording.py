"""Storing what a refresh found, and changing only the forecasts that it changes enough."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span, rfc3339
from app.operations.forecasting.due import QUIET
from app.operations.forecasting.messages import LoadOutlook, Refreshed, Setup
from app.operations.inputs.changes import note_change_at, note_doubts
from app.operations.inputs.forecasts import forecast_to_fill, forecasts_at
from app.operations.inputs.outdated import check_withdrawn
from app.operations.inputs.refreshes import learning_of, queue_refresh
from app.operations.publications import may_be_replaced, overlapping
from app.schemas.forecasts import AutomaticLoads, load_figures
from app.schemas.sky import Doubts
from app.schemas.status import Alert
from app.store.tables import Feeder, Forecast, Publication
from solver_core.formats.result import Notice
from solver_core.notices import NAMES_SHOWN, some_of

STALE_AFTER = timedelta(days=3)  # meter files are a day or two behind at best
# A smaller change is not worth a new design.
SAME_LOAD_KW = 0.02
SOURCE_SLACK_PU = 0.0005  # a band is stored this much wider, and stays while it holds the new one
NEEDLESS_BAND_PU = 0.002  # unless it is this much wider than it need be
_TIME_TO_DESIGN = timedelta(minutes=1)
_QUIET_WITHOUT_VOLTAGES = timedelta(hours=1)


def setup_of(feeder: Feeder) -> Setup:
    return Setup(
        feeder.network_id,
        feeder.timezone,
        feeder.interval,
        feeder.forecasts_itself,
        feeder.forecast_risk,
    )


def complete_refresh(session: Session, feeder: Feeder, found: Refreshed, now: datetime) -> None:
    """The feeder must be locked, and the job removed."""
    if found.context.setup != setup_of(feeder):
        queue_refresh(session, feeder, now)
        return
    learning = learning_of(session, feeder, now)
    learning.source = found.estimates.model_dump(mode="json") if found.estimates else None
    learning.mismatches = [each.model_dump() for each in found.mismatches]
    if found.new_history:
        learning.history_digest, learning.history = found.new_history
    note_doubts(
        session, feeder, Doubts.of(feeder.sky_doubts).model_copy(update={"review": found.sky}), now
    )
    rows = _store_forecasts(session, feeder, found, learning.history_digest, now)
    alerts = [each.model_dump(mode="json") for each in _alerts(found, rows, now)]
    learning.alerts = alerts or None
    if feeder.forecasts_itself and not (found.loads or found.context.last_read):
        learning.quiet_until = now  # its first readings are awaited
    elif not (feeder.forecasts_itself or found.estimates or found.mismatches):
        learning.quiet_until = now + _QUIET_WITHOUT_VOLTAGES


def fail_refresh(session: Session, feeder: Feeder, error: Notice, now: datetime) -> None:
    """What was forecast before stays, and it is tried again."""
    learning = learning_of(session, feeder, now)
    learning.due_at = min(learning.due_at, now + QUIET)
    message = f"nothing could be learnt from the latest readings: {error.message}"
    failed = Alert(code="refresh_failed", severity="warning", message=message)
    others = [each for each in learning.alerts or () if each["code"] != failed.code]
    learning.alerts = [*others, failed.model_dump(mode="json")]


def _store_forecasts(
    session: Session, feeder: Feeder, found: Refreshed, digest: str | None, now: datetime
) -> dict[datetime, Forecast]:
    starts = [start for start in found.context.starts if start + feeder.interval > now]
    if not starts:
        return {}
    rows = forecasts_at(session, feeder, starts)
    published = select(Publication).where(
        overlapping(feeder.id, Span(now, LATEST), withdrawn_too=True)
    )
    final = {
        each.start
        for each in session.scalars(published)
        if not may_be_replaced(each, now + _TIME_TO_DESIGN)
    }
    changed, redesigned = set(), set()
    for start in starts:
        if start not in rows and start not in found.loads and start not in found.source:
            continue
        row = forecast_to_fill(session, feeder, rows, start, now)
        outlooks = dict(zip(found.context.customer_ids, found.loads.get(start, ()), strict=False))
        if start in final:  # its design stands, but a check may need a new customer's load
            outlooks = {name: each for name, each in outlooks.items() if name not in row.loads}
        elif _lay_source(row, found.source.get(start)):
            changed.add(start)
            if row.source_pu is None:
                redesigned.add(start)
        if digest and _lay_loads(row, outlooks, digest, found.history_until):
            changed.add(start)
            redesigned.add(start)
        if start in changed:
            row.posted_at = now
    if redesigned:
        note_change_at(session, feeder, now, redesigned)
        check_withdrawn(session, feeder, redesigned, now)
    return rows


def _lay_loads(
    row: Forecast, outlooks: Mapping[str, LoadOutlook], digest: str, until: datetime | None
) -> bool:
    """Under the posted ones. Says whether anything changed."""
    before = AutomaticLoads.of(row.automatic).customers
    ours = {
        name: each for name, each in outlooks.items() if name in before or name not in row.loads
    }
    if all(
        name in before
        and before[name][0] == each.origin
        and abs(row.loads[name]["load_kw"] - each.load_kw) <= SAME_LOAD_KW
        for name, each in ours.items()
    ):
        return False
    row.loads = row.loads | {
        name: {
            field: round(figure, 3)
            for field, figure in load_figures(each.load_kw, None, 0, 0).items()
        }
        for name, each in ours.items()
    }
    ranges = {name: (each.origin, each.low_kw, each.high_kw) for name, each in ours.items()}
    automatic = AutomaticLoads(history=digest, history_until=until, customers=before | ranges)
    row.automatic = automatic.model_dump(mode="json")
    return True


def _lay_source(row: Forecast, forecast: tuple[float, float] | None) -> bool:
    before = row.learnt_source_pu, row.learnt_source_error_pu
    if forecast and before[0] is not None and before[1] is not None:
        holds_it = abs(forecast[0] - before[0]) + forecast[1] <= before[1]
        if holds_it and before[1] - forecast[1] < NEEDLESS_BAND_PU:
            return False
    after = (forecast[0], round(forecast[1] + SOURCE_SLACK_PU, 5)) if forecast else (None, None)
    row.learnt_source_pu, row.learnt_source_error_pu = after
    return after != before


def _alerts(found: Refreshed, rows: Mapping[datetime, Forecast], now: datetime) -> Iterator[Alert]:
    def warning(code: str, message: str) -> Alert:
        return Alert(code=code, severity="warning", message=message)

    if found.mismatches:
        shown, more = found.mismatches[:NAMES_SHOWN], len(found.mismatches) - NAMES_SHOWN
        listed = "; ".join(each.message for each in shown) + f"; and {more} more" * (more > 0)
        yield warning(
            "voltage_mismatch", f"voltages persistently disagree with the model: {listed}"
        )
    context = found.context
    if not context.setup.is_automatic:
        return
    if found.source and found.estimates and now - found.estimates.end > STALE_AFTER:
        ended = rfc3339(found.estimates.end)
        yield warning("stale_voltage", f"the source is forecast from voltages that end at {ended}")
    if found.history_until is None:
        due = [start for start in context.starts if start < now + timedelta(hours=1)]
        if any(at not in rows or {*context.customer_ids} - rows[at].loads.keys() for at in due):
            message = (
                "there are no readings from before today to forecast from: upload a meter file"
            )
            yield warning("no_history", message)
        return
    ours = {name for row in rows.values() for name in AutomaticLoads.of(row.automatic).customers}
    stale = [n for n, end in context.last_read.items() if n in ours and now - end > STALE_AFTER]
    if ours and now - found.history_until > STALE_AFTER:
        ended = rfc3339(found.history_until)
        yield warning("stale_history", f"loads are forecast from readings that end at {ended}")
    elif stale:
        message = (
            f"there has been no reading for over {STALE_AFTER.days} days from {some_of(stale)}"
        )
        yield warning("stale_history", message)
