"""The service as real processes on its own Postgres and Redis, with traffic to keep it busy."""

import subprocess
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from itertools import count

import httpx2

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, Caller, interval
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

INTERVALS = 24
DESIGNED = {"from": rfc3339(NOON), "to": rfc3339(NOON + INTERVALS * HALF_HOUR)}


class Installation:
    def __init__(self, stack, database_url):
        self._stack, self.database_url = stack, database_url
        self.redis_port, self._port = free_port(), free_port()
        redis_url = f"redis://127.0.0.1:{self.redis_port}"
        self._env = environment(database_url=database_url, redis_url=redis_url, lease_s=2)
        self.redis = stack.enter_context(ExitStack())
        self.start_redis()
        leeway("migrate", database_url=database_url).check_returncode()
        self._start("scheduler")
        self.start_worker()
        key = leeway("keys", "create", "--role", "operator", database_url=database_url).stdout
        http = httpx2.Client(base_url=f"http://127.0.0.1:{self._port}", timeout=60, trust_env=False)
        self.dso = Caller(stack.enter_context(http), key.strip())
        self.start_api()

    def start_api(self):
        self.api = self._start("serve", "--port", self._port)
        wait_for(lambda: is_listening(self._port), "the API")

    def start_worker(self):
        self.worker = self._start("worker", "--concurrency", 1)

    def start_redis(self):
        self.redis.enter_context(redis_server(self.redis_port))

    def wait_until_ended(self, run):
        wait_for(lambda: self.dso.poll(run)["status"] not in ("queued", "running"), "the run")
        return self.dso.poll(run)["intervals"]

    def start_another_api(self, **settings):
        """The process, and the operator as its client."""
        port = free_port()
        process = self._start("serve", "--port", port, **settings)
        wait_for(lambda: is_listening(port), "the API")
        http = httpx2.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)
        return process, Caller(self._stack.enter_context(http), self.dso.key)

    def _start(self, *arguments, **settings):
        command, env = [LEEWAY, *arguments], environment(**settings) | self._env
        return self._stack.enter_context(running(command, env=env, stdout=subprocess.DEVNULL))


class Traffic:
    """A client that writes and another that reads, both without pause, whatever fails."""

    _numbers = count()

    def __init__(self, dso):
        self._dso, self._stop = dso, threading.Event()
        self.acknowledged, self.reads = [], []

    @contextmanager
    def flowing(self):
        """On leaving, checks that no write was lost or doubled and that no designs were mixed."""
        with ThreadPoolExecutor(2) as pool:
            clients = [pool.submit(self._write), pool.submit(self._read)]
            try:
                self.wait_for_more()
                yield self
                self.wait_for_more()
            finally:
                self._stop.set()
            for client in clients:
                client.result()
        self._check_writes()
        self._check_reads()

    def wait_for_more(self):
        writes, reads = len(self.acknowledged), len(self.reads)
        wait_for(lambda: len(self.acknowledged) > writes and len(self.reads) > reads, "traffic", 60)

    def _write(self):
        """An override and a forecast, each of a time of its own, sent until it is acknowledged."""
        while not self._stop.wait(0.05):
            number = next(self._numbers)
            start = NOON + timedelta(days=2) + number * HALF_HOUR
            span = {"start": rfc3339(start), "end": rfc3339(start + HALF_HOUR)}
            for name, body in (
                ("overrides", span | {"reason": "works", "export_kw": 1}),
                ("forecasts", {"intervals": [interval(start)]}),
            ):
                headers = {"Idempotency-Key": f"{name}{number}"}
                while not self._try("POST", f"{FEEDER}/{name}", json=body, headers=headers):
                    if self._stop.wait(0.1):
                        return
            self.acknowledged.append(span["start"])

    def _read(self):
        while not self._stop.wait(0.05):
            if page := self._try("GET", f"{FEEDER}/envelopes", params=DESIGNED):
                self.reads.append(page["items"])

    def _try(self, method, path, **options):
        """The only failures allowed are no connection, and 503 with `Retry-After`."""
        try:
            answer = self._dso.send(method, path, **options)
        except httpx2.TransportError:
            return None
        assert answer.is_success or (answer.status_code, answer.headers["retry-after"]) == (
            503,
            "5",
        )
        return answer.json() if answer.is_success else None

    def _check_writes(self):
        for name in ("overrides", "forecasts"):
            stored = [each["start"] for each in self._dso.all_pages(f"{FEEDER}/{name}")]
            assert len(set(stored)) == len(stored)
            assert set(self.acknowledged) <= set(stored)
        overrides = self._dso.all_pages(f"{FEEDER}/overrides")
        audited = self._dso.all_pages("/v1/audit", action="set_override")
        assert sorted(e["object_id"] for e in audited) == sorted(e["id"] for e in overrides)

    def _check_reads(self):
        results = {}
        for items in self.reads:
            by_start = defaultdict(list)
            for each in items:
                by_start[each["start"]].append(each)
            assert [len(each) for each in by_start.values()] == [len(HOMES)] * INTERVALS
            for start, envelopes in by_start.items():
                (run_id,) = {each["run_id"] for each in envelopes}
                if (run_id, start) not in results:
                    results[run_id, start] = self._dso.get(f"/v1/runs/{run_id}/result", at=start)
                for row, served in zip(results[run_id, start]["customers"], envelopes, strict=True):
                    assert row.items() <= served.items()
