"""Designs a second through the service, with one `leeway worker` and with two.

Postgres, Redis and the workers share the machine. One and two are measured in turns, with the
second worker paused, so that both are warm and noise falls on both.
"""

import signal
import time
from contextlib import ExitStack
from datetime import datetime
from statistics import median
from subprocess import DEVNULL

from sqlalchemy import func, select

from app.intervals import interval_at
from app.jobs.broker import Doorbell
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.operations.designing.runs import start_run
from app.schemas.runs import NewRun, RunStatus
from app.service import Service
from app.store.tables import Design, Job
from benchmarks.installation import HALF_HOUR, add_streets, empty_service
from tests.support.servers import LEEWAY, environment, free_port, redis_server, running

FEEDERS = [f"street{number}" for number in range(4)]
INTERVALS = 6
_ROUNDS = 3


def main() -> None:
    with empty_service() as service, ExitStack() as stack:
        first = interval_at(service.clock(), HALF_HOUR).start + 4 * HALF_HOUR
        add_streets(service, FEEDERS, [first + step * HALF_HOUR for step in range(INTERVALS)])
        port = free_port()
        stack.enter_context(redis_server(port))
        settings = service.settings.model_copy(update={"redis_url": f"redis://127.0.0.1:{port}"})
        env = environment(database_url=settings.database_url, redis_url=settings.redis_url)
        command = [LEEWAY, "worker", "--concurrency", 1]
        _, second = (
            stack.enter_context(running(command, env=env, stdout=DEVNULL)) for _ in range(2)
        )
        stack.callback(second.send_signal, signal.SIGCONT)
        doorbell = Doorbell(settings)
        _designs_per_s(service, doorbell, first)  # starts the solvers
        rates: dict[int, list[float]] = {1: [], 2: []}
        for _ in range(_ROUNDS):
            for workers, action in ((1, signal.SIGSTOP), (2, signal.SIGCONT)):
                second.send_signal(action)
                rates[workers].append(_designs_per_s(service, doorbell, first))
                print(f"  a round with {workers}: {rates[workers][-1]:.1f} designs/s", flush=True)
        print(f"{len(FEEDERS)} feeders like the demo's, {INTERVALS} intervals each")
        for workers, measured in rates.items():
            print(f"{workers} worker(s): {median(measured):.1f} designs/s")
        gain = median(two / one for one, two in zip(rates[1], rates[2], strict=True))
        print(f"two workers: x{gain:.2f} (target: at least 1.6)")
        _describe_designs(service)


def _designs_per_s(service: Service, doorbell: Doorbell, first: datetime) -> float:
    """From when the runs are stored until the last design is published."""
    with service.database.writing() as session:
        for name in FEEDERS:
            feeder = find_feeder(session, LOCAL_OPERATOR, name, lock=True)
            new = NewRun(start=first, end=first + INTERVALS * HALF_HOUR)
            start_run(session, feeder, new, service.clock())
    started, unfinished = time.perf_counter(), True
    doorbell.ring()
    while unfinished:
        if time.perf_counter() > started + 120:
            raise TimeoutError("the workers did not finish")
        time.sleep(0.05)
        with service.database.reading() as session:
            unfinished = session.scalar(select(Job.id).limit(1)) is not None
    return len(FEEDERS) * INTERVALS / (time.perf_counter() - started)


def _describe_designs(service: Service) -> None:
    stored_bytes = func.avg(func.length(Design.case) + func.length(Design.packed_result))
    with service.database.reading() as session:
        if error := session.scalar(select(Design.error).where(Design.status == RunStatus.FAILED)):
            raise RuntimeError(f"a design failed: {error}")
        design_s = median(session.scalars(select(Design.summary["design_s"].as_float())))
        size = session.execute(select(stored_bytes)).scalar_one()
    print(f"a design: {1000 * design_s:.0f} ms in the solver, {size / 1000:.1f} kB of files kept")


if __name__ == "__main__":
    main()
