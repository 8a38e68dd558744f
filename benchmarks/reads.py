"""The envelope GET against a bare FastAPI route, and against ten times the history.

One street is really designed, and copied in SQL to 10,000 customers who each have a key. The load
picks among them at random. What is compared is measured in turns, so that noise falls on both.
"""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import cycle, repeat
from statistics import median, quantiles

from fastapi import FastAPI
from sqlalchemy import make_url, select, text

from app.intervals import interval_at
from app.jobs.worker import Worker
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.operations.designing.runs import start_run
from app.schemas.runs import NewRun
from app.service import Service
from app.store.database import Database
from app.store.tables import ApiKey, Customer
from benchmarks.installation import HALF_HOUR, add_streets, empty_service
from benchmarks.load import CONNECTIONS, get, latencies_s
from tests.support.servers import LEEWAY, environment, free_port, is_listening, running, wait_for

CUSTOMERS = 10_000
_ROUNDS, _ROUND_S = 5, 2.0

bare = FastAPI()


@bare.get("/")
async def answer_nothing() -> dict[str, str]:
    return {"status": "ok"}


_COPY_FEEDERS = """
INSERT INTO feeders SELECT (jsonb_populate_record(f, jsonb_build_object('id', 'f' || n))).*
FROM feeders f, generate_series({first}, {last}) n WHERE f.id = 'street'
"""
_COPY_CUSTOMERS = """
INSERT INTO customers SELECT (jsonb_populate_record(c, jsonb_build_object('feeder_id', f.id))).*
FROM customers c, feeders f WHERE c.feeder_id = 'street' AND f.id <> 'street';
INSERT INTO api_keys (id, digest, role, feeder_id, customer_id, created_at)
SELECT feeder_id || id, encode(sha256(('key-' || feeder_id || id)::bytea), 'hex'), 'device',
    feeder_id, id, now() FROM customers
"""
# The street's one design, for each half hour from `first` to `last` of the feeders that lack it.
_COPY_DESIGNS = """
CREATE TEMPORARY TABLE added ON COMMIT DROP AS
SELECT nextval('designs_id_seq') AS id, f.id AS feeder_id,
    d.start + step AS start, d.end + step AS stop
FROM feeders f, designs d, generate_series({first}, {last}) n, make_interval(mins => 30 * n) step
WHERE d.id = 1 AND NOT EXISTS (
    SELECT FROM publications p WHERE p.feeder_id = f.id AND p.start = d.start + step)
ORDER BY 3;
INSERT INTO designs (id, run_id, feeder_id, start, "end", status, warnings)
SELECT a.id, d.run_id, a.feeder_id, a.start, a.stop, d.status, d.warnings
FROM added a, designs d WHERE d.id = 1;
INSERT INTO publications (feeder_id, start, "end", design_id, run_id, status, export_kw,
    import_kw, final_at, published_at)
SELECT a.feeder_id, a.start, a.stop, a.id, run_id, status, export_kw, import_kw, a.start, now()
FROM added a, publications WHERE design_id = 1;
INSERT INTO forecasts (feeder_id, start, "end", loads, posted_at)
SELECT feeder_id, start, stop, json_build_object(), now() FROM added;
INSERT INTO customer_sets SELECT a.id, s.customer_id, s.envelope FROM added a, customer_sets s
WHERE s.design_id = 1 AND a.feeder_id IN (SELECT feeder_id FROM customers)
"""
# History needs its rows and their index, but checking each one's foreign key would take minutes.
_TRUSTED = "SET LOCAL session_replication_role = replica;"


def main() -> None:
    with empty_service() as day, ExitStack() as stack:
        devices = fill_fleet(day, intervals=48)
        history = stack.enter_context(closing(_copy_of(day)))
        execute(history, _COPY_DESIGNS.format(first=-9 * 48, last=-1))
        random.Random(0).shuffle(devices)
        uvicorn = [sys.executable, "-m", "uvicorn", "--log-level=warning", "benchmarks.reads:bare"]
        ports = {
            "bare route": start_server(stack, uvicorn, day.database),
            "one day stored": start_server(stack, [LEEWAY, "serve"], day.database),
            "ten days stored": start_server(stack, [LEEWAY, "serve"], history),
        }
        print(f"{len(devices):,} customers, one API process, {CONNECTIONS} connections")
        _compare(ports, cycle(devices))
        print(f"storage: {_bytes_per_envelope(history):.0f} bytes for each envelope served")


