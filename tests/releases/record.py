"""Has a release write a database of each kind, and keeps the dumps and the answers that it gave.

Run it with that release's code and Python, into a folder named after its version:

    PYTHONPATH=CHECKOUT CHECKOUT/.venv/bin/python tests/releases/record.py tests/releases/0.1.0
"""

import gzip
import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from datetime import timedelta
from pathlib import Path

from fastapi.testclient import TestClient

from app.api.application import create_api
from app.intervals import rfc3339
from app.jobs import steps
from app.jobs.scheduler import tick
from app.jobs.worker import Worker
from app.operations.keys import create_key
from app.schemas.keys import NewKey
from app.service import Service
from app.settings import Settings
from app.store import queue
from app.store.database import Database
from app.store.schema import migrate
from tests.csip.certificates import issue
from tests.csip.driver import PEN, SECRET, Holder
from tests.service.conftest import Clock
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    HOMES,
    NOON,
    Caller,
    battery,
    interval,
    model,
    reading,
)
from tests.support.servers import Postgres
from tests.support.streets import street_script

SETTINGS = {"csip_proxy_secret": SECRET, "csip_pen": PEN}
STARTS = [NOON + step * HALF_HOUR for step in range(8)]


def publish_designs(dso, inverter, service, work):
    """Three intervals, two of them final, with an allocation, overrides and CSIP-AUS controls."""
    dso.post("/v1/feeders", {"id": "lane", "timezone": "Australia/Adelaide"})
    dso.upload(model(), settings={"nominal_voltage_v": 230})
    work()
    fallbacks = {"fallback_export_kw": 0.25, "fallback_import_kw": 1}
    dso.register(
        {"id": "ash", "lfdi": inverter.lfdi, "connection_point_id": "NMI1", **fallbacks},
        {"id": "birch", "aggregator": "south", "export_limit_kw": 5},
        *({"id": home, "aggregator": "north"} for home in ("cedar", "elm")),
    )
    dso.declare(*(battery(home, coordinated=home in ("cedar", "elm")) for home in HOMES))
    dso.forecast(*(interval(start, 0.4 + n / 10) for n, start in enumerate(STARTS[:3])))
    runs = [dso.run(intervals=3), dso.run(publish=False, policy={"v_max_pu": 1.08})]
    work()
    north = dso.as_role("aggregator", aggregator="north")
    north.allocate(cedar=(0.5, 0.1), elm=(0.45, 0.3))
    service.clock.now = NOON + timedelta(minutes=1)
    inverter.respond(inverter.controls()[0], 1)
    dso.override(customers=["ash", "birch"], export_kw=0.2)
    dso.override(STARTS[2], STARTS[3], import_kw=0.1)
    lifted = dso.override(STARTS[1], STARTS[2], export_kw=0)
    dso.ask("DELETE", f"{FEEDER}/overrides/{lifted['id']}", 204)
    service.clock.now = STARTS[1] - timedelta(minutes=4)
    dso.measure(reading("ash", 3, (0, 15)), reading("birch", -0.4, (0, 15)))
    assert len(inverter.controls()) >= 3  # one is cancelled by the override, and ramps add more
    return runs, north


def leave_work_undone(dso, service):
    """A job of each kind, one of them with a worker that died, and a forecast that has none yet."""
    dso.forecast(*map(interval, STARTS[3:7]))
    runs = [dso.run(STARTS[6]), dso.run(STARTS[3], publish=False), dso.run(STARTS[3])]
    service.clock.now += timedelta(seconds=5)
    tick(service)
    runs.append(dso.get(f"{FEEDER}/runs")["items"][0])
    with service.database.writing() as session:
        lease = queue.claim(session, service.clock(), timedelta(seconds=1))
    assert steps.begin(service, lease)
    dso.forecast(interval(STARTS[7]))
    dso.post("/v1/feeders", {"id": "street"})
    dso.upload(street_script(4, seed=1, four_wire=True), feeder="/v1/feeders/street")
    service.clock.now += timedelta(seconds=5)
    return [run["id"] for run in runs]


