"""Finding a table's header among title rows, and telling what each column is."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC
from difflib import get_close_matches
from functools import cached_property
from itertools import zip_longest

from app.tables.evidence import direction_in, units_in
from app.tables.sheets import Cell, shown
from app.tables.zones import zone_in

# Columns for people, which say nothing that a design depends on.
REMARKS = frozenset(
    {"address", "comment", "comments", "description", "name", "note", "notes", "remark", "remarks"}
)
CUSTOMER_NAMES = ("customer", "id", "customer_id")
TIME_FIELDS = frozenset({"start", "end", "date", "time", "valid_from", "valid_until"})

_ZONE = re.compile(r"[(\[].*|(?:utc|gmt).*|[ _][a-z]+$", re.IGNORECASE)
_UNITS = ("kw", "kvar", "kva", "pu", "v")


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table."""

    fields: Collection[str]
    required: Sequence[Collection[str]]  # one of each of these
    aliases: Mapping[str, str] = field(default_factory=dict)
    may_be_wide: bool = False  # a column per customer, in place of `customer` and the values

    def field_of(self, heading: Cell) -> str | None:
        """Case, spaces and punctuation don't matter: `Load (kW)` is `load_kw`."""
        if found := self._fields_by_letters.get(_letters(heading)):
            return found
        # A time's heading may add its zone: `Start (UTC)`.
        bare = self._fields_by_letters.get(_letters(_ZONE.sub("", str(heading)[:200])))
        is_zone = "local" in _words(heading) or zone_in(str(heading).upper(), UTC)
        return bare if bare in TIME_FIELDS and (is_zone or zone_in(str(heading), UTC)) else None

    @cached_property
    def _fields_by_letters(self) -> dict[str, str]:
        known = {each: each for each in self.fields} | dict(self.aliases)
        if "customer" in self.fields:
            known |= dict.fromkeys(CUSTOMER_NAMES, "customer")
        return {_letters(spelling): name for spelling, name in known.items()}

    def lacking(self, found: Collection[str]) -> list[str]:
        return [" or ".join(any_of) for any_of in self.required if not set(any_of) & set(found)]

    def advice_on(self, heading: Cell) -> str:
        """Why a column is not understood."""
        name = "_".join(_words(heading))
        # Never suggest a new name for these: the values would be misread under it.
        if units := [unit for unit in units_in(heading) if unit.scale != 1 or unit.is_energy]:
            return (
                f"column {shown(heading)} is in {units[0].name}: convert its values to average "
                "power, in kW, kvar or kVA, and name it so"
            )
        if "load_kw" in self.fields and (direction_in(heading)[0] == "export" or "site" in name):
            return (
                f"column {shown(heading)} counts export, and load_kw counts consumption: reverse "
                "its signs before you name it so or, to leave it out, name it in ?ignore="
            )
        close = get_close_matches(name, self.fields, n=1, cutoff=0.7)
        hint = f"did you mean {close[0]}?" if close else f"they are {', '.join(self.fields)}."
        return (
            f"{shown(heading)} is not a known column: {hint} To leave it out, name it in ?ignore="
        )


def is_power(field_name: str) -> bool:
    return field_name.endswith(("_kw", "_kvar", "_kva", "_kwp", "_weight"))


def same_heading(one: Cell, other: Cell) -> bool:
    return _words(one) == _words(other)


def repeats_units(headings: Sequence[Cell], cells: Sequence[Cell]) -> bool:
    """Whether a row only says `kW`, or the unit that is in its column's name."""
    pairs = zip_longest(map(_letters, headings), map(_letters, cells), fillvalue="")
    units = [(heading, unit) for heading, unit in pairs if unit]
    return bool(units) and all(
        unit == next((own for own in _UNITS if heading.endswith(own)), "kw")
        for heading, unit in units
    )


def is_remark(heading: Cell) -> bool:
    return _letters(heading) in REMARKS


def _words(heading: Cell) -> list[str]:
    return re.findall(r"[^\W_]+", str(heading)[:200].lower())


def _letters(heading: Cell) -> str:
    return "".join(_words(heading))
