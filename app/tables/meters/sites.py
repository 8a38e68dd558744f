"""Finding whose meter a name or a number is."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice

from app.errors import NotFoundError
from app.nmi import check_digit_of
from app.tables.faults import CellError, Faults
from app.tables.feeder_facts import LEAST_SUSPECT_KW
from app.tables.sheets import Cell, shown, tidy
from app.tables.table import SHORTENED_NUMBER, CustomerNames, as_text
from solver_core.notices import some_of

UNKNOWN = "unknown customer"
REGISTER_IT = "Give a meter's number in the register, as its connection_point_id"

_MOST_SEARCHED_FOR_A_SLIP = 3000
_NMI = re.compile(r"[0-9a-z]{10}", re.ASCII)


@dataclass(frozen=True, eq=False)
class Site:
    """A customer, with what its readings are checked against."""

    id: str
    connection_point_id: str | None
    timezone: str
    interval: timedelta = timedelta(minutes=30)
    plausible_kw: float = LEAST_SUSPECT_KW
    feeder_id: str = ""


class Sites:
    """Those that the sender may see. With `has_hidden`, there may be others."""

    def __init__(self, sites: Iterable[Site], *, has_hidden: bool = False) -> None:
        self.all, self.has_hidden = list(sites), has_hidden
        self._by_id: defaultdict[str, list[Site]] = defaultdict(list)
        self._by_point: defaultdict[str, list[Site]] = defaultdict(list)
        self._by_spelling: defaultdict[str, list[Site]] = defaultdict(list)
        for site in self.all:
            self._by_id[tidy(site.id).lower()].append(site)
            if point := tidy(site.connection_point_id or "").lower():
                self._by_point[point].append(site)
                self._by_spelling[_bare_number(point)].append(site)
        self.ids = self._by_id.keys()
        self._names = CustomerNames(islice(self.ids, _MOST_SEARCHED_FOR_A_SLIP))

    def matches(self, cell: Cell, *, is_meter: bool = False) -> list[Site]:
        """By id or by connection point. Under a meter's heading, the latter comes first."""
        name = as_text(cell).lower()
        by_id = self._by_id.get(name) or self._by_id.get(name.removeprefix("load."))
        by_point = self._by_point.get(name)
        exact = (by_point or by_id) if is_meter else (by_id or by_point)
        return exact or self._by_spelling.get(_bare_number(name), [])

    def find(self, cell: Cell, *, is_meter: bool = False, guessed_encoding: str = "") -> Site:
        """Raises `CellError`, with the cause `UNKNOWN` if there is simply no such customer."""
        found = self.matches(cell, is_meter=is_meter)
        if len(found) > 1:
            whose = some_of(f"{site.id!r} on feeder {site.feeder_id!r}" for site in found)
            raise CellError(
                f"{shown(cell)} could be any of the customers {whose}: give each its own "
                "connection_point_id, and go by that"
            )
        if found:
            return found[0]
        if SHORTENED_NUMBER.fullmatch(str(cell)) or (isinstance(cell, float) and cell > 1e15):
            advice = "send the file as it was exported, or format the column as text"
            raise CellError(f"{shown(cell)} is what a spreadsheet made of a number: {advice}")
        if is_meter:
            raise CellError(f"there is no customer {shown(cell)}. {REGISTER_IT}", UNKNOWN)
        raise CellError(self.unknown(cell, guessed_encoding), UNKNOWN)

    def unknown(self, cell: Cell, guessed_encoding: str) -> str:
        return self._names.unknown(cell, guessed_encoding)

    def passes_over(self, error: CellError, faults: Faults) -> bool:
        """Whether to leave out the meter that `find` refused, and not refuse its whole file.

        A DSO's files cover more than the feeders that it has modelled. Other senders are told
        that the meter is not found, as for any customer that is not theirs.
        """
        if error.cause == UNKNOWN and self.has_hidden:
            faults.error_type = NotFoundError
        return error.cause == UNKNOWN and not self.has_hidden

    def owner(self, names: Iterable[Cell], stated: str | None) -> Site:
        """Whose a file of one meter is. Any of `names`, from its preamble, may be the meter's."""
        named = [name for name in dict.fromkeys(names) if name != ""]
        known = {self.find(n, is_meter=True) for n in named if self.matches(n, is_meter=True)}
        if stated:
            site = self.find(stated)
            if known and site not in known:
                raise CellError(f"?customer= is {stated!r}, but the file is another customer's")
            return site
        if len(known) == 1:
            return known.pop()
        if len(self.all) == 1 and not named:
            return self.all[0]
        if named and not known:
            raise CellError(
                f"there is no customer {some_of(map(shown, named), 3)}. Give that in the register "
                "as a connection_point_id, or say whose the readings are in ?customer=",
                UNKNOWN,
            )
        raise CellError(
            "nothing says whose the readings are: name their column, as in "
            "?column=customer:HEADING, or the one customer in ?customer="
        )


def _bare_number(name: str) -> str:
    """Without what programs add and drop: quotes, spaces, zeros and an NMI's checksum."""
    name = name.strip("'").replace(" ", "").removesuffix(".0")
    if _NMI.fullmatch(name[:-1]) and name[-1] == check_digit_of(name[:-1]):
        name = name[:-1]
    return name.lstrip("0") or name if name.isdigit() else name
