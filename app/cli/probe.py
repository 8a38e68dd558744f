"""`leeway probe`"""

import socket
from contextlib import closing
from enum import StrEnum
from http.client import HTTPConnection
from typing import Annotated

import typer

from app.errors import NotReadyError
from app.schemas.status import ProcessKind


class Part(StrEnum):
    api = "api"
    worker = "worker"
    scheduler = "scheduler"


def probe(
    part: Part, port: Annotated[int, typer.Option(min=1, max=65535, help="The API's.")] = 8000
) -> None:
    """Exit with 0 if that part is working on this host. For health checks."""
    if part is Part.api:
        _probe_api(port)
    else:
        _probe_heartbeat("worker" if part is Part.worker else "scheduler")


def _probe_api(port: int) -> None:
    with closing(HTTPConnection("127.0.0.1", port, timeout=8)) as connection:
        connection.request("GET", "/readyz")
        answer = connection.getresponse()
        if answer.status != 200:
            raise NotReadyError(answer.read().decode(errors="replace"))


def _probe_heartbeat(kind: ProcessKind) -> None:
    from app.cli.assembly import open_database
    from app.operations.health.processes import live_processes
    from app.settings import read_settings
    from app.store.schema import require_current_schema

    with open_database(read_settings()) as database, database.reading() as session:
        require_current_schema(database)
        alive = live_processes(session, kind, database.clock())
    if not any(process.id.startswith(f"{socket.gethostname()}:") for process in alive):
        raise NotReadyError(f"no {kind} on this host has been heard from lately")
