"""What designs cost: a day's run and its storage, the scheduler's round, and a fleet's refresh."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from app.intervals import Span
from benchmarks.fleet import streets
from benchmarks.fleet.figures import Figures
from benchmarks.fleet.releases import BASE, FIRST_SCHEMA, Release, Usage
from benchmarks.fleet.streets import CUSTOMERS, DESIGNS, INPUTS, SETS, WITHOUT_FILES, copy_streets
from benchmarks.installation import HALF_HOUR
from solver_core.notices import count_of
from tests.support.servers import wait_for

_DIFFERENT_STREETS = 11  # more than two solvers keep at hand
_TIME_TO_THE_GATE = timedelta(minutes=5)  # as between five-minute intervals
_TABLE_BYTES = "SELECT relname, pg_total_relation_size(relid) FROM pg_stat_user_tables"
_SOLVED = """
SELECT count(*), sum((summary ->> 'design_s')::float) FROM designs
WHERE finished_at > %s AND status = 'succeeded'
"""
_IN_TIME = """
SELECT count(*), extract(epoch FROM min(final_at - published_at))::float FROM publications
WHERE start = ANY (%s) AND published_at > %s AND published_at <= final_at
"""


class Work(NamedTuple):
    """Some designs. `solver_s` is the sum of their `design_s`, or their processes' time if less."""

    designs: int
    solver_s: float
    usage: Usage

    @classmethod
    def since(cls, began: datetime, release: Release, usage: Usage) -> "Work":
        ((designs, design_s),) = release.sql(_SOLVED, began)
        return cls(designs, min(design_s, usage.of("solver")), usage)

    @property
    def own_s(self) -> float:
        """All but the design itself and the API, which takes the forecasts in."""
        return self.usage.of() - self.usage.of("api") - self.solver_s


def run_a_day(releases: Sequence[Release], names: Sequence[str], figures: Figures) -> Span:
    """This also leaves the streets, with their day designed, for the other parts to copy."""
    starts = streets.intervals_from_now(0, 48)
    days = [_day(release, names, starts) for release in releases]
    works, grown, posting = zip(*days, strict=True)
    size = f"{len(names)} feeders of {CUSTOMERS} customers, 48 intervals each"
    figures.heading("The service's own work for each design", f"A day's run: {size}, one worker")
    _print_work(works, figures, target=1 / 3)
    figures.row(
        "Taking a day's forecast in, ms a feeder",
        [1000 * u.of("api", "postgres") / len(names) for u in posting],
    )
    figures.heading(
        "Storage, in bytes for each customer and interval", f"{size}, with indexes, compacted"
    )
    each_bytes = [
        Counter({table: size / (work.designs * CUSTOMERS) for table, size in sizes.items()})
        for work, sizes in zip(works, grown, strict=True)
    ]
    for label, table in (
        ("Envelopes", "customer_sets"),
        ("Cohorts' sets", "cohort_sets"),
        ("Designs, with their files", "designs"),
    ):
        figures.row(label, [each[table] for each in each_bytes])
    in_all = [each.total() - each["forecasts"] for each in each_bytes]
    figures.row("In all, with every other table but the forecasts", in_all, ratio_at_most=0.5)
    figures.row("Forecasts", [each["forecasts"] for each in each_bytes])
    return Span(starts[0], starts[-1] + HALF_HOUR)


def _day(
    release: Release, names: Sequence[str], starts: Sequence[datetime]
) -> tuple[Work, Counter[str], Usage]:
    with release.serving(BASE):
        schema = release.one("SELECT version_num FROM alembic_version")
        if (schema == FIRST_SCHEMA) != (release.name == "0.1.0"):
            raise RuntimeError(f"{release.name} is running the wrong code: its schema is {schema}")
        release.start_workers(1)
        release.start_scheduler()
        streets.add_streets(release, [*names, spare := "street99"])
        release.dso.post(f"/v1/feeders/{spare}/forecasts", streets.forecast(starts[2:4]))
        release.wait_for_designs()  # which starts the solver
        release.dso.ask("DELETE", f"/v1/feeders/{spare}", 204)
        before = table_bytes(release)
        for name in names:
            streets.set_schedule(release, name, automatic=False)
        with release.measuring() as posting:
            for name in names:
                release.dso.post(f"/v1/feeders/{name}/forecasts", streets.forecast(starts))
        began = streets.now()
        with release.measuring() as usage:
            release.sql("UPDATE feeders SET automatic = true")
            release.wait_for_designs()
        work = Work.since(began, release, usage)
        if work.designs < len(names) * (len(starts) - 1):  # the present interval may have ended
            raise RuntimeError(f"{release.name} made only {work.designs} designs")
        return work, table_bytes(release) - before, posting


def table_bytes(release: Release) -> Counter[str]:
    """Without dead rows, whose room a running service uses again."""
    for table, _ in release.sql(_TABLE_BYTES):
        release.sql(f"VACUUM FULL {table}")
    return Counter(dict(release.sql(_TABLE_BYTES)))


def roll_a_day(
    releases: Sequence[Release], names: Sequence[str], day: Span, feeders: int, figures: Figures
) -> None:
    usages = [_round(release, names[0], day, feeders) for release in releases]
    size = f"{feeders:,} feeders, each with a day of designs that a new forecast has outdated"
    figures.heading("The scheduler's round after a fleet-wide refresh", size)
    spent_s = [each.of("scheduler", "postgres") for each in usages]
    figures.row("Processor time of the scheduler and Postgres, s", spent_s, ratio_at_most=0.1)
    figures.row("Until it is over, s", [each.elapsed_s for each in usages])
    figures.row("Statements", [each.statements for each in usages])


