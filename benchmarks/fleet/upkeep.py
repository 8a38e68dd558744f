"""What goes on with nobody asking: the judging of breaches, and retention."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime, timedelta

from app.demo import households
from app.demo.street import HOUSES
from app.intervals import Span, interval_at
from benchmarks.fleet.designing import table_bytes
from benchmarks.fleet.figures import Figures
from benchmarks.fleet.releases import Release, Usage
from benchmarks.fleet.requests import (
    FIVE_MINUTES,
    TWO_HOURS,
    copy_into_service,
    last_five_minutes,
    reading,
)
from benchmarks.fleet.streets import CUSTOMERS, DESIGNS, INPUTS, SETS, copy_streets
from benchmarks.installation import HALF_HOUR
from tests.support.servers import wait_for

# The first release looks for feeders to judge every 10 s, and gives them at most 4 s.
_WINDOW_S = 13.0
_READINGS_EACH = 23  # and then one more
_EXPORT_KW, _BREACH_KW = 0.3, 30.0
# Either release judges a feeder at most once a minute. These spare waiting for that.
_JUST_JUDGED = (
    "UPDATE breach_alerts SET judged_at = now()",
    "UPDATE watches SET not_before = now() + interval '1 minute'",
)
_A_MINUTE_PASSES = (
    "UPDATE breach_alerts SET judged_at = judged_at - interval '1 minute'",
    "UPDATE watches SET not_before = not_before - interval '1 minute'",
)
_OLD_ROWS = """
SELECT EXISTS (SELECT FROM runs WHERE feeder_id LIKE 'copy%')
    OR EXISTS (SELECT FROM forecasts WHERE feeder_id LIKE 'copy%')
"""
_LONGEST_TRANSACTION_S = """
SELECT coalesce(extract(epoch FROM max(clock_timestamp() - xact_start)), 0)::float
FROM pg_stat_activity WHERE usename = 'leeway' AND backend_xid IS NOT NULL
"""


def judge_readings(
    releases: Sequence[Release],
    names: Sequence[str],
    day: Span,
    sizes: Sequence[int],
    figures: Figures,
) -> None:
    """Both releases run at once, since most of this is waiting."""
    early, late = HOUSES[0].id, HOUSES[3].id  # neither is in a cohort
    latest, copies = last_five_minutes(), {}

    def post_readings(release: Release, steps_back: range, culprit: str) -> None:
        readings = _readings([latest - step * FIVE_MINUTES for step in steps_back], culprit)
        for name in copies[release]:
            release.dso.post(f"/v1/feeders/{name}/measurements", {"readings": readings})

    def window(*statements: str) -> list[Usage]:
        with ExitStack() as measuring:
            usages = [measuring.enter_context(each.measuring()) for each in releases]
            for release, statement in zip(releases, statements, strict=False):
                release.sql(statement)
            time.sleep(_WINDOW_S)
        return usages

    with ExitStack() as stack:
        stored_bytes = []
        for release, feeders in zip(releases, sizes, strict=True):
            stack.enter_context(release.serving("readings"))
            copies[release] = copy_into_service(release, names, day, feeders)
            before = table_bytes(release)
            post_readings(release, range(1, _READINGS_EACH + 1), early)
            grown = table_bytes(release) - before
            stored_bytes.append(grown.total() / (_READINGS_EACH * CUSTOMERS * feeders))
        for release in releases:
            release.start_workers(1)
            release.start_scheduler()
        for release in releases:
            wait_for(lambda r=release: _accusing(r, early) == len(copies[r]), "the first breaches")
            release.wait_for_designs()  # and for the refreshes that first readings call for
        nothing_new = window(*_A_MINUTE_PASSES)
        for release, statement in zip(releases, _JUST_JUDGED, strict=True):
            release.sql(statement)  # so that nothing is judged before it is measured
            post_readings(release, range(1), late)
        found_before = [_accusing(release, late) for release in releases]
        five_minutes = window(*_A_MINUTE_PASSES)
        if any(found_before) or [_accusing(release, late) for release in releases] != [*sizes]:
            raise RuntimeError("the new breaches were not found in the time that was measured")
        idle = window()

    def idle_s(*parts: str) -> list[float]:
        """The quietest window's, so that noise can't make judging look cheap."""
        windows = zip(idle, nothing_new, five_minutes, strict=True)
        return [min(usage.of(*parts) for usage in own) for own in windows]

    def each_ms(usages: Sequence[Usage], *parts: str) -> list[float]:
        each = zip(usages, idle_s(*parts), sizes, strict=True)
        return [1000 * (busy.of(*parts) - quiet_s) / feeders for busy, quiet_s, feeders in each]

    size = (
        f"{sizes[1]} feeders of {CUSTOMERS} customers ({sizes[0]} for 0.1.0), with 2 hours of "
        "five-minute readings of power and voltage"
    )
    figures.heading("Judging breaches, in ms a feeder for each sweep, beyond idling", size)
    figures.row("With a new reading from every customer", each_ms(five_minutes), ratio_at_most=1)
    figures.row("  in the scheduler", each_ms(five_minutes, "scheduler"), ratio_at_most=0.1)
    figures.row("  in the worker", each_ms(five_minutes, "worker", "solver"))
    figures.row("With nothing new", each_ms(nothing_new), ratio_at_most=0.1)
    figures.row("Idling, in ms a second", [1000 * each / _WINDOW_S for each in idle_s()])
    figures.row("Bytes for each reading, posted in bulk", stored_bytes)


def _readings(starts: Sequence[datetime], culprit: str) -> list[dict[str, object]]:
    """Every device exports a little, and the culprit far too much in the first period."""
    flexible_kw, readings = {each.id: _EXPORT_KW for each in households.capabilities()}, []
    for start in starts:
        forecast = households.forecast(interval_at(start + TWO_HOURS, HALF_HOUR).start)
        for load in forecast.customers:
            is_breach = (load.id, start) == (culprit, starts[0])
            export_kw = _BREACH_KW if is_breach else flexible_kw.get(load.id, 0)
            readings.append(reading(load.id, start, export_kw - load.load_kw))
    return readings


def _accusing(release: Release, customer: str) -> int:
    """How many feeders have an alert of breaches that names the customer."""
    time.sleep(0.5)
    return sum(
        alert["code"] == "breaches" and customer in alert["message"].replace(",", "").split()
        for feeder in release.dso.get("/v1/status", limit=1000)["feeders"]
        for alert in feeder["alerts"]
    )


def drop_old_data(
    releases: Sequence[Release], names: Sequence[str], feeders: int, figures: Figures
) -> None:
    longest_s, usages = zip(*(_retention(each, names, feeders) for each in releases), strict=True)
    size = f"A day of {feeders} feeders that has expired: {feeders * 48 * CUSTOMERS:,} envelopes"
    figures.heading("Retention", size)
    figures.row("The longest transaction, s", longest_s, at_most=1)
    figures.row("Postgres, ms a design", [1000 * u.of("postgres") / feeders / 48 for u in usages])


def _retention(release: Release, names: Sequence[str], feeders: int) -> tuple[float, Usage]:
    with release.serving("retention"):
        tables = (*INPUTS, *DESIGNS, *SETS)
        copy_streets(release, names, range(1, feeders + 1), tables, earlier_by=timedelta(days=100))
        longest_s, deadline = 0.0, time.monotonic() + 600
        with release.measuring() as usage:
            release.start_scheduler(wait=False)
            while release.one(_OLD_ROWS):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"{release.name} has not dropped the old data")
                longest_s = max(longest_s, release.one(_LONGEST_TRANSACTION_S))
                time.sleep(0.01)
        return longest_s, usage
