"""Gathering everything that is wrong with a table into one answer."""

from collections import Counter

from solver_core.errors import InputError, InputProblem

EMPTY = "is empty, and needs a value"

_LISTED = 100  # as many as a problem shows
_ROWS_NAMED = 10
_CAUSES_KEPT = 1000
_MOST_COUNTED = 50_000


class CellError(ValueError):
    """Cells with the same `cause` are summed up together when there are too many to list."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.message, self.cause = message, cause or message


class Faults:
    """Lists each fault while they are few. Beyond that it lists each cause, with its rows, so
    that one mistake made on every row doesn't hide the others."""

    def __init__(self, noun: str = "row") -> None:
        self._noun = noun
        self.error_type: type[InputError] = InputError
        self._total = 0
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, list[tuple[int, InputProblem]]] = {}

    def add(self, row: int, column: str, message: str, cause: str = "") -> None:
        cause = cause or message
        if cause not in self._counts and len(self._counts) >= _CAUSES_KEPT:
            cause = ""
        self._counts[cause] += 1
        if self._counts[cause] <= _LISTED:
            self._examples.setdefault(cause, []).append(
                (row, InputProblem(place(row, column, self._noun), message))
            )
        self._total += 1
        if self._total == _MOST_COUNTED:
            self.raise_any(InputProblem("file", "has too many faults for the rest to be checked"))

    def raise_any(self, *more: InputProblem) -> None:
        if not self._counts:
            return
        if self._total <= _LISTED:
            found = [each for examples in self._examples.values() for each in examples]
        else:
            found = [self._summary(cause) for cause in self._examples]
        found.sort(key=lambda each: each[0])
        raise self.error_type(*(fault for _, fault in found), *more)

    def by_row(self) -> dict[int, list[InputProblem]]:
        """For rows that stand or fall alone. Raises if a mistake is on too many to list."""
        if any(count > _LISTED for count in self._counts.values()):
            self.raise_any()
        found: dict[int, list[InputProblem]] = {}
        for examples in self._examples.values():
            for row, fault in examples:
                found.setdefault(row, []).append(fault)
        return found

    def _summary(self, cause: str) -> tuple[int, InputProblem]:
        (row, first), *others = sorted(self._examples[cause], key=lambda each: each[0])
        if not others:
            return row, first
        rows = list(dict.fromkeys(str(number) for number, _ in others))
        named = ", ".join(rows[:_ROWS_NAMED])
        if len(rows) > _ROWS_NAMED or self._counts[cause] > _LISTED:
            named += " and on"
        likewise = f"{self._counts[cause] - 1:,} more like it, in {self._noun}s {named}"
        return row, InputProblem(first.where, f"{first.message} ({likewise})")


def place(row: int, column: str = "", noun: str = "row") -> str:
    return f"{noun} {row}, {column}" if column else f"{noun} {row}"
