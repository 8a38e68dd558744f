"""Settling a meter table's columns, by their cells as well as their headings."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

from app.schemas.tables import MeterOptions
from app.tables.evidence import units_in, vocabulary, without_units, words
from app.tables.faults import Faults
from app.tables.header import same_heading
from app.tables.meters.cells import Cells
from app.tables.meters.findings import Findings
from app.tables.meters.headings import OWN_FIGURES, Heading, Role, role_of
from app.tables.meters.labels import is_bare_label, label_direction, quality_of
from app.tables.meters.sites import Sites
from app.tables.reader import Found, label_of
from app.tables.sheets import Cell, shown
from solver_core.notices import some_of

_TIME_ROLES: tuple[Role, ...] = ("date", "start", "end_date", "end", "zone")
_OWNER_ROLES: tuple[Role, ...] = ("customer", "meter", "serial")
_MULTIPLIER = vocabulary("multiplier multiplicateur scale scalar constant ratio")
_MOST_LABELS = 40
_OWNERS_TRIED = 2000


@dataclass(frozen=True)
class Columns:
    """Each heading has its final role. One that is left out is a `remark`."""

    headings: list[Heading]
    owner: int | None  # the column that says whose each row is

    def of(self, *roles: Role) -> list[int]:
        return [at for at, each in enumerate(self.headings) if each.role in roles]

    def label(self, at: int) -> str:
        return label_of(self.headings[at].text, at)

    @property
    def times(self) -> dict[str, int]:
        return {self.headings[at].role: at for at in self.of(*_TIME_ROLES)}

    @property
    def is_wide(self) -> bool:
        return any(each.site for each in self.headings)

    @property
    def has_own_names(self) -> bool:
        return any(self.headings[at].own_figure == "site_kw" for at in self.of("value"))


def settle_columns(
    found: Found,
    headings: Sequence[Heading],
    cells: Cells,
    sites: Sites,
    options: MeterOptions,
    findings: Findings,
) -> Columns:
    """Raises what is wrong with the header."""
    settled = [
        _by_its_cells(each, cells.filled(at) if _needs_cells(each) else None, options)
        for at, each in enumerate(headings)
    ]
    for at, each in enumerate(settled):
        is_kept = each.site or each.period or each.own_figure or each.role == "customer"
        if not is_kept and each.role != "remark" and not _has_any(cells, at):
            settled[at] = replace(each, role="remark")
    settled = _one_column_for_each_time(settled, cells)
    owner = _owner(settled, cells, sites)
    for at, each in enumerate(settled):
        if at != owner and each.role in _OWNER_ROLES:
            settled[at] = replace(each, role="remark" if each.role == "customer" else "serial")
    if any(each.site for each in settled) and not sites.has_hidden:
        for at, each in enumerate(settled):
            if each.role == "unknown" and re.match(r"[A-Z]*\d[0-9A-Z]{5,}", str(each.text)):
                settled[at] = replace(each, role="remark")
                findings.name("unknown_meters", label_of(each.text, at))
    columns, faults = Columns(settled, owner), Faults()
    for message in _header_faults(found, columns, cells, sites, options):
        faults.add(found.header[0], "", message)
    faults.raise_any()
    for at in columns.of("unknown"):
        findings.name("left_out", f"the column {columns.label(at)!r}")
    return columns


def _needs_cells(heading: Heading) -> bool:
    is_settled = heading.own_figure or heading.site or heading.period
    return not is_settled and heading.role not in _OWNER_ROLES


def _has_any(cells: Cells, at: int) -> bool:
    return cells.distinct[cells.codes[0, at]] != "" or bool(cells.filled(at))


def _by_its_cells(heading: Heading, filled: list[Cell] | None, options: MeterOptions) -> Heading:
    """A column of units or directions counts whatever its heading, even if it is to be ignored."""
    role = heading.role
    if any(same_heading(heading.text, name) for name in options.ignore):
        role = "remark"
    if not filled or heading.is_named:
        return replace(heading, role=role, site=heading.site if role == "value" else None)
    are_counts = all(re.fullmatch("[0-9]{1,9}", str(cell)) for cell in filled)
    are_words = len(filled) <= _MOST_LABELS and all(str(c)[0] not in "0123456789-" for c in filled)
    may_be_prose = role == "remark" and not (are_words and all(map(is_bare_label, filled)))
    if are_words and all(units_in(cell) and not without_units(cell) for cell in filled):
        role = "unit"
    elif are_words and not may_be_prose and role != "unit" and _are_registers(filled, heading):
        role = "label"
    elif role == "unknown" and heading.text == "" and are_counts:
        role = "remark"  # a data frame's index
    elif role == "unknown" and are_words and all(quality_of(cell, "") for cell in filled):
        role = "quality" if all(len(str(cell)) > 1 for cell in filled) else role
    elif role == "period" and not are_counts:
        role = "label" if are_words else "start"
    elif role in ("start", "end") and are_counts and max(map(len, map(str, filled))) <= 2:
        role = "period"  # the hour's number
    return replace(heading, role=role)


def _are_registers(filled: Sequence[Cell], heading: Heading) -> bool:
    said = [bool(label_direction(cell)[0] or units_in(cell, is_title=True)) for cell in filled]
    return all(said) or (any(said) and heading.role in ("label", "unknown"))


def _one_column_for_each_time(headings: list[Heading], cells: Cells) -> list[Heading]:
    by_role: defaultdict[Role, list[int]] = defaultdict(list)
    for at, each in enumerate(headings):
        by_role[each.role].append(at)
    unwanted = []
    for role in _TIME_ROLES:
        named = [at for at in by_role[role] if headings[at].is_named]
        in_utc = [at for at in by_role[role] if "utc" in words(headings[at].text)]
        # A column of weekdays' names has no digits.
        timed = [at for at in by_role[role] if re.search(r"\d", str(cells.filled(at)[0]))]
        unwanted += [at for at in by_role[role] if at not in (named or in_utc or timed or [at])]
    clocks = [at for at in by_role["start"] + by_role["end"] if at not in unwanted]
    if any(headings[at].is_named or "horodate" in words(headings[at].text) for at in clocks):
        # Enedis repeats on each row the dates between which the whole export was asked for.
        dates = by_role["date"] + by_role["end_date"]
        is_whole = all(len(str(cells.filled(at)[0])) > len("12:00:00 AM") for at in clocks)
        unwanted += [at for at in dates if is_whole and not headings[at].is_named]
    if clocks or any(each.period for each in headings):
        unwanted += by_role["period"]
    return [replace(h, role="remark") if at in unwanted else h for at, h in enumerate(headings)]


def _owner(headings: Sequence[Heading], cells: Cells, sites: Sites) -> int | None:
    """Of several, such as a connection point and a meter's serial, the one in the register."""

    def merit(at: int) -> tuple[bool, float, int]:
        names = cells.filled(at)[:_OWNERS_TRIED]
        known = sum(bool(sites.matches(name)) for name in names) / max(len(names), 1)
        return headings[at].is_named, known, -_OWNER_ROLES.index(headings[at].role)

    candidates = [at for at, each in enumerate(headings) if each.role in _OWNER_ROLES]
    return max(candidates, key=merit, default=None)


