"""Postgres, PgBouncer, Redis, nginx and `leeway` processes, on free loopback ports."""

import os
import shutil
import signal
import socket
import string
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg

from tests.support import REPOSITORY, missing

LEEWAY = Path(sys.executable).with_name("leeway")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what, timeout_s=180):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def environment(**settings):
    """This process's environment, with only the given Leeway settings."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("LEEWAY_")}
    settings = {"log_level": "warning", **settings}
    return inherited | {f"LEEWAY_{name.upper()}": str(value) for name, value in settings.items()}


def leeway(*arguments, **settings):
    """Run a command to its end."""
    return subprocess.run(
        [LEEWAY, *map(str, arguments)],
        env=environment(**settings),
        capture_output=True,
        text=True,
        timeout=300,
    )


@contextmanager
def running(command, **options):
    """A process that gets SIGTERM on leaving."""
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            try:
                process.wait(60)
            except subprocess.TimeoutExpired:
                process.kill()
                raise


class Postgres:
    """A cluster in a temporary folder. Its zone is far from UTC, to catch careless times."""

    def __init__(self, standby_of=None):
        found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
        if not any(found):
            missing("Postgres")
        self._bin = Path(next(filter(None, found))).resolve().parent
        self._user = "postgres" if os.geteuid() == 0 else None  # it won't run as root
        self._folder = Path(tempfile.mkdtemp(prefix="leeway-postgres-"))
        if self._user:
            shutil.chown(self._folder, self._user)
        self.port = free_port()
        if standby_of:
            source = f"--dbname=postgresql://leeway@127.0.0.1:{standby_of.port}"
            self._run("pg_basebackup", source, "-R", "--checkpoint=fast", "--no-sync")
        else:
            self._run("initdb", "--username=leeway", "--auth=trust", "--encoding=UTF8", "--no-sync")

    def start(self):
        options = (
            f"-p {self.port} -h 127.0.0.1 -c unix_socket_directories= -c fsync=off "
            "-c timezone=Pacific/Chatham"
        )
        self._run("pg_ctl", "start", "--wait", "--log", self._folder / "log", "-o", options)

    def stop(self, mode="fast"):
        """`immediate` is a crash: the next start recovers from the log."""
        self._run("pg_ctl", "stop", "--wait", f"--mode={mode}")

    def promote(self):
        self._run("pg_ctl", "promote", "--wait")

    def program(self, name):
        return self._bin / name

    def remove(self):
        shutil.rmtree(self._folder)

    def new_database(self):
        """The URL of an empty database."""
        server, name = f"postgresql://leeway@127.0.0.1:{self.port}", f"test_{uuid.uuid4().hex}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"

    def _run(self, program, *arguments):
        command = [self._bin / program, "--pgdata", self._folder / "data", *arguments]
        done = subprocess.run(
            command, user=self._user, cwd=self._folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr


@contextmanager
def pgbouncer(database_url):
    """In transaction mode, with each transaction on another connection. Yields the new URL."""
    program = (
        shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer") or missing("PgBouncer")
    )
    port, server_port = free_port(), urlsplit(database_url).port
    settings = [
        "[databases]",
        f"* = host=127.0.0.1 port={server_port} user=leeway",
        "[pgbouncer]",
        "listen_addr = 127.0.0.1",
        f"listen_port = {port}",
        "unix_socket_dir =",
        "auth_type = any",
        "pool_mode = transaction",
        "server_round_robin = 1",
    ]
    with tempfile.NamedTemporaryFile("w", prefix="leeway-pgbouncer-") as file:
        print(*settings, sep="\n", file=file, flush=True)
        Path(file.name).chmod(0o644)
        user = "nobody" if os.geteuid() == 0 else None  # it won't run as root
        with running([program, "--quiet", file.name], user=user) as process:
            wait_for(lambda: process.poll() is not None or is_listening(port), "PgBouncer")
            assert process.poll() is None, "PgBouncer refused its configuration"
            yield database_url.replace(f":{server_port}/", f":{port}/")


@contextmanager
def redis_server(port, *options):
    if not shutil.which("redis-server"):
        missing("Redis")
    command = ["redis-server", "--port", port, "--bind", "127.0.0.1", "--save", "", *options]
    with running(command, stdout=subprocess.DEVNULL):
        wait_for(lambda: is_listening(port), "Redis")
        yield


@contextmanager
def nginx_proxy(name, upstream_port, certificates, secret=""):
    """nginx on deploy/nginx/NAME.conf.template, filled in as its image does. Yields its port."""
    program = shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or missing("nginx")
    port, template = free_port(), REPOSITORY / "deploy" / "nginx" / f"{name}.conf.template"
    site = string.Template(template.read_text()).safe_substitute(
        LEEWAY_LISTEN=f"127.0.0.1:{port}",
        LEEWAY_UPSTREAM=f"127.0.0.1:{upstream_port}",
        LEEWAY_CERTIFICATES=certificates,
        LEEWAY_CSIP_PROXY_SECRET=secret,
    )
    with tempfile.TemporaryDirectory(prefix="leeway-nginx-") as folder:
        buffers = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = "".join(f"{each}_temp_path {each};" for each in buffers)
        Path(folder, "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; events {}\n"
            f"http {{ access_log off; {paths}\n{site}}}\n"
        )
        with running([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
            wait_for(lambda: process.poll() is not None or is_listening(port), "nginx")
            assert process.poll() is None, "nginx refused its configuration"
            yield port
