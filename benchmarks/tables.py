"""Whether loading five-minute forecasts for 300 customers costs in proportion to their size.

Each upload goes through the API into SQLite, in a fresh process. Time is that process's processor
time, and memory is how far its peak rose. Needs Linux.
"""

import io
import multiprocessing
import random
import re
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from fastapi.testclient import TestClient
from openpyxl import Workbook

from app.api.application import create_api
from app.jobs.worker import Worker
from app.operations.keys import create_key
from app.schemas.keys import NewKey
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from app.store.schema import migrate
from app.tables.writing import write_csv
from tests.support.streets import street_script

HOMES = [f"h{number}" for number in range(1, 301)]
DAYS = (1, 7)
STEPS_PER_DAY = 288
FIRST = datetime(2100, 1, 4, tzinfo=UTC)


def wide_rows(steps):
    draw = random.Random(0)
    for step in range(steps):
        start = FIRST + step * timedelta(minutes=5)
        yield [start.replace(tzinfo=None), *(round(draw.uniform(-3, 5), 3) for _ in HOMES)]


def long_csv(steps):
    rows = (
        (str(start), home, load_kw)
        for start, *loads in wide_rows(steps)
        for home, load_kw in zip(HOMES, loads, strict=True)
    )
    return write_csv(["start", "customer", "load_kw"], rows).encode()


def wide_csv(steps):
    rows = ([str(start), *loads] for start, *loads in wide_rows(steps))
    return write_csv(["start", *HOMES], rows).encode()


def wide_xlsx(steps):
    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["start", *HOMES])
    for row in wide_rows(steps):
        sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


FORMS = {"long CSV": long_csv, "wide CSV": wide_csv, "wide xlsx": wide_xlsx}


@contextmanager
def operating(path):
    settings = Settings.model_construct(database_url=f"sqlite:///{path}")
    with closing(Database(settings)) as database:
        migrate(database)
        service = Service(settings, database)
        with database.writing() as session:
            key = create_key(session, NewKey(role="operator"), service.clock()).key
        with TestClient(create_api(service), headers={"Authorization": f"Bearer {key}"}) as http:
            yield service, http


def prepare(path):
    with operating(path) as (service, http), closing(Worker(service)) as worker:
        feeder = {"id": "street", "schedule": {"interval_minutes": 5}}
        http.post("/v1/feeders", json=feeder).raise_for_status()
        model = {"model": ("street.dss", street_script(len(HOMES), seed=0))}
        http.put("/v1/feeders/street/network", files=model).raise_for_status()
        worker.drain()


def memory_mb(name):
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def upload_cost(path, warm_up, content, steps):
    with operating(path) as (_, http):

        def upload(table):
            answer = http.post("/v1/feeders/street/forecasts", files={"file": table})
            return answer.raise_for_status().json()

        upload(warm_up)
        before_mb, before_s = memory_mb("VmRSS"), time.process_time()
        receipt = upload(content)
        cost = time.process_time() - before_s, memory_mb("VmHWM") - before_mb
    assert (receipt["intervals"], receipt["incomplete"]) == (steps, []), receipt
    return cost


def main():
    sizes = "| Table | Days | Loads | File, MB "
    print(f"{sizes}| Time, s | Memory, MB | Time per load | Memory per load |")
    print("|---" * 8 + "|")
    with TemporaryDirectory() as folder:
        prepare(empty := Path(folder, "empty.sqlite"))
        for form, write in FORMS.items():
            first = None
            for days in DAYS:
                path = shutil.copy(empty, Path(folder, f"{write.__name__}{days}.sqlite"))
                steps = days * STEPS_PER_DAY
                content = write(steps)
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    time_s, mb = pool.submit(upload_cost, path, write(1), content, steps).result()
                first = first or (time_s / days, mb / days)
                print(
                    f"| {form} | {days} | {steps * len(HOMES):,} | {len(content) / 2**20:.1f} "
                    f"| {time_s:.1f} | {mb:.0f} "
                    f"| {time_s / days / first[0]:.2f} | {mb / days / first[1]:.2f} |",
                    flush=True,
                )
    print("\nCosts per load are ratios to one day's, so 1 is in proportion.")


if __name__ == "__main__":
    main()