def names_in_titles(found: Found, sites: Sites) -> list[Cell]:
    """What a preamble has after or under a label such as `NMI`, and any known meter in it."""
    rows = [
        [part for cell in cells for part in _label_and_value(cell)] for _, cells in found.titles
    ]
    names: list[Cell] = []
    for row, under in zip(rows, [*rows[1:], []], strict=False):
        for at in (at for at, cell in enumerate(row) if role_of(cell) in _OWNER_ROLES):
            after = [cell for cell in row[at + 1 :] if cell != ""][:1]
            for near in (after, under[at : at + 1]):
                if near and (sites.matches(near[0]) or re.fullmatch(r"\S*\d\S*", str(near[0]))):
                    names += near
                    break
    numbers = re.findall(r"\b[A-Z]*\d[0-9A-Z]{5,}\b", f"{found.title} {found.sheet.name}")
    return names + [number for number in numbers if sites.matches(number)]


def _label_and_value(cell: Cell) -> list[Cell]:
    label, colon, value = str(cell).partition(":")
    return [label, value.strip()] if colon and value and role_of(label) in _OWNER_ROLES else [cell]


def _header_faults(
    found: Found, columns: Columns, cells: Cells, sites: Sites, options: MeterOptions
) -> Iterator[str]:
    listed = some_of((shown(each.text) for each in columns.headings if each.text != ""), 15)
    for named in (each.partition(":")[2] for each in options.column):
        if not any(same_heading(each.text, named) for each in columns.headings):
            yield f"?column= names {named!r}, but the header has {listed}"
    for role in _TIME_ROLES:
        if len(same := columns.of(role)) > 1:
            both = f"{columns.label(same[0])!r} and {columns.label(same[1])!r}"
            yield f"the columns {both} both give the {role.replace('_', ' ')}: name one in ?ignore="
    lacking = ["value"] * (not columns.of("value"))
    lacking += ["start"] * (not columns.of("date", "start", "end", "end_date"))
    if lacking:
        yield unrecognised(listed, lacking)
        return
    for at in columns.of("unknown"):
        text = columns.headings[at].text
        close = get_close_matches("_".join(words(text)), [*OWN_FIGURES, "end"], n=1, cutoff=0.8)
        if _MULTIPLIER.intersection(words(text)):
            if not all(re.fullmatch("1([.,]0*)?", str(cell)) for cell in cells.filled(at)):
                yield f"{shown(text)} may scale the values: if they include it, name it in ?ignore="
        elif text == "":
            yield f"{columns.label(at)} has values, but no heading"
        elif columns.is_wide:
            unknown = sites.unknown(text, found.sheet.guessed_encoding)
            yield f"{unknown}. To leave its column out, name it in ?ignore="
        elif close or columns.has_own_names:
            hint = f": did you mean {close[0]}?" if close else "."
            yield f"{shown(text)} is not a known column{hint} To leave it out, name it in ?ignore="
    if columns.is_wide:
        for at in (at for at in columns.of("value") if not columns.headings[at].site):
            unknown = sites.unknown(columns.headings[at].text, found.sheet.guessed_encoding)
            yield f"{unknown}. To leave its column out, name it in ?ignore="


def unrecognised(headings: str, lacking: Sequence[str]) -> str:
    options = " and ".join(f"?column={role}:HEADING" for role in lacking)
    return (
        f"has no header that shows the {' or the '.join(lacking)}. It has {headings}. Don't rename "
        f"the columns, but name them, with {options}. Give times that end their periods the role "
        "end, and say what the file doesn't with ?unit=kw, w, kwh or wh and ?positive=import or "
        "export"
    )
