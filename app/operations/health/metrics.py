"""Metrics for Prometheus. They are read from the database, so any API process gives the same."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.exposition import generate_latest
from prometheus_client.registry import Collector
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.operations.access import Principal
from app.operations.health.keys import next_expiry
from app.operations.health.processes import clock_offsets_s, live_processes
from app.operations.health.status import queue_state
from app.operations.health.summaries import Fleet, health_at
from app.schemas.runs import RunStatus
from app.store.health import FeederSummary
from app.store.tables import Design

_RECENT = timedelta(minutes=15)


def metrics_text(session: Session, principal: Principal, fleet: Fleet, now: datetime) -> bytes:
    of_feeders = "".join(_of_feeders(session, fleet, now))
    return generate_latest(_ServiceMetrics(session, principal, now)) + of_feeders.encode()


class _ServiceMetrics(Collector):
    def __init__(self, session: Session, principal: Principal, now: datetime) -> None:
        self._session, self._principal, self._now = session, principal, now

    def collect(self) -> Iterator[Metric]:
        yield from self._processes()
        yield from self._designs()
        if expiry := next_expiry(self._session, self._principal, self._now):
            meaning = "How long until the next key that has not been replaced expires"
            left_s = (expiry - self._now).total_seconds()
            yield GaugeMetricFamily("leeway_next_key_expiry_seconds", meaning, left_s)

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
        found = self._session.scalars(select(design_s).where(recent, Design.summary.is_not(None)))
        times_s = sorted(each for each in found if each is not None)
        shares = {"median": 0.5, "p95": 0.95, "max": 1.0} if times_s else {}
        ranked = {name: times_s[round(at * (len(times_s) - 1))] for name, at in shares.items()}
        yield _gauge("design_seconds", "Time in the solver, over the last 15 min", "of", ranked)


def _of_feeders(session: Session, fleet: Fleet, now: datetime) -> Iterator[str]:
    """Written out here, as the library is slow over a fleet's many lines."""
    stored = session.scalars(select(FeederSummary.health).where(fleet.stored))
    feeders = [*(health_at(each, now) for each in stored), *fleet.unstored]
    label = {f.id: f.id.replace("\\", r"\\").replace('"', r"\"") for f in feeders}
    intervals = {(f.id, alert.code): alert.intervals or 1 for f in feeders for alert in f.alerts}
    coverage = {f.id: f.coverage_s for f in feeders if (f.id, "no_network") not in intervals}
    yield _heading("coverage_seconds", "How far ahead designs run unbroken")
    for feeder, coverage_s in coverage.items():
        yield f'leeway_coverage_seconds{{feeder="{label[feeder]}"}} {coverage_s}\n'
    for name, code, meaning in (
        ("in_fallback", "in_fallback", "1 while the present interval has no design"),
        ("stressed_intervals", "stressed", "Intervals whose fixed load alone breaks a limit"),
        ("breached_intervals", "breaches", "Intervals of the last 2 hours with a breach"),
    ):
        yield _heading(name, meaning)
        for feeder in coverage:
            count = intervals.get((feeder, code), 0)
            yield f'leeway_{name}{{feeder="{label[feeder]}"}} {count}.0\n'
    yield _heading("feeder_alert", "1 for each alert that /v1/status shows")
    alerts = ((f.id, alert.code, alert.severity) for f in feeders for alert in f.alerts)
    for feeder, code, level in dict.fromkeys(alerts):
        yield f'leeway_feeder_alert{{code="{code}",feeder="{label[feeder]}",level="{level}"}} 1.0\n'


def _heading(name: str, meaning: str) -> str:
    return f"# HELP leeway_{name} {meaning}\n# TYPE leeway_{name} gauge\n"


def _gauge(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"leeway_{name}", meaning, labels=[label])
    for labelled, value in values.items():
        family.add_metric([labelled], value)
    return family
