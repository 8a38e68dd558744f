"""Export tables as CSV in which users' text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import datetime

from app.intervals import rfc3339
from solver_core.formats.cells import kept_as_text

CSV_MEDIA_TYPE = "text/csv"


def write_csv(columns: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Numbers stay numbers, unrounded. Times are RFC 3339 in UTC, and None is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, datetime):
        return rfc3339(value)
    if value is None or isinstance(value, int | float):
        return value
    return kept_as_text(str(value))
