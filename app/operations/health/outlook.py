"""What lies ahead of some feeders, in a few statements that return only the exceptions.

What comes of it is stored. So every table that is read here needs a line in `store.triggers`, and
whatever depends on the time must tell `Outlook.changes_at`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, case, exists, func, or_, select
from sqlalchemy.orm import Session, aliased

from app.intervals import LATEST, LONGEST_INTERVAL, Span, interval_at
from app.operations.envelopes.caps import capped_totals_kw, holds_in
from app.operations.health.watches import alert_of
from app.operations.inputs.outdated import FORECAST_ERROR_IGNORED
from app.operations.inputs.plan_warnings import plan_warnings, unusable_plans
from app.operations.inputs.safety_warnings import import_warnings
from app.operations.inputs.switching import IS_PLAN
from app.operations.publications import IS_ON_SKY, IS_SERVED, SERVED_ENVELOPE, limits_kw
from app.schemas.runs import PublicationState, RunStatus
from app.schemas.status import Alert
from app.store.batches import among
from app.store.forecasting import Learning
from app.store.health import Watch
from app.store.tables import (
    CustomerSet,
    Design,
    Feeder,
    Forecast,
    NetworkUpload,
    Override,
    Publication,
    Run,
)
from solver_core.formats.result import Notice
from solver_core.notices import some_of


@dataclass
class Outlook:
    """One feeder, from the present interval on. Spans are unbroken, and in order."""

    holds_until: datetime  # unless something is written meanwhile
    network_status: str = "none"
    import_error: str | None = None
    import_warnings: list[Notice] = field(default_factory=list)  # those that bear on safety
    states_forecast_error: bool = False  # which its designs ignore
    designed: list[Span] = field(default_factory=list)
    forecast: list[Span] = field(default_factory=list)
    export_kw: float = 0.0
    import_kw: float = 0.0
    one_sky: bool = False
    overrides: list[Override] = field(default_factory=list)  # those that hold now
    alerts: list[Alert] = field(default_factory=list)  # those that are shown as they are
    # By an alert's code, the message for each interval that has it.
    troubles: dict[str, dict[datetime, str]] = field(default_factory=lambda: defaultdict(dict))

    def changes_at(self, moment: datetime) -> None:
        """Say that it may be different from then on. The moment must be in the future."""
        self.holds_until = min(self.holds_until, moment)


class Outlooks:
    """Reads them for up to a few hundred feeders."""

    def __init__(self, session: Session, feeders: Sequence[Feeder], now: datetime) -> None:
        self._session, self._now = session, now
        self.by_feeder = {each.id: Outlook(interval_at(now, each.interval).end) for each in feeders}
        for feeder_id, span in self._unbroken_spans(Publication, LATEST, IS_SERVED):
            self.by_feeder[feeder_id].designed.append(span)
        furthest = now + max(feeder.horizon for feeder in feeders)
        for feeder_id, span in self._unbroken_spans(Forecast, furthest):
            self.by_feeder[feeder_id].forecast.append(span)
        self._read_uploads()
        self._read_networks_in_use()
        self._read_plans(feeders)
        self._read_failures()
        self._read_warnings()
        self._read_outdated()
        self._read_kept_alerts()
        self._read_offers(feeders)

    def _in_scope(self, feeder_id: Any) -> ColumnElement[bool]:
        return among(self._session, feeder_id, self.by_feeder)

    def _is_ahead(self, table: type[Publication | Forecast | Design]) -> ColumnElement[bool]:
        """The bound on `start` keeps history out of the index scan."""
        is_recent = table.start > self._now - LONGEST_INTERVAL
        return self._in_scope(table.feeder_id) & is_recent & (table.end > self._now)

    def _unbroken_spans(
        self, table: type[Publication] | type[Forecast], until: datetime, *only: ColumnElement[bool]
    ) -> Iterator[tuple[str, Span]]:
        window: dict[str, Any] = {"partition_by": table.feeder_id, "order_by": table.start}
        rows = (
            select(
                table.feeder_id,
                table.start,
                table.end,
                func.lag(table.end).over(**window).is_distinct_from(table.start).label("opens"),
                func.lead(table.start).over(**window).is_distinct_from(table.end).label("closes"),
            )
            .where(self._is_ahead(table), table.end < until + LONGEST_INTERVAL, *only)
            .subquery()
        )
        edges = select(rows).where(or_(rows.c.opens, rows.c.closes))
        opened = self._now
        for feeder_id, start, end, opens, closes in self._session.execute(
            edges.order_by(rows.c.feeder_id, rows.c.start)
        ):
            # After a change of schedule, these need not be the edges of the feeder's intervals.
            self.by_feeder[feeder_id].changes_at(start if start > self._now else end)
            opened = start if opens else opened
            if closes:
                yield feeder_id, Span(opened, end)

    def _read_uploads(self) -> None:
        latest = (
            select(func.max(NetworkUpload.id))
            .where(self._in_scope(NetworkUpload.feeder_id), ~IS_PLAN)
            .group_by(NetworkUpload.feeder_id)
        )
        report = case((NetworkUpload.status == "failed", NetworkUpload.report))
        for feeder_id, status, failure in self._session.execute(
            select(NetworkUpload.feeder_id, NetworkUpload.status, report).where(
                NetworkUpload.id.in_(latest)
            )
        ):
            outlook = self.by_feeder[feeder_id]
            outlook.network_status = status
            if failure:
                error = failure["errors"][0]["message"]
                outlook.import_error = f"the latest upload can't be used: {error}"

    def _read_networks_in_use(self) -> None:
        for feeder_id, report, settings in self._session.execute(
            select(Feeder.id, NetworkUpload.report, NetworkUpload.settings)
            .join(NetworkUpload, NetworkUpload.id == Feeder.network_id)
            .where(self._in_scope(Feeder.id))
        ):
            assert report is not None
            outlook = self.by_feeder[feeder_id]
            outlook.import_warnings = import_warnings(report, settings)
            if report["errors"] and not outlook.import_error:
                outlook.import_error = (
                    "the model could not be read again after the upgrade, so it lacks the newer "
                    f"limits until it is uploaded again: {report['errors'][0]['message']}"
                )

    def _read_plans(self, feeders: Sequence[Feeder]) -> None:
        """What these say changes only with the interval."""
        for feeder in (each for each in feeders if each.plans_until):
            outlook = self.by_feeder[feeder.id]
            outlook.alerts += unusable_plans(self._session, feeder, self._now)
            outlook.import_warnings += plan_warnings(self._session, feeder, self._now)

    def _read_failures(self) -> None:
        """Those that no later design has mended."""
        later = aliased(Design)
        mended = exists().where(
            later.feeder_id == Design.feeder_id,
            later.start == Design.start,
            later.id > Design.id,
            later.publication != PublicationState.WHAT_IF,
        )
        failures = self._session.execute(
            select(Design.feeder_id, Design.start, Design.end, Design.error)
            .join(Run)
            .where(self._is_ahead(Design), Design.status == RunStatus.FAILED, Run.publish, ~mended)
            .order_by(Design.id)
        )
        latest = {}
        for feeder_id, start, end, error in failures:
            self.by_feeder[feeder_id].changes_at(end)
            if error:
                latest[feeder_id, start] = error
        for (feeder_id, start), error in latest.items():
            code = "missing_forecast" if error["code"] == "missing_forecast" else "design_failed"
            self.by_feeder[feeder_id].troubles[code][start] = error["message"]

    def _read_warnings(self) -> None:
        for feeder_id, start, alerts, unreserved in self._session.execute(
            select(Publication.feeder_id, Publication.start, Publication.alerts)
            .add_columns(Publication.unreserved)
            .where(self._is_ahead(Publication), IS_SERVED)
            .where(Publication.alerts.is_not(None) | Publication.unreserved.is_not(None))
        ):
            outlook = self.by_feeder[feeder_id]
            for alert in alerts or ():
                if alert["code"] == FORECAST_ERROR_IGNORED:
                    outlook.states_forecast_error = True
                else:
                    outlook.troubles[alert["code"]][start] = alert["message"]
            if unreserved:
                outlook.troubles["fallback_not_reserved"][start] = (
                    f"the design has no room for the present fallbacks of {some_of(unreserved)}"
                )

    def _read_outdated(self) -> None:
        """Designs that are withdrawn, and those that went final on older inputs than there were."""
        changed_at = Design.inputs_changed_at
        missed_a_change = (changed_at < Publication.final_at) | (
            changed_at < Publication.published_at
        )
        for feeder_id, start, end, final_at, is_served, withdrawn_because in self._session.execute(
            select(Publication.feeder_id, Publication.start, Publication.end, Publication.final_at)
            .add_columns(IS_SERVED, Design.withdrawn_because)
            .join(Design)
            .where(self._is_ahead(Publication), ~IS_SERVED | missed_a_change)
            # Later gates close after the present interval, when it is all read again.
            .where(~IS_SERVED | (Publication.final_at <= self._now + LONGEST_INTERVAL))
        ):
            outlook = self.by_feeder[feeder_id]
            outlook.changes_at(end)
            if is_served and final_at > self._now:
                outlook.changes_at(final_at)
            elif withdrawn_because:
                message = f"fallbacks are served, as {withdrawn_because}"
                outlook.troubles["outdated_design"][start] = message
            else:
                outlook.troubles["stale_inputs"][start] = (
                    "its inputs changed before the gate, but it became final with the older ones"
                )

    def _read_kept_alerts(self) -> None:
        """What workers last found in the readings."""
        for feeder_id, subject, findings in self._session.execute(
            select(Watch.feeder_id, Watch.subject, Watch.findings)
            .where(self._in_scope(Watch.feeder_id), Watch.findings.is_not(None))
            .order_by(Watch.subject)
        ):
            if standing := alert_of(subject, findings or [], self._now):
                self.by_feeder[feeder_id].alerts.append(standing[0])
                self.by_feeder[feeder_id].changes_at(standing[1])
        for feeder_id, alerts in self._session.execute(
            select(Learning.feeder_id, Learning.alerts).where(
                self._in_scope(Learning.feeder_id), Learning.alerts.is_not(None)
            )
        ):
            self.by_feeder[feeder_id].alerts += map(Alert.model_validate, alerts or ())

    def _read_offers(self, feeders: Sequence[Feeder]) -> None:
        now = self._now
        present = (self._is_ahead(Publication), Publication.start <= now, IS_SERVED)
        intervals = {feeder.id: interval_at(now, feeder.interval) for feeder in feeders}
        for override in self._session.scalars(
            select(Override).where(
                self._in_scope(Override.feeder_id), Override.end > now - LONGEST_INTERVAL
            )
        ):
            if holds_in(override, intervals[override.feeder_id]):
                self.by_feeder[override.feeder_id].overrides.append(override)
        capped = {name for name, outlook in self.by_feeder.items() if outlook.overrides}
        for feeder_id, export_kw, import_kw, has_plain_limits, one_sky in self._session.execute(
            select(Publication.feeder_id, Publication.export_kw, Publication.import_kw)
            .add_columns(Publication.has_plain_limits, IS_ON_SKY)
            .where(*present)
        ):
            outlook = self.by_feeder[feeder_id]
            outlook.export_kw, outlook.import_kw, outlook.one_sky = export_kw, import_kw, one_sky
            if has_plain_limits and not one_sky:
                capped.add(feeder_id)
        rows_by_feeder = defaultdict(list)
        for feeder_id, *row in self._session.execute(
            select(Publication.feeder_id, CustomerSet.customer_id, *limits_kw(SERVED_ENVELOPE))
            .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
            .where(*present, Publication.feeder_id.in_(capped))
        ):
            rows_by_feeder[feeder_id].append(row)
        for feeder_id, rows in rows_by_feeder.items():
            outlook = self.by_feeder[feeder_id]
            outlook.export_kw, outlook.import_kw = capped_totals_kw(
                rows, outlook.overrides, intervals[feeder_id]
            )
