"""Whether a year of half hours loads in proportion to its meters, and holds up no envelope.

Each upload goes to a `leeway serve` of its own, on SQLite or, with `--postgres`, on Postgres, while
a device polls its envelope without pause. Memory is the peak of the upload's process. Needs Linux.
"""

import argparse
import gzip
import io
import json
import re
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx2
import numpy as np
import psycopg

from tests.support.servers import (
    LEEWAY,
    Postgres,
    environment,
    free_port,
    is_listening,
    leeway,
    running,
    wait_for,
)
from tests.support.streets import street_script

HOMES_ON_A_FEEDER = 250
DAYS = [datetime(2025, 1, 1, tzinfo=UTC) + timedelta(days=n) for n in range(365)]
ENERGIES = [f"{wh / 1000:.3f}" for wh in range(4000)]
DAYLIGHT = np.abs(np.arange(48) - 24) < 10


def nmi(meter):
    return str(4_100_000_000 + meter)


def energies(draw, mask=1):
    """As text, for each day and half hour."""
    wh = np.minimum(draw.gamma(2, 150, (len(DAYS), 48)), 3999).astype(int) * mask
    return [[ENERGIES[each] for each in day] for day in wh.tolist()]


def nem12(meters):
    """A third of the meters export too."""
    draw, lines = np.random.default_rng(0), ["100,NEM12,202601010000,MDP,DNSP"]
    for meter in range(meters):
        for suffix, mask in {"E1": 1, **({} if meter % 3 else {"B1": DAYLIGHT})}.items():
            lines.append(f"200,{nmi(meter)},E1B1,1,{suffix},N1,M{meter},kWh,30,")
            rows = zip(DAYS, energies(draw, mask), strict=True)
            lines += (f"300,{day:%Y%m%d},{','.join(own)},A,,,20260101000000," for day, own in rows)
    return "\n".join([*lines, "900"]).encode(), meters * len(DAYS) * 48


def long_csv(meters):
    """Under gzip, since a row for each reading is over the limit on a body."""
    draw = np.random.default_rng(0)
    times = [f"{day + n * timedelta(minutes=30):%F %R}" for day in DAYS for n in range(48)]
    pieces = [b"NMI,Start (UTC),Consumption (kWh)\n"]
    for meter in range(meters):
        rows = zip(times, (each for day in energies(draw) for each in day), strict=True)
        name = nmi(meter)
        pieces.append("".join([f"{name},{at},{kwh}\n" for at, kwh in rows]).encode())
    return gzip.compress(b"".join(pieces), 1), meters * len(times)