def questions(dso, runs, north, inverter):
    """Each is a path, and the headers to ask with."""
    day = f"?from={rfc3339(NOON)}&to={rfc3339(STARTS[4])}"
    served = [f"{FEEDER}/envelopes{day}", f"{FEEDER}/customers/elm/envelopes{day}"]
    for start in STARTS[:4]:
        served.append(f"{FEEDER}/cohorts/north/envelope?at={rfc3339(start)}")
    served.append(f"{FEEDER}/cohorts/north/allocation?at={rfc3339(NOON)}")
    kept = [FEEDER, f"{FEEDER}/network/geometry", f"{FEEDER}/network/model", "/v1/audit"]
    for name in ("customers", "capabilities", "forecasts", "measurements", "compliance"):
        kept.append(f"{FEEDER}/{name}{day}")
    kept.append(f"{FEEDER}/overrides{day}&include_lifted=true")
    kept += [f"{FEEDER}/customers/{home}/envelope" for home in HOMES]
    for run in runs:
        kept.append(f"/v1/runs/{run['id']}")
        for each in dso.poll(run)["intervals"]:
            kept += [f"/v1/runs/{run['id']}/{f}?at={each['start']}" for f in ("case", "result")]
    for caller, paths in ((dso, served + kept), (north, served)):
        yield from ((path, {"Authorization": f"Bearer {caller.key}"}) for path in paths)
    for part in ("", "/derp/1/derc?l=255", "/derp/1/actderc?l=255", "/derp/1/dderc"):
        yield inverter.device() + part, inverter.headers


def use(url, scratch):
    settings = Settings.model_construct(database_url=url, **SETTINGS)
    service = Service(settings, Database(settings), Clock())
    migrate(service.database)
    with service.database.writing() as session:
        key = create_key(session, NewKey(role="operator"), service.clock()).key
    with closing(Worker(service)) as worker, TestClient(create_api(service)) as http:
        authority = issue(scratch, "authority", is_authority=True)
        dso, inverter = Caller(http, key), Holder(http, issue(scratch, "inverter", authority))
        runs, north = publish_designs(dso, inverter, service, worker.drain)
        unfinished = leave_work_undone(dso, service)
        answers = [
            {"path": path, "headers": headers, "body": answer.raise_for_status().text}
            for path, headers in questions(dso, runs, north, inverter)
            if (answer := http.get(path, headers=headers)) is not None
        ]
    service.database.close()
    return {
        "settings": SETTINGS,
        "now": rfc3339(service.clock()),
        "key": key,
        "answers": answers,
        "unfinished_runs": unfinished,
        "forecast_until": rfc3339(STARTS[-1] + HALF_HOUR),
    }


def on_sqlite(scratch):
    record = use(f"sqlite:///{scratch / 'leeway.sqlite'}", scratch)
    with closing(sqlite3.connect(scratch / "leeway.sqlite")) as connection:
        return "\n".join(connection.iterdump()), record


def on_postgres(scratch):
    server = Postgres()
    server.start()
    try:
        record = use(url := server.new_database(), scratch)
        command = [server.program("pg_dump"), "--inserts", "--no-owner", "--no-privileges", url]
        lines = subprocess.check_output(command, text=True).splitlines()
    finally:
        server.stop()
        server.remove()
    # Without psql's own commands, any client can run it.
    return "\n".join(line for line in lines if not line.startswith("\\")), record


def main(folder):
    folder.mkdir()
    for kind, write in (("sqlite", on_sqlite), ("postgres", on_postgres)):
        with tempfile.TemporaryDirectory() as scratch:
            dump, record = write(Path(scratch))
        for ending, text in (("sql", dump), ("json", json.dumps(record, indent=1))):
            (folder / f"{kind}.{ending}.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
