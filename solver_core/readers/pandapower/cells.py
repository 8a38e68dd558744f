"""A net's rows and cells as plain Python values."""

from collections import Counter
from collections.abc import Iterator
from math import isfinite
from typing import Any

import pandas as pd

Net = Any  # pandapowerNet: a dictionary of tables
Row = dict[str, Any]


def rows(net: Net, table: str) -> Iterator[tuple[int, Row]]:
    """The rows that are in service."""
    for index, row in zip(net[table].index, net[table].to_dict("records"), strict=True):
        if row.get("in_service", True):
            yield int(index), row


def number(row: Row, column: str, default: Any = None) -> Any:
    """The cell, or `default` where it is missing or not a finite number."""
    value = row.get(column)
    return float(value) if isinstance(value, int | float) and isfinite(value) else default


def text(row: Row, column: str) -> str:
    value = row.get(column)
    return "" if value is None or pd.isna(value) is True else str(value).strip().lower()


def unique_names(net: Net, table: str) -> dict[int, str]:
    """By index. Where a name is missing or repeated, the index tells the rows apart."""
    given = {int(i): text({"name": name}, "name") for i, name in net[table]["name"].items()}
    uses = Counter(given.values())
    names = {}
    for index, name in given.items():
        if not name or uses[name] > 1:
            name = f"{name or table}_{index}"
            while name in uses:
                name += "_"
            uses[name] += 1
        names[index] = name
    return names
