"""Saying which period of a request a fault is in."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from app.intervals import rfc3339
from solver_core.errors import InputError, InputProblem


@contextmanager
def naming_period(index: int, time: datetime | None) -> Iterator[None]:
    """A fault at `customers[1].id` is told at `periods[3].customers[1].id`, with the time."""
    try:
        yield
    except InputError as error:
        suffix = f" (the period at {rfc3339(time)})" if time else ""
        faults = (
            InputProblem(f"periods[{index}].{each.where}".rstrip("."), each.message + suffix)
            for each in error.faults
        )
        raise type(error)(*faults) from None
