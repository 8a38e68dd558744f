"""When each row of a forecast begins and ends."""

from collections import defaultdict
from collections.abc import Sequence

from app.tables.averaging import usual_step_s
from app.tables.faults import CellError
from app.tables.periods import Periods, Placed, TimeCells, Unplaced, are_later
from app.tables.table import Table
from solver_core.errors import InputError, InputProblem

TIME_FIELDS = ("start", "date", "time", "end")
TIME_ALIASES = dict.fromkeys(
    ("timestamp", "datetime", "interval_start", "period_start", "start_time"), "start"
) | dict.fromkeys(
    ("interval_end", "period_end", "end_time", "interval_ending", "period_ending"), "end"
)

Seconds = Sequence[int | None]  # Unix time


def row_times(table: Table, owners: Sequence[str | None]) -> tuple[Seconds, Seconds]:
    """Each row's start and, if the table tells, its end. `owners` has each row's customer."""
    columns = {name: c for name, c in table.columns.items() if name in TIME_FIELDS}
    clock = columns.pop("time", None)
    if clock and (other := columns.setdefault("start", clock)) is not clock:
        message = f"the columns {other.label!r} and {clock.label!r} both give the start"
        table.faults.add(table.header_row, "", f"{message}: name one in ?ignore=")
    empty = [""] * len(table.rows)
    by_field = [columns[name].cells if name in columns else empty for name in TimeCells._fields]
    numbers: defaultdict[tuple[object, ...], int] = defaultdict()
    numbers.default_factory = numbers.__len__
    kinds = [numbers[cells] for cells in zip(*by_field, strict=True)]
    headings = {name: column.heading for name, column in columns.items()}
    distinct = [TimeCells._make(cells) for cells in numbers]
    try:
        periods = Periods(distinct, headings, table.title, table.options, table.sheet.day_zero)
    except CellError as error:
        raise InputError(InputProblem(f"row {table.header_row}", error.message)) from None
    by_kind = periods.place(table.feeder.timezone)
    placed = [by_kind[kind] for kind in kinds]
    series: defaultdict[str | None, list[int]] = defaultdict(list)
    for position, each in enumerate(placed):
        if isinstance(each, Placed):
            series[owners[position]].append(position)
    interval_s = int(table.feeder.interval.total_seconds())
    starts_s: list[int | None] = [None] * len(placed)
    ends_s = starts_s.copy()
    for positions in series.values():
        own = {at: each for at in positions if isinstance(each := placed[at], Placed)}
        repeated = {at: each for at, each in own.items() if each.start_s != each.later_start_s}
        edges_s = own[positions[0]].start_s, own[positions[-1]].start_s
        for at, is_later in zip(repeated, are_later([*repeated.values()], *edges_s), strict=True):
            if is_later is None:
                placed[at] = periods.repeated_hour(kinds[at], table.feeder.timezone)
                del own[at]
            elif is_later:
                own[at] = Placed(*own[at][2:4] * 2)
        step_s = 0
        if periods.stamp == "end":
            step_s = usual_step_s([each.start_s for each in own.values()], interval_s)
        for at, each in own.items():
            starts_s[at], ends_s[at] = each.start_s - step_s, each.end_s
    for row, each in zip(table.rows, placed, strict=True):
        if isinstance(each, Unplaced):
            table.faults.add(row, columns[each.field].label, each.error.message, each.error.cause)
    return starts_s, () if periods.stamp == "start" else ends_s
