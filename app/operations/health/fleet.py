"""Each feeder's coverage, offer and alerts."""

from collections.abc import Collection, Iterator
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span, interval_at, intervals_over, rfc3339
from app.operations.health.devices import device_alerts
from app.operations.health.outlook import Outlook, Outlooks
from app.operations.inputs.outdated import ALERTING_WARNINGS
from app.operations.inputs.safety_warnings import ERROR_IGNORED, unaccepted
from app.operations.inputs.sky import sky_alerts
from app.schemas.status import Alert, FeederHealth, Severity
from app.store.tables import Feeder

# These put the network outside the promise, which is urgent once their time has come.
_CRITICAL_IN_THEIR_TIME = (*ALERTING_WARNINGS, "fallback_not_reserved")


def fleet_health(
    session: Session, feeder_ids: Collection[str], now: datetime
) -> list[tuple[FeederHealth, datetime]]:
    """Each with the time until which it holds if nothing is written. `summaries` stores them."""
    feeders = session.scalars(select(Feeder).where(Feeder.id.in_(feeder_ids))).all()
    outlooks = Outlooks(session, feeders, now).by_feeder if feeders else {}
    of_devices = device_alerts(session, feeder_ids)
    return [
        (_health(each, outlooks[each.id], of_devices[each.id], now), outlooks[each.id].holds_until)
        for each in feeders
    ]


def _health(
    feeder: Feeder, outlook: Outlook, of_devices: list[Alert], now: datetime
) -> FeederHealth:
    is_covered = outlook.designed and outlook.designed[0].start <= now
    covered_until = outlook.designed[0].end if is_covered else None
    alerts = list(_standing_alerts(feeder, outlook, covered_until)) + of_devices
    if feeder.network_id is not None:
        alerts += _interval_alerts(feeder, outlook, now)
    alerts.sort(key=lambda alert: alert.severity != "critical")
    return FeederHealth(
        id=feeder.id,
        name=feeder.name,
        timezone=feeder.timezone,
        tags=feeder.tags or [],
        network_status=outlook.network_status,
        severity=alerts[0].severity if alerts else "ok",
        covered_until=covered_until,
        coverage_s=((covered_until or now) - now).total_seconds(),
        horizon_s=feeder.horizon.total_seconds(),
        export_kw=round(outlook.export_kw, 3),
        import_kw=round(outlook.import_kw, 3),
        one_sky=outlook.one_sky,
        alerts=alerts,
    )


def _standing_alerts(
    feeder: Feeder, outlook: Outlook, covered_until: datetime | None
) -> Iterator[Alert]:
    if outlook.import_error:
        yield Alert(code="import_failed", severity="warning", message=outlook.import_error)
    ignores_error = outlook.states_forecast_error and feeder.policy["gamma"] == 0
    for warning in unaccepted(feeder, outlook.import_warnings + [ERROR_IGNORED] * ignores_error):
        yield Alert(**dict(warning), severity="warning", can_be_accepted=True)
    if feeder.network_id is None:
        message = "the feeder has no network to design with"
        yield Alert(code="no_network", severity="warning", message=message)
    elif covered_until is None:
        message = "the present interval has no design, so customers are on their fallbacks"
        yield Alert(code="in_fallback", severity="critical", message=message)
    yield from outlook.alerts
    yield from sky_alerts(feeder)
    if outlook.overrides:
        reasons = "; ".join(sorted({override.reason for override in outlook.overrides}))
        yield Alert(code="overridden", severity="warning", message=f"an override holds: {reasons}")


def _interval_alerts(feeder: Feeder, outlook: Outlook, now: datetime) -> Iterator[Alert]:
    """One alert for each kind of trouble, with its first interval and how many have it."""
    troubles = outlook.troubles
    for gap in _unforecast(feeder, outlook, now):
        for start, _ in intervals_over(gap, feeder.interval):
            troubles["missing_forecast"][start] = "there is no forecast"
    for code, messages in sorted(troubles.items()):
        first, others = min(messages), len(messages) - 1
        when = rfc3339(first) + (f" and {others} more" if others else "")
        at_risk = code == "outdated_design" or (code in _CRITICAL_IN_THEIR_TIME and first <= now)
        severity: Severity = "critical" if at_risk else "warning"
        yield Alert(
            code=code,
            severity=severity,
            message=f"{when}: {messages[first]}",
            start=first,
            intervals=len(messages),
        )


def _unforecast(feeder: Feeder, outlook: Outlook, now: datetime) -> Iterator[Span]:
    # The horizon's last interval is still coming into view, so its forecast isn't late yet.
    reached, end = (interval_at(at, feeder.interval).start for at in (now, now + feeder.horizon))
    for span in [*outlook.forecast, Span(end, end)]:
        if reached < min(span.start, end):
            yield Span(reached, min(span.start, end))
        reached = max(reached, span.end)
