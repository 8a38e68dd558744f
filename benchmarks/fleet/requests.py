"""What requests cost: the envelope GET, a posted reading, a cohort's set, and the status."""

import random
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime, timedelta
from itertools import count, cycle, repeat
from statistics import median

from app.demo import households
from app.intervals import Span, interval_at, rfc3339
from benchmarks.fleet import streets
from benchmarks.fleet.figures import Figures
from benchmarks.fleet.releases import Release
from benchmarks.fleet.streets import CUSTOMERS, DESIGNS, INPUTS, SETS, WITHOUT_FILES, copy_streets
from benchmarks.load import CONNECTIONS, get, latencies_s, post
from tests.support.servers import free_port, is_listening, running, wait_for

FIVE_MINUTES = timedelta(minutes=5)
TWO_HOURS = timedelta(hours=2)

_ROUNDS, _ROUND_S = 3, 1.0
_LOADS = (("get", CONNECTIONS), ("post", CONNECTIONS), ("get", 1), ("post", 1), ("cohort", 1))
_FEW_FEEDERS = 100
_DEVICE_KEYS = """
INSERT INTO api_keys (id, digest, role, feeder_id, customer_id, created_at)
SELECT feeder_id || id, encode(sha256(('key-' || feeder_id || id)::bytea), 'hex'), 'device',
    feeder_id, id, now() FROM customers WHERE feeder_id LIKE 'copy%'
RETURNING feeder_id, customer_id, 'key-' || id
"""


def copy_into_service(release: Release, names: Sequence[str], day: Span, feeders: int) -> list[str]:
    """Feeders that have been served for the last two hours, and will be for the next."""
    return copy_streets(
        release,
        names,
        range(1, feeders + 1),
        (*INPUTS, *DESIGNS, *SETS),
        during=Span(day.start, day.start + 2 * TWO_HOURS),
        earlier_by=TWO_HOURS,
    )


def reading(customer: str, start: datetime, site_kw: float) -> dict[str, object]:
    times = {"start": rfc3339(start), "end": rfc3339(start + FIVE_MINUTES)}
    return {"customer": customer, **times, "site_kw": round(site_kw, 3), "voltage_v": 236.5}


def last_five_minutes() -> datetime:
    return interval_at(streets.now(), FIVE_MINUTES).start - FIVE_MINUTES


def serve_devices(
    releases: Sequence[Release], names: Sequence[str], day: Span, feeders: int, figures: Figures
) -> None:
    """The releases and the bare route take turns, so that noise falls on all."""
    with ExitStack() as stack:
        requests = []
        for release in releases:
            stack.enter_context(release.serving("devices"))
            requests.append(_requests(release, copy_into_service(release, names, day, feeders)))
        bare_port = free_port()
        uvicorn = [sys.executable, "-m", "uvicorn", "--log-level=warning", "benchmarks.reads:bare"]
        stack.enter_context(running([*uvicorn, "--port", bare_port]))
        wait_for(lambda: is_listening(bare_port), "the bare route")
        rates, costs_ms = defaultdict(list), defaultdict(list)
        for is_warm in [False] + [True] * _ROUNDS:
            bare_rate = len(latencies_s(bare_port, repeat(get("/", "none")), _ROUND_S)) / _ROUND_S
            for kind, connections in _LOADS:
                seconds = _ROUND_S if connections > 1 else _ROUND_S / 2
                for release, own in zip(releases, requests, strict=True):
                    rate, cost_ms = _load(release, own[kind], seconds, connections)
                    if is_warm:
                        rates[release.name, kind, connections].append((rate, rate / bare_rate))
                        costs_ms[release.name, kind, connections].append(cost_ms)

    def cost(kind: str, connections: int = CONNECTIONS) -> list[float]:
        return [median(costs_ms[each.name, kind, connections]) for each in releases]

    def rate(kind: str, of_bare: bool = False) -> list[float]:
        return [
            median(r[of_bare] for r in rates[each.name, kind, CONNECTIONS]) for each in releases
        ]

    def in_gets(connections: int) -> list[float]:
        return [
            p / g for p, g in zip(cost("post", connections), cost("get", connections), strict=True)
        ]

    size = (
        f"{feeders * CUSTOMERS:,} devices with a key each on {feeders:,} feeders, with 4 hours "
        f"stored. One API process, {CONNECTIONS} connections, the median of {_ROUNDS} rounds"
    )
    figures.heading("The envelope GET, and one posted reading", size)
    figures.row("Envelope GETs a second", rate("get"))
    figures.row("  as a share of a bare route's", rate("get", of_bare=True), at_least=1 / 3)
    figures.row("An envelope GET, ms of the API and Postgres", cost("get"))
    figures.row("Readings a second", rate("post"))
    figures.row("A posted reading, ms", cost("post"))
    figures.row("  in envelope GETs", in_gets(CONNECTIONS), at_most=3)
    figures.row("On one connection: an envelope GET, ms", cost("get", 1))
    figures.row("  a posted reading, ms", cost("post", 1))
    figures.row("  a posted reading, in envelope GETs", in_gets(1))
    figures.row("  a cohort's set, ms", cost("cohort", 1))


