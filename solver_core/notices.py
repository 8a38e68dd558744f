"""Wording shared by warnings and errors."""

from collections.abc import Iterable

NAMES_SHOWN = 10
PROBLEMS_SHOWN = 20


def some_of(names: Iterable[str], shown: int = NAMES_SHOWN) -> str:
    """The first few names, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - shown} more" if len(distinct) > shown else ""
    return ", ".join(distinct[:shown]) + more


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