def _compare(ports: dict[str, int], devices: Iterator[bytes]) -> None:
    rates: dict[str, list[float]] = {name: [] for name in ports}
    busy_s: dict[str, list[float]] = {name: [] for name in ports}
    alone_s: dict[str, list[float]] = {name: [] for name in ports}
    for is_warm in [False] + [True] * _ROUNDS:
        for name, port in ports.items():
            requests = repeat(get("/", "none")) if name == "bare route" else devices
            taken_s = latencies_s(port, requests, _ROUND_S)
            if is_warm:
                rates[name].append(len(taken_s) / _ROUND_S)
                busy_s[name] += taken_s
                alone_s[name] += latencies_s(port, requests, _ROUND_S / 4, connections=1)
    for name in ports:
        print(
            f"{name:16} {median(rates[name]):6.0f} requests/s, median {_ms(median(busy_s[name]))}, "
            f"p99 {_ms(quantiles(busy_s[name], n=100)[-1])}; alone {_ms(median(alone_s[name]))}"
        )
    bare_route, one_day, ten_days = ports
    shares = [ours / its for ours, its in zip(rates[one_day], rates[bare_route], strict=True)]
    print(f"throughput: {median(shares):.2f} of the bare route's (target: at least 0.33)")
    loaded, alone = (median(each[ten_days]) / median(each[one_day]) for each in (busy_s, alone_s))
    print(f"ten times the history: latency x{loaded:.2f}, alone x{alone:.2f} (target: under 1.5)")


def fill_fleet(service: Service, intervals: int) -> list[bytes]:
    """Returns each device's request."""
    start = interval_at(service.clock(), HALF_HOUR).start
    add_streets(service, ["street"], [start])
    with service.database.writing() as session:
        feeder = find_feeder(session, LOCAL_OPERATOR, "street", lock=True)
        start_run(session, feeder, NewRun(start=start, end=start + HALF_HOUR), start)
        per_feeder = len(session.scalars(select(Customer.id)).all())
    with closing(Worker(service)) as worker:
        worker.drain()
    execute(service.database, _COPY_FEEDERS.format(first=2, last=-(-CUSTOMERS // per_feeder)))
    execute(service.database, _COPY_CUSTOMERS)
    execute(service.database, _COPY_DESIGNS.format(first=0, last=intervals - 1))
    with service.database.reading() as session:
        return [
            get(
                f"/v1/feeders/{key.feeder_id}/customers/{key.customer_id}/envelope", f"key-{key.id}"
            )
            for key in session.scalars(select(ApiKey))
        ]


def _copy_of(service: Service) -> Database:
    url = make_url(str(service.settings.database_url))
    with service.database.reading() as session:
        service.database.close()  # a template may have no other connection
        session.execute(text(f"CREATE DATABASE history TEMPLATE {url.database}"))
    copy = {"database_url": str(url.set(database="history"))}
    return Database(service.settings.model_copy(update=copy))


def execute(database: Database, statements: str) -> None:
    with database.writing() as session:
        session.connection().exec_driver_sql(f"{_TRUSTED}{statements}; ANALYZE")


def _bytes_per_envelope(database: Database) -> float:
    size = "SELECT pg_total_relation_size('customer_sets') / count(*) FROM customer_sets"
    with database.reading() as session:
        return float(session.execute(text(size)).scalar_one())


def start_server(
    stack: ExitStack, command: list[object], database: Database, **settings: str
) -> int:
    """With a Redis URL, `serve` is the API alone. Reading never connects to it."""
    port = free_port()
    env = environment(
        database_url=database.engine.url,
        redis_url=f"redis://127.0.0.1:{free_port()}",
        **settings,
    )
    stack.enter_context(running([*command, "--port", port], env=env))
    wait_for(lambda: is_listening(port), "a server")
    return port


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.1f} ms"


if __name__ == "__main__":
    main()
