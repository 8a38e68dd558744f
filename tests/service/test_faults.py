"""Real processes and servers, stopped in mid-work."""

from contextlib import ExitStack

import httpx2
import pytest

from tests.service.driver import HALF_HOUR, HOMES, NOON, Caller, battery, interval, model
from tests.support.servers import (
    LEEWAY,
    environment,
    free_port,
    is_listening,
    leeway,
    redis_server,
    running,
    wait_for,
)


class Installation:
    def __init__(self, stack, database_url):
        self._stack, self._redis_port, port = stack, free_port(), free_port()
        redis_url = f"redis://127.0.0.1:{self._redis_port}"
        self._env = environment(database_url=database_url, redis_url=redis_url, lease_s=3)
        self.redis = stack.enter_context(ExitStack())
        self.start_redis()
        leeway("migrate", database_url=database_url).check_returncode()
        self.start("serve", "--port", port)
        self.start("scheduler")
        self.worker = self.start("worker", "--concurrency", 1)
        key = leeway("keys", "create", "--role", "operator", database_url=database_url).stdout
        http = httpx2.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)
        self.dso = Caller(stack.enter_context(http), key.strip())
        wait_for(lambda: is_listening(port), "the API")

    def start(self, *arguments):
        return self._stack.enter_context(running([LEEWAY, *arguments], env=self._env))

    def start_redis(self):
        self.redis.enter_context(redis_server(self._redis_port))

    def wait_until_served(self, run):
        wait_for(lambda: self.dso.poll(run)["status"] not in ("queued", "running"), "the run")
        intervals = self.dso.poll(run)["intervals"]
        assert {each["publication"] for each in intervals} == {"published"}, intervals


@pytest.fixture(scope="module")
def installation(postgres):
    with ExitStack() as stack:
        installed = Installation(stack, postgres.new_database())
        dso = installed.dso
        dso.post("/v1/feeders", {"id": "lane", "schedule": {"automatic": False}})
        dso.upload(model())
        dso.wait_for_import()
        dso.declare(*map(battery, HOMES))
        dso.forecast(*(interval(NOON + step * HALF_HOUR) for step in range(24)))
        yield installed


def test_a_killed_workers_job_is_done_by_another(installation):
    dso = installation.dso
    run = dso.run(intervals=24)
    wait_for(lambda: dso.poll(run)["progress"]["running"], "a design to start")
    installation.worker.kill()
    assert dso.poll(run)["status"] == "running"
    installation.worker = installation.start("worker", "--concurrency", 1)
    installation.wait_until_served(run)


def test_work_accepted_without_redis_is_done_when_it_returns_empty(installation):
    installation.redis.close()
    run = installation.dso.run()
    installation.dso.envelope()
    installation.dso.get("/readyz")
    installation.start_redis()
    installation.wait_until_served(run)


def test_every_process_reconnects_after_postgres_restarts(installation, postgres):
    dso = installation.dso
    before = dso.envelope()
    postgres.stop()
    try:
        dso.envelope(status=503)
    finally:
        postgres.start()
    assert dso.envelope() == before
    installation.wait_until_served(dso.run())
