"""The parts that every process is handed, so that tests can supply their own clock."""

from collections.abc import Callable
from dataclasses import dataclass

from app.intervals import Clock
from app.settings import Settings
from app.store.clock import system_clock
from app.store.database import Database


def _let_workers_poll() -> None:
    """Embedded workers watch the database, so there is nobody to wake."""


@dataclass(frozen=True)
class Service:
    settings: Settings
    database: Database
    clock: Clock = system_clock
    wake_workers: Callable[[], None] = _let_workers_poll
