"""A study's results, as rows of named cells, and writing them as CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from solver_core.formats.cells import kept_as_text

Row = dict[str, Any]
Tables = dict[str, list[Row]]

DECIMALS = 6  # Shows a violation of a millionth of a per unit


def where(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def column(rows: Sequence[Row], name: str) -> list[Any]:
    return [row[name] for row in rows]


def distinct(rows: Sequence[Row], name: str) -> list[Any]:
    """In the order that they first appear."""
    return list(dict.fromkeys(column(rows, name)))


def change_percent(value: float, reference: float | None) -> float | None:
    return 100 * (value / reference - 1) if reference else None


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    columns = list(rows[0])
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_cell(row[name]) for name in columns] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return round(float(value), DECIMALS) + 0.0
    return kept_as_text(value) if isinstance(value, str) else value