def _round(release: Release, name: str, day: Span, feeders: int) -> Usage:
    with release.serving("round"):
        streets.set_schedule(release, name, automatic=False)
        starts = [day.start + step * HALF_HOUR for step in range(48)]
        release.dso.post(f"/v1/feeders/{name}/forecasts", streets.forecast(starts, 1.1))
        tables = (*INPUTS, *DESIGNS, "stale_intervals")
        settled = {"changed_at": "now() - interval '1 minute'"}
        copy_streets(release, [name], range(1, feeders), tables, replacing=WITHOUT_FILES | settled)
        release.start_scheduler(scheduler_tick_s=0.1)
        with release.measuring() as usage:
            release.sql("UPDATE feeders SET automatic = true")
            is_over = "SELECT NOT EXISTS (SELECT FROM stale_intervals)"
            wait_for(lambda: release.one(is_over), "the round", timeout_s=3600)
        queued = release.one("SELECT count(*) FROM designs WHERE status = 'queued'")
        if queued < feeders * 45:  # the first few are past their gates
            raise RuntimeError(f"{release.name} queued only {queued} designs")
        return usage


def refresh(
    releases: Sequence[Release],
    names: Sequence[str],
    sizes: Sequence[int],
    intervals: int,
    figures: Figures,
) -> None:
    runs = [_refresh(r, names, size, intervals) for r, size in zip(releases, sizes, strict=True)]
    works, missed, lead_s, to_spare_s = zip(*runs, strict=True)
    figures.heading(
        "A fleet through a forecast refresh",
        f"{sizes[1]:,} feeders of {CUSTOMERS} customers ({sizes[0]:,} for 0.1.0), each posting "
        f"{count_of(intervals, 'interval')} that it had published. Two workers",
    )
    figures.row("Designs", [each.designs for each in works])
    figures.row("From the first post to the first gate, s", lead_s)
    figures.row("From the first post to the last design, s", [w.usage.elapsed_s for w in works])
    figures.row("Least time to spare at a gate, s", to_spare_s)
    figures.row("Gates missed", missed, at_most=0)
    figures.row("Designs a second", [each.designs / each.usage.elapsed_s for each in works])
    figures.row("Cores kept busy", [each.usage.of() / each.usage.elapsed_s for each in works])
    _print_work(works, figures)


def _refresh(
    release: Release, names: Sequence[str], feeders: int, intervals: int
) -> tuple[Work, int, float, float]:
    with release.serving("refresh"):
        release.start_workers(2)
        release.start_scheduler()
        more = [f"street{n}" for n in range(len(names), min(_DIFFERENT_STREETS, feeders))]
        streets.add_streets(release, more)
        names, starts = [*names, *more], streets.intervals_from_now(3, intervals)
        for name in names:
            release.dso.post(f"/v1/feeders/{name}/forecasts", streets.forecast(starts, 0.9))
        release.wait_for_designs()
        closure_minutes = math.floor(
            (starts[0] - streets.now() - _TIME_TO_THE_GATE).total_seconds() / 60
        )
        for name in names:
            streets.set_schedule(release, name, gate_closure_minutes=closure_minutes)
        copies = copy_streets(
            release,
            names,
            range(len(names), feeders),
            (*INPUTS, *DESIGNS, *SETS),
            during=Span(starts[0], starts[-1] + HALF_HOUR),
        )
        fleet, bodies = (
            [*names, *copies],
            [streets.forecast(starts, 1 + n / 100) for n in range(1, 20)],
        )
        began = streets.now()
        with release.measuring() as usage:
            for number, name in enumerate(fleet):
                release.dso.post(f"/v1/feeders/{name}/forecasts", bodies[number % len(bodies)])
            release.wait_for_designs()
        ((in_time, to_spare_s),) = release.sql(_IN_TIME, starts, began)
        lead = starts[0] - timedelta(minutes=closure_minutes) - began
        missed = len(fleet) * intervals - in_time
        return Work.since(began, release, usage), missed, lead.total_seconds(), to_spare_s or 0.0


def _print_work(works: Sequence[Work], figures: Figures, target: float | None = None) -> None:
    def each_ms(seconds: Sequence[float]) -> list[float]:
        return [1000 * s / work.designs for s, work in zip(seconds, works, strict=True)]

    figures.row("The solver, ms a design", each_ms([w.solver_s for w in works]))
    figures.row("The service's own work, ms a design", each_ms([w.own_s for w in works]))
    for label, parts in (
        ("the worker", ["worker"]),
        ("Postgres", ["postgres"]),
        ("the scheduler and Redis", ["scheduler", "redis"]),
    ):
        figures.row(f"  in {label}", each_ms([w.usage.of(*parts) for w in works]))
    around_s = [w.usage.of("solver") - w.solver_s for w in works]
    figures.row("  in the solver's process, around the design", each_ms(around_s))
    figures.row(
        "Statements that Postgres runs for each design",
        [w.usage.statements / w.designs for w in works],
    )
    shares = [w.own_s / w.solver_s for w in works]
    figures.row("Own work, as a share of the solver's time", shares, at_most=target)
    # A proof takes longer than the first release's search did, which flatters that share.
    first_s = works[0].solver_s / works[0].designs
    figures.row("  of 0.1.0's solver's time", [w.own_s / w.designs / first_s for w in works])