def json_body(meters):
    """About 9 MB, whatever the meters."""
    edges = [(DAYS[0] + timedelta(minutes=30 * n)).isoformat() for n in range(80_000 // meters + 1)]
    readings = [
        {"customer": nmi(meter), "start": start, "end": end, "site_kw": -0.5}
        for meter in range(meters)
        for start, end in pairwise(edges)
    ]
    return json.dumps({"readings": readings}).encode(), len(readings)


FORMS = {"nem12": nem12, "csv": long_csv, "json": json_body}


@contextmanager
def serving(meters, on_postgres):
    """The server's process, a way to make clients, and a way to weigh the stored readings."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        url, port = f"sqlite:///{folder / 'leeway.sqlite'}", free_port()
        if on_postgres:
            (postgres := Postgres()).start()
            stack.callback(postgres.remove)
            stack.callback(postgres.stop)
            leeway("migrate", database_url=(url := postgres.new_database())).check_returncode()
        key = leeway("keys", "create", "--role", "operator", database_url=url).stdout.strip()
        command, env = [LEEWAY, "serve", "--port", port], environment(database_url=url)
        server = stack.enter_context(running(command, env=env, stdout=subprocess.DEVNULL))
        wait_for(lambda: is_listening(port), "the API")

        def client():
            headers, address = {"Authorization": f"Bearer {key}"}, f"http://127.0.0.1:{port}/v1"
            http = httpx2.Client(base_url=address, headers=headers, timeout=600, trust_env=False)
            return stack.enter_context(http)

        add_feeders(client(), meters)
        yield server, client, lambda: stored_bytes(url)


def add_feeders(http, meters):
    for first in range(0, meters, HOMES_ON_A_FEEDER):
        homes, feeder = min(HOMES_ON_A_FEEDER, meters - first), f"/feeders/f{first}"
        http.post("/feeders", json={"id": f"f{first}"}).raise_for_status()
        model = {"model": ("street.dss", street_script(homes, seed=0))}
        http.put(f"{feeder}/network", files=model).raise_for_status()
        wait_for(lambda f=feeder: http.get(f).json()["network"]["in_use"], "the import")
        points = [{"id": f"h{n + 1}", "connection_point_id": nmi(first + n)} for n in range(homes)]
        http.patch(f"{feeder}/customers", json={"customers": points}).raise_for_status()


def stored_bytes(url):
    """With the indexes."""
    if url.startswith("postgres"):
        with psycopg.connect(url) as connection:
            return connection.execute("SELECT pg_total_relation_size('reading_blocks')").fetchone()[
                0
            ]
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection:
        query = "SELECT sum(pgsize) FROM dbstat WHERE name LIKE '%reading_blocks%'"
        return connection.execute(query).fetchone()[0]


def upload_memory_mb(server):
    for children in Path(f"/proc/{server.pid}/task").glob("*/children"):
        with suppress(OSError, TypeError):  # it has just ended
            for child in map(Path("/proc").joinpath, children.read_text().split()):
                if "uploading" in (child / "cmdline").read_text():
                    return (
                        int(re.search(r"VmHWM:\s*(\d+)", (child / "status").read_text())[1]) / 1024
                    )
    return 0.0


def upload(http, server, form, content):
    """The receipt, the seconds until it came, and the peak memory."""
    headers = {"Prefer": "respond-async", "Idempotency-Key": "a"}
    if form == "json":
        request = {"content": content, "headers": headers | {"Content-Type": "application/json"}}
    else:
        request = {"files": {"file": io.BytesIO(content)}, "headers": headers}
    since, peak_mb = time.monotonic(), 0
    job = http.post("/measurements", **request).raise_for_status().json()
    while job["status"] in ("queued", "running"):
        time.sleep(0.1)
        peak_mb = max(peak_mb, upload_memory_mb(server))
        job = http.get(f"/uploads/{job['id']}").json()
    assert job["status"] == "succeeded", job
    return job["receipt"], time.monotonic() - since, peak_mb


def measure(form, meters, on_postgres):
    content, readings = FORMS[form](meters)
    with serving(meters, on_postgres) as (server, client, weigh), ThreadPoolExecutor(1) as pool:
        device, waits_s = client(), []
        device.get(envelope := "/feeders/f0/customers/h1/envelope").raise_for_status()
        done = pool.submit(upload, client(), server, form, content)
        while not done.done():
            since = time.monotonic()
            device.get(envelope).raise_for_status()
            waits_s.append(time.monotonic() - since)
            time.sleep(0.01)
        receipt, time_s, peak_mb = done.result()
        assert receipt["readings"] == readings, receipt
        return readings, len(content) / 2**20, time_s, peak_mb, weigh() / readings, max(waits_s)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--meters", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--postgres", action="store_true")
    arguments = parser.parse_args()
    costs = "| Time, s | Memory, MB | Time per reading | Memory per reading "
    print(f"| Form | Meters | Readings | File, MB {costs}| Bytes stored each | Longest GET, ms |")
    print("|---" * 10 + "|")
    for form in arguments.forms:
        first = None
        for meters in arguments.meters[:1] if form == "json" else arguments.meters:
            count, file_mb, time_s, mb, each, wait_s = measure(form, meters, arguments.postgres)
            first = first or (time_s / count, mb / count)
            print(
                f"| {form} | {meters:,} | {count:,} | {file_mb:.0f} | {time_s:.1f} | {mb:.0f} "
                f"| {time_s / count / first[0]:.2f} | {mb / count / first[1]:.2f} "
                f"| {each:.1f} | {wait_s * 1000:.0f} |",
                flush=True,
            )
    print("\nCosts per reading are ratios to the fewest meters', so 1 is in proportion.")


if __name__ == "__main__":
    main()
