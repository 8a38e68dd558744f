"""One release's installation: its own Postgres and Redis, and its processes."""

import io
import subprocess
import tarfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import httpx2
import psycopg
from redis import Redis

from benchmarks.fleet.processes import Snapshot, read_process
from tests.service.driver import Caller
from tests.support import REPOSITORY
from tests.support.servers import (
    LEEWAY,
    Postgres,
    environment,
    free_port,
    is_listening,
    redis_server,
    running,
    wait_for,
)

FIRST_RELEASE = "a3e4c46"
FIRST_SCHEMA = "0002"
BASE = "streets"  # the database that the others start as copies of

_STATEMENTS = """
SELECT coalesce(sum(calls), 0) FROM pg_stat_statements
WHERE userid <> current_user::regrole AND query !~* '^(begin|commit|rollback|deallocate|;|$)'
"""


def unpack_first_release(folder: Path) -> None:
    command = ["git", "-C", REPOSITORY, "archive", FIRST_RELEASE]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)


@dataclass
class Usage:
    """`processor_s` is by part: api, scheduler, worker, solver, postgres and redis."""

    elapsed_s: float = 0.0
    processor_s: Counter[str] = field(default_factory=Counter)
    statements: int = 0

    def of(self, *parts: str) -> float:
        return sum(self.processor_s[part] for part in parts or self.processor_s)


class Release:
    """`source` is the folder that its code is imported from."""

    def __init__(self, stack: ExitStack, name: str, source: Path) -> None:
        self.name, self._source = name, source
        self._postgres = postgres = Postgres()
        stack.callback(postgres.remove)
        postgres.start()
        with self._connect("postgres", "leeway") as admin:
            admin.execute("ALTER SYSTEM SET shared_preload_libraries = pg_stat_statements")
            admin.execute("CREATE ROLE benchmark SUPERUSER LOGIN")  # whose statements don't count
        postgres.stop()
        postgres.start()
        stack.callback(postgres.stop, "immediate")
        self._admin = stack.enter_context(self._connect("postgres"))
        self._admin.execute("CREATE EXTENSION pg_stat_statements")
        self._redis_port = free_port()
        stack.enter_context(redis_server(self._redis_port))
        with Redis(port=self._redis_port, host="127.0.0.1") as redis:
            self._redis_pid = redis.info("server")["process_id"]
        self._postgres_pid = read_process(self._admin.info.backend_pid).parent
        self._pids: list[tuple[str, int]] = []
        self._key = ""

    @contextmanager
    def serving(self, database: str) -> Iterator[None]:
        """With the API alone, on a new database. Any but `BASE` is dropped afterwards."""
        template = "template0" if database == BASE else BASE
        self._admin.execute(f"CREATE DATABASE {database} TEMPLATE {template}")
        self._database, self.port = database, free_port()
        with ExitStack() as self._stack:
            self._connection = self._stack.enter_context(self._connect(database))
            if database == BASE:
                self._run("migrate")
                self._key = self._run("keys", "create", "--role", "operator").strip()
            self._start("api", "serve", "--port", self.port)
            wait_for(lambda: is_listening(self.port), "the API")
            address = f"http://127.0.0.1:{self.port}"
            http = httpx2.Client(base_url=address, timeout=120, trust_env=False)
            self.dso = Caller(self._stack.enter_context(http), self._key)
            yield
        self._pids = []
        if database != BASE:
            self._admin.execute(f"DROP DATABASE {database} WITH (FORCE)")

    def start_scheduler(self, wait: bool = True, **settings: object) -> None:
        self._start("scheduler", "scheduler", **settings)
        self._wait_for_heartbeats("scheduler", int(wait))

    def start_workers(self, count: int) -> None:
        for _ in range(count):
            self._start("worker", "worker", "--concurrency", 1)
        self._wait_for_heartbeats("worker", count)

    def sql(self, statement: str, *values: object) -> list[tuple]:
        cursor = self._connection.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else []

    def one(self, statement: str, *values: object):
        return self.sql(statement, *values)[0][0]

    def wait_for_designs(self) -> None:
        """Raises if one has failed, as that would cost less than a design does."""
        busy = """
        SELECT EXISTS (SELECT FROM jobs) OR EXISTS (SELECT FROM stale_intervals
            JOIN feeders f ON f.id = feeder_id WHERE automatic)
        """
        wait_for(lambda: not self.one(busy), "the workers", timeout_s=7200)
        if errors := self.sql("SELECT error FROM designs WHERE status = 'failed' LIMIT 1"):
            raise RuntimeError(f"a design of {self.name} failed: {errors[0][0]}")

    @contextmanager
    def measuring(self) -> Iterator[Usage]:
        """The usage is filled in on leaving."""
        usage, statements = Usage(), self._admin.execute(_STATEMENTS).fetchone()[0]
        before, started = self._processor_s(), time.perf_counter()
        yield usage
        usage.elapsed_s = time.perf_counter() - started
        usage.processor_s = self._processor_s() - before
        usage.statements = int(self._admin.execute(_STATEMENTS).fetchone()[0] - statements)

    def _processor_s(self) -> Counter[str]:
        now, postgres = Snapshot(), self._postgres_pid
        total = Counter({"postgres": now.own_s(postgres) + now.descendants_s(postgres)})
        total["postgres"] -= now.own_s(self._connection.info.backend_pid)  # the benchmark's own
        total["redis"] = now.own_s(self._redis_pid)
        for part, pid in self._pids:
            total[part] += now.own_s(pid)
            total["solver" if part == "worker" else part] += now.descendants_s(pid)
        return total

    def _wait_for_heartbeats(self, kind: str, count: int) -> None:
        beating = "SELECT count(*) FROM heartbeats WHERE kind = %s"
        wait_for(lambda: self.one(beating, kind) >= count, f"the {kind}")

    def _connect(self, database: str, user: str = "benchmark") -> psycopg.Connection:
        return psycopg.connect(self._url(database, user), autocommit=True)

    def _url(self, database: str, user: str) -> str:
        return f"postgresql://{user}@127.0.0.1:{self._postgres.port}/{database}"

    def _environment(self, **settings: object) -> dict[str, str]:
        database_url = self._url(self._database, "leeway")
        redis_url = f"redis://127.0.0.1:{self._redis_port}"
        return environment(database_url=database_url, redis_url=redis_url, **settings) | {
            "PYTHONPATH": str(self._source),
            "PYTHONWARNINGS": "ignore:::celery.platforms",  # about running as root
            "OPENBLAS_NUM_THREADS": "1",
        }

    def _run(self, *arguments: str) -> str:
        options = {"env": self._environment(), "stdout": subprocess.PIPE, "text": True}
        return subprocess.run([LEEWAY, *arguments], check=True, **options).stdout

    def _start(self, part: str, *arguments: object, **settings: object) -> None:
        options = {"env": self._environment(**settings), "stdout": subprocess.DEVNULL}
        process = self._stack.enter_context(running([LEEWAY, *arguments], **options))
        self._pids.append((part, process.pid))
