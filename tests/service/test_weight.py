"""What an API process loads. The solver belongs to the workers."""

import json
import subprocess
import sys

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HALF_HOUR, NOON, on_sqlite, reading
from tests.support.servers import environment

SOLVER = {"clarabel", "cvxpy", "dss", "numba", "opendssdirect", "scipy", "solver_core.design"}
GEOMETRY = {"daqp", "highspy", "numpy"}

# What `leeway serve` imports and builds. After each group of requests, it lists its modules.
PROGRAM = """
import json, sys
import app.cli.main, app.jobs.embedded
from app.cli.assembly import api_from_environment
from starlette.testclient import TestClient

key, groups = json.load(sys.stdin)
with TestClient(api_from_environment(), headers={"Authorization": f"Bearer {key}"}) as http:
    for group in groups:
        for method, path, body in group:
            http.request(method, path, json=body).raise_for_status()
        print(*sys.modules)
"""


@on_sqlite
def test_starting_and_polling_load_no_numerics_and_nothing_loads_the_solver(
    designed, north, service
):
    north.allocate(cedar=(0.5, 0))
    designed.override(customers=["ash"], export_kw=1)
    at, span = f"at={rfc3339(NOON)}", f"from={rfc3339(NOON)}&to={rfc3339(NOON + HALF_HOUR)}"
    polling = [
        *(("GET", f"{FEEDER}/customers/{home}/envelope?{at}", None) for home in ("ash", "cedar")),
        ("GET", f"{FEEDER}/customers/ash/envelopes?{span}", None),
        ("GET", f"{FEEDER}/envelopes?{span}", None),
        ("GET", f"{FEEDER}/cohorts/north/envelope?{at}", None),
        ("GET", f"{FEEDER}/cohorts/north/allocation?{at}", None),
        ("POST", f"{FEEDER}/measurements", {"readings": [reading("cedar", 9)]}),
        ("GET", "/v1/status", None),
    ]
    working_out = [
        ("POST", f"{FEEDER}/cohorts/north/dispatch?{at}", {"total_kw": 50}),
        ("GET", f"{FEEDER}/cohorts/north/projection?{at}", None),
        ("GET", f"{FEEDER}/compliance?{span}", None),
    ]
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM],
        input=json.dumps([designed.key, [polling, working_out]]),
        env=environment(database_url=service.settings.database_url),
        text=True,
    )
    loaded = [(SOLVER | GEOMETRY).intersection(line.split()) for line in printed.splitlines()]
    assert loaded == [set(), GEOMETRY]
