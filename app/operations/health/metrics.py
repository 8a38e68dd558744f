"""Metrics for Prometheus. They are read from the database, so any API process gives the same."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.operations.health.fleet import fleet_health
from app.operations.health.processes import clock_offsets_s, live_processes
from app.operations.health.status import queue_state
from app.schemas.runs import RunStatus
from app.store.tables import Design

_RECENT = timedelta(minutes=15)


class ServiceMetrics(Collector):
    def __init__(self, session: Session, now: datetime) -> None:
        self._session, self._now = session, now

    def collect(self) -> Iterator[Metric]:
        yield from self._processes()
        yield from self._designs()
        yield from self._feeders()

    def _processes(self) -> Iterator[Metric]:
        queue = queue_state(self._session, self._now)
        jobs = {"queued": queue.queued, "running": queue.running}
        yield _gauge("jobs", "Imports and designs that are unfinished", "state", jobs)
        yield GaugeMetricFamily(
            "leeway_queue_age_seconds",
            "How long the oldest waiting job has waited",
            queue.oldest_queued_s or 0,
        )
        alive = {
            "worker": len(live_processes(self._session, "worker", self._now)),
            "scheduler": len(live_processes(self._session, "scheduler", self._now)),
        }
        yield _gauge("processes", "Processes that were heard from lately", "kind", alive)
        offsets_s = clock_offsets_s(self._session, self._now)
        yield GaugeMetricFamily(
            "leeway_clock_offset_seconds",
            "How far the worst host's clock is from the database's",
            max(map(abs, offsets_s.values()), default=0),
        )

    def _designs(self) -> Iterator[Metric]:
        recent = Design.finished_at > self._now - _RECENT
        ended = dict.fromkeys((RunStatus.SUCCEEDED, RunStatus.FAILED, RunStatus.CANCELLED), 0)
        for status, count in self._session.execute(
            select(Design.status, func.count()).where(recent).group_by(Design.status)
        ):
            ended[RunStatus(status)] = count
        counts = {status.value: count for status, count in ended.items()}
        yield _gauge("recent_designs", "Designs that ended in the last 15 min", "status", counts)
        design_s = Design.summary["design_s"].as_float()
        times_s = sorted(self._session.scalars(select(design_s).where(recent, design_s >= 0)))
        shares = {"median": 0.5, "p95": 0.95, "max": 1.0} if times_s else {}
        ranked = {name: times_s[round(at * (len(times_s) - 1))] for name, at in shares.items()}
        yield _gauge("design_seconds", "Time in the solver, over the last 15 min", "of", ranked)

    def _feeders(self) -> Iterator[Metric]:
        fleet = fleet_health(self._session, self._now)
        intervals = {(f.id, alert.code): alert.intervals or 1 for f in fleet for alert in f.alerts}
        coverage = {f.id: f.coverage_s for f in fleet if (f.id, "no_network") not in intervals}
        yield _gauge("coverage_seconds", "How far ahead designs run unbroken", "feeder", coverage)
        for name, code, meaning in (
            ("in_fallback", "in_fallback", "1 while the present interval has no design"),
            ("stressed_intervals", "stressed", "Intervals whose fixed load alone breaks a limit"),
            ("breached_intervals", "breaches", "Intervals of the last 2 hours with a breach"),
        ):
            values = {feeder: intervals.get((feeder, code), 0) for feeder in coverage}
            yield _gauge(name, meaning, "feeder", values)
        alerts = GaugeMetricFamily(
            "leeway_feeder_alert",
            "1 for each alert that /v1/status shows",
            labels=["feeder", "code", "level"],
        )
        for feeder in fleet:
            for code, severity in dict.fromkeys(
                (each.code, each.severity) for each in feeder.alerts
            ):
                alerts.add_metric([feeder.id, code, severity], 1)
        yield alerts


def _gauge(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"leeway_{name}", meaning, labels=[label])
    for labelled, value in values.items():
        family.add_metric([labelled], value)
    return family