def _requests(release: Release, feeders: Sequence[str]) -> dict[str, Iterator[bytes]]:
    devices = release.sql(_DEVICE_KEYS)
    random.Random(0).shuffle(devices)
    release.sql("ANALYZE api_keys")
    fleet, first = households.BATTERY_FLEET, last_five_minutes() - TWO_HOURS / 2
    key = release.dso.post("/v1/keys", {"role": "aggregator", "aggregator": fleet})["key"]
    feeder, customer, _ = devices[0]
    if release.dso.get(f"/v1/feeders/{feeder}/customers/{customer}/envelope")["source"] != "design":
        raise RuntimeError("the copies are served fallbacks, which cost less than envelopes")
    return {
        "get": cycle(get(f"/v1/feeders/{f}/customers/{c}/envelope", key) for f, c, key in devices),
        "post": (
            post(f"/v1/feeders/{f}/measurements", key, {"readings": [reading(c, start, -0.4)]})
            for start in (first + step * FIVE_MINUTES for step in count())
            for f, c, key in devices
        ),
        "cohort": cycle(get(f"/v1/feeders/{f}/cohorts/{fleet}/envelope", key) for f in feeders),
    }


def _load(
    release: Release, requests: Iterator[bytes], seconds: float, connections: int
) -> tuple[float, float]:
    """Requests a second, and each one's processor time in ms."""
    with release.measuring() as usage:
        answered = len(latencies_s(release.port, requests, seconds, connections))
    return answered / seconds, 1000 * usage.of("api", "postgres") / answered


def ask_for_status(
    releases: Sequence[Release], names: Sequence[str], feeders: int, figures: Figures
) -> None:
    few = min(_FEW_FEEDERS, feeders // 2)
    # As if each feeder were designed four times a day. /metrics reads the last 15 minutes' designs.
    replacing = WITHOUT_FILES | {"finished_at": "now() - mod(n, 360) * interval '1 minute'"}
    costs_ms = defaultdict(list)
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        for release in releases:
            stack.enter_context(release.serving("status"))
        for numbers in (range(len(names), few), range(few, feeders)):
            copying = (names, numbers, (*INPUTS, *DESIGNS))
            for done in [
                pool.submit(copy_streets, r, *copying, replacing=replacing) for r in releases
            ]:
                done.result()
            for release in releases:
                with release.measuring() as usage:
                    totals = release.dso.get("/v1/status", limit=50)["fleet"]
                if (totals["feeders"], totals["critical"]) != (numbers.stop, 0):
                    raise RuntimeError(f"the copies of {release.name} are not in service: {totals}")
                costs_ms["first", numbers.stop].append(1000 * usage.of("api", "postgres"))
                release.sql("ANALYZE")
                for path in ("/v1/status?limit=50", "/metrics"):
                    costs_ms[path, numbers.stop].append(_steady_cost_ms(release, path))
    size = f"{few:,} and {feeders:,} feeders of {CUSTOMERS} customers, each with a day published"
    figures.heading("The status and the metrics, in ms of the API and Postgres", size)
    for path, target in (("/v1/status?limit=50", 3), ("/metrics", None)):
        figures.row(f"{path} on {few:,} feeders", small := costs_ms[path, few])
        figures.row(f"  on {feeders:,}", large := costs_ms[path, feeders])
        growth = [many / some for many, some in zip(large, small, strict=True)]
        figures.row(f"  on {feeders:,}, against {few:,}", growth, at_most=target)
    figures.row("The first status, with every feeder changed", costs_ms["first", feeders])


def _steady_cost_ms(release: Release, path: str) -> float:
    """A request that takes longer than a round is measured once."""
    costs_ms, request = [], repeat(get(path, release.dso.key))
    while len(costs_ms) < _ROUNDS and sum(costs_ms) < 1000 * _ROUND_S:
        costs_ms.append(_load(release, request, _ROUND_S / 2, connections=1)[1])
    return median(costs_ms)
