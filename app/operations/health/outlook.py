"""What lies ahead of every feeder, in a few statements that return only the exceptions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, cast

from sqlalchemy import ColumnElement, case, exists, func, or_, select, true, union_all
from sqlalchemy.orm import Session, aliased

from app.intervals import LATEST, LONGEST_INTERVAL, Span, interval_at
from app.operations.envelopes.caps import capped_totals_kw, holds_in
from app.operations.inputs.outdated import FORECAST_ERROR_IGNORED
from app.operations.inputs.safety_warnings import import_warnings
from app.operations.publications import IS_ON_SKY, IS_SERVED, SERVED_ENVELOPE, limits_kw
from app.schemas.runs import PublicationState, RunStatus
from app.store.forecasting import Learning, VoltageAlert
from app.store.tables import (
    BreachAlert,
    CustomerSet,
    Design,
    Feeder,
    Forecast,
    Json,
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
    kept_alerts: list[Json] = field(default_factory=list)  # what was last found in its readings
    # By an alert's code, the message for each interval that has it.
    troubles: dict[str, dict[datetime, str]] = field(default_factory=lambda: defaultdict(dict))


class Outlooks:
    """Reads them for all the feeders given, which must be the whole fleet or a single one."""

    def __init__(self, session: Session, feeders: Sequence[Feeder], now: datetime) -> None:
        self._session, self._now = session, now
        self._only = feeders[0].id if len(feeders) == 1 else None
        self.by_feeder: dict[str, Outlook] = defaultdict(Outlook)
        for feeder_id, span in self._unbroken_spans(Publication, LATEST, IS_SERVED):
            self.by_feeder[feeder_id].designed.append(span)
        furthest = now + max(feeder.horizon for feeder in feeders)
        for feeder_id, span in self._unbroken_spans(Forecast, furthest):
            self.by_feeder[feeder_id].forecast.append(span)
        self._read_uploads()
        self._read_networks_in_use()
        self._read_failures()
        self._read_warnings()
        self._read_outdated()
        self._read_kept_alerts()
        self._read_offers(feeders)

    def _in_scope(self, feeder_id: Any) -> ColumnElement[bool]:
        return true() if self._only is None else cast(ColumnElement[bool], feeder_id == self._only)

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
            .where(self._in_scope(table.feeder_id), table.end > self._now)
            .where(table.end < until + LONGEST_INTERVAL, *only)
            .subquery()
        )
        edges = select(rows).where(or_(rows.c.opens, rows.c.closes))
        opened = self._now
        for feeder_id, start, end, opens, closes in self._session.execute(
            edges.order_by(rows.c.feeder_id, rows.c.start)
        ):
            opened = start if opens else opened
            if closes:
                yield feeder_id, Span(opened, end)

    def _read_uploads(self) -> None:
        latest = (
            select(func.max(NetworkUpload.id))
            .where(self._in_scope(NetworkUpload.feeder_id))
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
            select(Design.feeder_id, Design.start, Design.error)
            .join(Run)
            .where(self._in_scope(Design.feeder_id), Design.status == RunStatus.FAILED)
            .where(Design.end > self._now, Run.publish, ~mended)
            .order_by(Design.id)
        )
        latest = {(feeder_id, start): error for feeder_id, start, error in failures if error}
        for (feeder_id, start), error in latest.items():
            code = "missing_forecast" if error["code"] == "missing_forecast" else "design_failed"
            self.by_feeder[feeder_id].troubles[code][start] = error["message"]

    def _read_warnings(self) -> None:
        for feeder_id, start, alerts, unreserved in self._session.execute(
            select(Publication.feeder_id, Publication.start, Publication.alerts)
            .add_columns(Publication.unreserved)
            .where(self._in_scope(Publication.feeder_id), Publication.end > self._now, IS_SERVED)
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
        for feeder_id, start, withdrawn_because in self._session.execute(
            select(Publication.feeder_id, Publication.start, Design.withdrawn_because)
            .join(Design)
            .where(self._in_scope(Publication.feeder_id), Publication.end > self._now)
            .where(~IS_SERVED | (Publication.final_at <= self._now))
            .where(~IS_SERVED | missed_a_change)
        ):
            troubles = self.by_feeder[feeder_id].troubles
            if withdrawn_because:
                troubles["outdated_design"][start] = f"fallbacks are served, as {withdrawn_because}"
            else:
                troubles["stale_inputs"][start] = (
                    "its inputs changed before the gate, but it became final with the older ones"
                )

    def _read_kept_alerts(self) -> None:
        columns: list[tuple[Any, Any]] = [
            (BreachAlert.feeder_id, BreachAlert.alert),
            (VoltageAlert.feeder_id, VoltageAlert.alert),
            (Learning.feeder_id, Learning.alerts),
        ]
        each_kind = (
            select(owner, kept).where(self._in_scope(owner), kept.is_not(None))
            for owner, kept in columns
        )
        for feeder_id, kept in self._session.execute(union_all(*each_kind)):
            self.by_feeder[feeder_id].kept_alerts += kept if isinstance(kept, list) else [kept]

    def _read_offers(self, feeders: Sequence[Feeder]) -> None:
        now = self._now
        present = (
            self._in_scope(Publication.feeder_id),
            Publication.end > now,
            Publication.end <= now + LONGEST_INTERVAL,
            Publication.start <= now,
            IS_SERVED,
        )
        intervals = {feeder.id: interval_at(now, feeder.interval) for feeder in feeders}
        for override in self._session.scalars(
            select(Override).where(
                self._in_scope(Override.feeder_id), Override.end > now - LONGEST_INTERVAL
            )
        ):
            if (interval := intervals.get(override.feeder_id)) and holds_in(override, interval):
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
