"""Tables of readings: a row for each period, for each day, or a column for each customer."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from app.schemas.measurements import MAX_VOLTAGE_V
from app.schemas.tables import DateOrder, DecimalMark, MeterOptions
from app.tables.evidence import (
    TITLE_CELLS_APART,
    Unit,
    direction_in,
    units_in,
    vocabulary,
    without_units,
    words,
)
from app.tables.faults import EMPTY, CellError, Faults
from app.tables.meters.cells import Cells, groups
from app.tables.meters.channels import (
    POWER_FLOWS,
    Channel,
    Source,
    Whole,
    are_running_totals,
    mean_values,
    without_repeats,
)
from app.tables.meters.columns import names_in_titles, settle_columns, unrecognised
from app.tables.meters.findings import Findings
from app.tables.meters.headings import read_headings, recognise
from app.tables.meters.labels import label_direction
from app.tables.meters.meanings import NOT_PERIODS, Defaults, Meaning, Meanings, chosen
from app.tables.meters.sites import Site, Sites
from app.tables.meters.timing import Timed, Timing
from app.tables.meters.values import Values
from app.tables.reader import NO_ROWS, Found, data_rows, find_header, refuse_data_in_titles
from app.tables.sheets import Cell, Row, Sheet, Unreadable, shown
from app.tables.table import as_text
from app.tables.times import looks_like_time
from solver_core.errors import InputError, InputProblem
from solver_core.notices import some_of

MAX_CELLS = 150_000_000
MAX_KINDS_OF_ROW = 200_000

# Words in the headers of European utilities, which put the day first.
_DAY_FIRST = vocabulary("ean mprn mpan horodate prm cups datum debut nmi")
_DECIMAL_COMMA = vocabulary("ean cups datum debut")
_CELLS_JUDGED = 320  # more than a day of five-minute periods
_TOTALS = ("total", "totals", "totaal", "sum", "summe")

Kind = tuple[Meaning, ...]  # what a row's value columns mean


def read_meter_table(
    sheets: Sequence[Sheet],
    sites: Sites,
    options: MeterOptions,
    defaults: Defaults,
    findings: Findings,
    advance: Callable[[float], None],
) -> Source:

    def recognise_row(cells: list[Cell]) -> tuple[int, bool]:
        """A very wide row is judged by its two ends."""
        ends = cells[:_CELLS_JUDGED] + cells[_CELLS_JUDGED:][-_CELLS_JUDGED:]
        return recognise(read_headings(ends, sites, options))

    found = find_header(sheets, recognise_row)
    if not found.headings_known or len(found.header[1]) < 2:
        listed = f"{some_of(map(shown, found.header[1]), 15)} in row {found.header[0]}"
        raise InputError(InputProblem("file", unrecognised(listed, ("customer", "start", "value"))))
    if found.sheet.has_siblings:
        findings.name("sheet", repr(found.sheet.name))
    with _at_the_header(found):
        return _Table(found, sites, options, findings, advance).source(defaults)


@contextmanager
def _at_the_header(found: Found) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        raise InputError(InputProblem(f"row {found.header[0]}", error.message)) from None


class _Table:
    def __init__(
        self,
        found: Found,
        sites: Sites,
        options: MeterOptions,
        findings: Findings,
        advance: Callable[[float], None],
    ) -> None:
        self._found, self._sites, self._options, self._findings = found, sites, options, findings
        self._faults = faults = Faults()
        sheet, (header_row, texts) = found.sheet, found.header
        headings = read_headings(texts, sites, options)
        times = [at for at, each in enumerate(headings) if each.role in ("date", "start", "end")]
        if found.is_complete:
            refuse_data_in_titles(found, faults, times, looks_like_time)
        titles = [found.title, sheet.name]
        self._under_header, rows = _without_row_of_units(data_rows(found, faults, titles))
        rows = (row for row in rows if not _is_footer(row[1], titles))
        length = sheet.length or float("inf")
        self._cells = cells = Cells.of(rows, len(texts), MAX_CELLS, lambda n: advance(n / length))
        if not len(cells.rows):
            faults.add(header_row, "", NO_ROWS)
            faults.raise_any()
        self._title = TITLE_CELLS_APART.join(titles)
        self._columns = columns = settle_columns(found, headings, cells, sites, options, findings)
        said = {word for text in texts for word in words(text)}
        comma: DecimalMark | None = "comma" if said & _DECIMAL_COMMA else None
        self._values = Values(
            cells, columns, (options.decimal, sheet.delimiter, comma), faults, findings
        )
        order: DateOrder | None = "dmy" if said & _DAY_FIRST else None
        self._timing = Timing(
            cells, columns, self._title, options, sheet.day_zero, order, faults, findings
        )
        self._periods = [at for at in columns.of("value") if columns.headings[at].period]
        self._timed: dict[tuple[str, int, bool], Timed] = {}
        self._kinds: list[Kind] = []
        self._kind_of_row = np.zeros(0, np.int32)

    def source(self, defaults: Defaults) -> Source:
        self._sort_rows_into_kinds(defaults)
        rows_by_site = self._rows_by_site()
        channels = {
            site: partial(self._channels, site, rows) for site, rows in rows_by_site.items()
        }
        if not channels:
            self._faults.raise_any()
        zone = self._timing.zone(next(iter(channels)).timezone) if channels else None
        return Source({**channels}, zone, self._faults)

    def _sort_rows_into_kinds(self, defaults: Defaults) -> None:
        columns, headings = self._columns, self._columns.headings
        values = self._periods[:1] or columns.of("value")
        labels, units = columns.of("label"), columns.of("unit")
        serials = [at for at in columns.of("serial") if at != columns.owner]
        filled, kind_of_row = self._cells.kinds([*labels, *units, *serials])
        if len(filled) * len(values) > MAX_KINDS_OF_ROW:
            raise CellError(f"the rows have over {MAX_KINDS_OF_ROW:,} different labels")
        labellings = {tuple(own[: len(labels) + len(units)]): () for own in filled}
        meanings = Meanings(self._title, self._options, defaults, self._findings)
        meanings.has_one_value = len(values) == 1
        meanings.has_labelled_directions = any(
            label_direction(cell)[0] for own in labellings for cell in own[: len(labels)]
        )
        directions = {direction_in(headings[at].evidence)[0] for at in values}
        meanings.has_directed_columns = {"import", "export"} <= directions
        meanings.are_all_positive = all(
            self._values.are_all_positive(at)
            for at in values
            if headings[at].own_figure == "site_kw"
        )
        more_units = {at: self._units_beside(at) for at in values}
        by_labels = {
            own: [
                meaning
                for at in values
                if (
                    meaning := meanings.of(
                        at, headings[at], more_units[at], own[: len(labels)], own[len(labels) :]
                    )
                )
            ]
            for own in labellings
        }
        numbers: dict[Kind, int] = {}
        renumbered = []
        for own in filled:
            meter = " ".join(map(as_text, own[len(labels) + len(units) :]))
            found = by_labels[tuple(own[: len(labels) + len(units)])]
            # Rows with labels that tell nothing are of one channel, however those describe it.
            kind = tuple(replace(each, name=f"{each.name} {meter}") for each in found)
            renumbered.append(numbers.setdefault(kind, len(numbers)))
        self._kinds, self._kind_of_row = list(numbers), np.array(renumbered, np.int32)[kind_of_row]

    def _units_beside(self, column: int) -> set[Unit]:
        under = units_in(self._under_header[column]) if self._under_header else set()
        return under | self._values.units_after(self._periods or [column])

    def _rows_by_site(self) -> dict[Site, Whole]:
        columns, sites, stated = self._columns, self._sites, self._options.customer
        every_row = np.arange(len(self._cells.rows))
        if columns.is_wide:
            return {
                site: every_row for at in columns.of("value") if (site := columns.headings[at].site)
            }
        named = names_in_titles(self._found, sites)
        names, name_of_row = self._cells.kinds([] if columns.owner is None else [columns.owner])
        if columns.owner is not None and len(names) == 1:
            is_told = stated or (any(map(sites.matches, named)) and not sites.matches(names[0][0]))
            named = [*names[0], *named]
        if columns.owner is None or (len(names) == 1 and is_told):
            try:
                return {sites.owner(named, stated): every_row}
            except CellError as error:
                sites.passes_over(error, self._faults)
                self._faults.add(self._found.header[0], "", error.message)
                return {}
        if stated:
            raise CellError("?customer= is for a file of one meter, and this has several")
        is_meter = (
            columns.headings[columns.owner].role != "customer"
            or columns.headings[columns.owner].is_named
        )
        pieces: defaultdict[Site, list[Whole]] = defaultdict(list)
        for at, rows in groups(name_of_row).items():
            (name,) = names[at]
            try:
                if name == "" or isinstance(name, Unreadable):
                    raise CellError(name.reason if isinstance(name, Unreadable) else EMPTY)
                encoding = self._found.sheet.guessed_encoding
                pieces[sites.find(name, is_meter=is_meter, guessed_encoding=encoding)].append(rows)
            except CellError as error:
                if sites.passes_over(error, self._faults) and is_meter:
                    self._findings.name("unknown_meters", as_text(name)[:60])
                    continue
                for row in self._cells.rows[rows].tolist():
                    self._faults.add(row, columns.label(columns.owner), error.message)
        return {site: np.sort(np.concatenate(own)) for site, own in pieces.items()}

    def _channels(self, site: Site, rows: Whole) -> list[Channel]:
        headings = self._columns.headings
        by_kind = groups(self._kind_of_row[rows])
        own = {
            kind: [m for m in self._kinds[kind] if headings[m.column].site in (None, site)]
            for kind in by_kind
        }
        channels = []
        with _at_the_header(self._found):
            wanted = chosen([*chain.from_iterable(own.values())], self._layout, self._findings)
            positives = {each.positive for each in wanted if each.flow in POWER_FLOWS}
            for kind, positions in by_kind.items():
                meanings = [each for each in own[kind] if each in wanted]
                if not meanings:
                    continue
                is_energy = any(each.unit and each.unit.is_energy for each in meanings)
                key = (site.timezone, kind, is_energy)
                timed = self._timed.get(key) or self._timing.of(
                    rows[positions], site, rows, is_energy
                )
                if self._columns.is_wide:
                    self._timed[key] = timed
                for meaning in meanings:
                    # Reactive power that names no direction goes the way of the active.
                    meaning = replace(
                        meaning, positive=meaning.positive or next(iter(positives), None)
                    )
                    channels.append((meaning, self._channel(site, meaning, rows[positions], timed)))
        has_both = {"import", "export"} <= {meaning.flow for meaning, _ in channels}
        return [self._signed(meaning, channel, has_both) for meaning, channel in channels]

    @property
    def _layout(self) -> str:
        if self._periods:
            return "a row for each day and a column for each period"
        return "a column for each customer" if self._columns.is_wide else "a row for each period"

    def _channel(self, site: Site, meaning: Meaning, rows: Whole, timed: Timed) -> Channel:
        """Its values have the file's own sign."""
        assert meaning.unit is not None
        columns = self._periods or [meaning.column]
        written, is_estimated = self._values.of(rows, columns)
        for at, fault in timed.skipped.items():
            if abs(written[at]) > 0:
                self._timing.refuse(rows, at, fault)
        places = np.flatnonzero(timed.is_placed)
        starts_s, ends_s, written = timed.starts_s[places], timed.ends_s[places], written[places]
        if are_running_totals(written[np.argsort(starts_s)], meaning.unit):
            raise CellError(f"the values of {meaning.described} {NOT_PERIODS}")
        values = mean_values(written, meaning.unit, ends_s - starts_s)
        most = self._options.max_kw or site.plausible_kw
        is_wrong = (
            (values < 0) | (values > MAX_VOLTAGE_V)
            if meaning.flow == "voltage"
            else np.abs(values) > most
        )
        for at in np.flatnonzero(is_wrong).tolist():
            message = _implausible(written[at], values[at], meaning.unit, most)
            self._values.refuse(rows, columns, places[at], message, f"size {meaning.flow}")
        values = np.where(is_wrong, np.nan, values)
        channel = Channel(
            meaning.flow, meaning.name, starts_s, ends_s, values, is_estimated[places]
        )
        channel, dropped, kept = without_repeats(channel, self._findings)
        numbers = self._cells.rows[rows[places // len(columns)]] if len(dropped) else places
        for first, second in zip(numbers[dropped].tolist(), numbers[kept].tolist(), strict=True):
            message = (
                f"is a duplicate: customer {site.id!r} has another value for the same time in row "
                f"{first}. If they are of two channels, label them Import and Export"
            )
            self._faults.add(second, "", message, "duplicate")
        return channel

    def _signed(self, meaning: Meaning, channel: Channel, has_both_directions: bool) -> Channel:
        """With export positive. Some files label a register, and give its values a sign too."""
        has_negative, has_positive = (channel.values < 0).any(), (channel.values > 0).any()
        sign = -1 if meaning.positive == "import" else 1
        if meaning.flow in ("import", "export", "controlled") and has_negative:
            is_own = self._columns.headings[meaning.column].own_figure and sign < 0
            if not has_positive and (has_both_directions or is_own):
                sign = -sign
            elif not has_both_directions and meaning.flow != "controlled":
                channel = replace(channel, flow="net")
        return replace(channel, values=sign * channel.values + 0.0)


def _without_row_of_units(rows: Iterator[Row]) -> tuple[list[Cell], Iterator[Row]]:
    """The units that stand under the headings, if any do, and the other rows."""
    if (first := next(rows, None)) is None:
        return [], rows
    has_units = any(units_in(cell) and not without_units(cell) for cell in first[1])
    has_digits = any(each.isdigit() for cell in first[1] for each in str(cell))
    if (has_units or not any(map(words, first[1]))) and not has_digits:
        return first[1], rows
    return [], chain([first], rows)


def _is_footer(cells: Sequence[Cell], titles: list[str]) -> bool:
    """A row of totals, or a note in a row of its own, which is as good as a title."""
    first = cells[0]
    if first in ("Total", "TOTAL") or (cells[1] == "" and str(first).lower() in _TOTALS):
        return not any(map(looks_like_time, cells))
    if cells[1] != "" or not isinstance(first, str) or any(cell != "" for cell in cells[2:]):
        return False
    if (
        is_note := len(first.split()) > 2
        and first[0] not in "0123456789"
        and not looks_like_time(first)
    ):
        titles.append(first)
    return is_note


def _implausible(written: float, mean: float, unit: Unit, most_kw: float) -> str:
    if unit.figure == "voltage_v":
        return f"{written:g} must be between 0 and {MAX_VOLTAGE_V:g}"
    if not unit.is_energy and unit.scale == 1:
        return (
            f"{written:g} looks like watts, being over {most_kw:g} kW. Divide by 1,000 or, if it "
            "is right, give the largest real value in ?max_kw="
        )
    return (
        f"{written:g} {unit.name} is a mean of {mean:g} kW, which is over {most_kw:g} kW. Check "
        "the unit, and that it is not a running total. If it is right, give the largest real "
        "power in ?max_kw="
    )
