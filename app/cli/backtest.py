"""`leeway backtest`"""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import solver_core
from app.cli.study import check_folder
from app.errors import message_of
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW, MAX_RISK
from solver_core.formats.result import Notice

if TYPE_CHECKING:
    from app.schemas.tables import MeterOptions

_HISTORY, _FILES = "History", "What the files don't say"
_INVENTED = Notice(code="sample", message="the street and its history are invented, as a sample")
_PLAIN_PROGRESS_STEPS = 10  # lines for each step, where there is no terminal to draw a bar on


def _tables(help_text: str) -> Any:
    return typer.Option(metavar="TABLE", help=help_text, rich_help_panel=_HISTORY)


def _day(flag: str, help_text: str) -> Any:
    return typer.Option(flag, formats=["%Y-%m-%d"], metavar="DAY", help=help_text)


def _said(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel=_FILES)


def backtest(
    case_file: Annotated[
        Path | None, typer.Argument(metavar="CASE", help="Gives the network, policy and devices.")
    ] = None,
    loads: Annotated[list[Path] | None, _tables("Each home's consumption, in kW.")] = None,
    solar: Annotated[list[Path] | None, _tables("What each roof could give, in kW.")] = None,
    charging: Annotated[list[Path] | None, _tables("What each charger wanted, in kW.")] = None,
    meters: Annotated[list[Path] | None, _tables("Net readings, in place of all those.")] = None,
    place: Annotated[
        str | None,
        typer.Option(
            metavar="LAT,LON", help="Make up clear-sky solar for here.", rich_help_panel=_HISTORY
        ),
    ] = None,
    demo: Annotated[
        bool, typer.Option("--demo", help="Use the demo's street and sample history.")
    ] = False,
    first: Annotated[datetime | None, _day("--from", "The first day: four weeks in.")] = None,
    end: Annotated[datetime | None, _day("--to", "The day after the last.")] = None,
    every: Annotated[int, typer.Option(min=1, metavar="N", help="Replay every Nth day.")] = 1,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write.")] = Path("backtest"),
    risk: Annotated[
        float, typer.Option(help="The share of intervals in which a limit may break, at worst.")
    ] = 0.01,
    static_kw: Annotated[
        float, typer.Option(min=0, max=MAX_POWER_KW, help="The static export limit to compare.")
    ] = 1.5,
    static_import_kw: Annotated[
        float | None, typer.Option(min=0, max=MAX_POWER_KW, help="Its import limit: none.")
    ] = None,
    interval_minutes: Annotated[
        int | None, typer.Option(help="5, 10, 15, 20, 30 or 60: the readings' own, or 30.")
    ] = None,
    processes: Annotated[int | None, typer.Option(min=1, help="By default, one a core.")] = None,
    timezone: Annotated[str | None, _said("ZONE", "The homes' time zone, or offset.")] = None,
    register: Annotated[Path | None, _said("TABLE", "Each id's connection_point_id.")] = None,
    unit: Annotated[str | None, _said("kw|w|kwh|wh", "Of the values.")] = None,
    positive: Annotated[str | None, _said("export|import", "In loads or meters.")] = None,
    stamp: Annotated[str | None, _said("start|end", "Which a row's only time is.")] = None,
    column: Annotated[list[str] | None, _said("ROLE:HEADING", "What a column holds.")] = None,
    table_option: Annotated[list[str] | None, _said("NAME=VALUE", "Such as decimal=comma.")] = None,
) -> None:
    """Replay history with no hindsight, and compare Leeway with simpler rules."""
    # The solver and plotly take a second to load, which the other commands shouldn't pay.
    from app.cli.backtest_inputs import Sources, days_to_replay, read_homes
    from app.cli.backtest_outputs import write_outputs
    from app.demo.sample_history import write_sample
    from app.jobs.embedded import default_concurrency
    from solver_core.backtest.figures import summarise
    from solver_core.backtest.findings import cautions, findings
    from solver_core.backtest.run import Options, run_backtest

    has_parts = bool(loads or solar or charging or place)
    for is_wrong, where, message in (
        (demo and (case_file or has_parts or meters), "--demo", "brings its own case and tables"),
        (not (demo or case_file), "CASE", "is required, unless you try --demo"),
        (not (demo or loads or meters), "--loads", "is required, or else --meters"),
        (
            meters and has_parts,
            "--meters",
            "stands in for --loads, --solar, --place and --charging",
        ),
        (solar and place, "--place", "is for when there is no --solar"),
        (not 0 < risk <= MAX_RISK, "--risk", f"must be above 0, and at most {MAX_RISK}"),
        (math.isnan(static_kw + (static_import_kw or 0)), "--static-kw", "must be a number"),
        (
            interval_minutes not in (None, 5, 10, 15, 20, 30, 60),
            "--interval-minutes",
            "must be 5, 10, 15, 20, 30 or 60",
        ),
    ):
        if is_wrong:
            raise InputError(InputProblem(where, message))
    said = {"unit": unit, "positive": positive, "stamp": stamp, "column": column}
    sources = Sources(
        loads=loads or (),
        solar=solar or (),
        charging=charging or (),
        meters=meters or (),
        place=_latitude_and_longitude(place) if place else None,
        register=register,
        timezone=_meter_options({"timezone": timezone}, []).timezone,
        interval=timedelta(minutes=interval_minutes) if interval_minutes else None,
        options=_meter_options(said, table_option or []),
    )
    check_folder(out)
    first_day = first.date() if first else None
    if case_file is None:
        sample = write_sample(out / "sample")
        case_file, first_day = sample.case, first_day or sample.first_day
        sources = replace(
            sources, loads=[sample.loads], solar=[sample.solar], charging=[sample.charging]
        )

    case = solver_core.read_case(case_file)
    homes, warnings = read_homes(case, sources)
    days = days_to_replay(homes, first_day, end.date() if end else None, every)
    model = case_file.parent / case.network.path
    network = solver_core.read_network(model, case.network, trusted=True)
    import_kw = math.inf if static_import_kw is None else static_import_kw
    options = Options(risk, static_kw, import_kw, processes=processes or default_concurrency())
    with _showing_progress() as show:
        replayed = run_backtest(network, case, homes, days, options, show)
    summary = summarise(replayed, [_INVENTED, *warnings] if demo else warnings)
    paths = write_outputs(replayed, summary, case_file.name, out)
    for caution in (*cautions(summary), *(each.message for each in summary.model_warnings)):
        print(f"warning: {caution}", file=sys.stderr)
    print(*findings(summary), sep="\n", file=sys.stderr)
    print(*paths, sep="\n")


def _latitude_and_longitude(place: str) -> tuple[float, float]:
    try:
        latitude, longitude = map(float, place.split(","))
    except ValueError:
        latitude = longitude = math.nan
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        message = "must be degrees north and east, as in --place=-33.87,151.21"
        raise InputError(InputProblem("--place", message))
    return latitude, longitude


def _meter_options(flags: dict[str, Any], pairs: list[str]) -> "MeterOptions":
    from pydantic import ValidationError

    from app.schemas.tables import MeterOptions

    given = {name: value for name, value in flags.items() if value is not None}
    for name, _, value in (pair.partition("=") for pair in pairs):
        if name not in (known := MeterOptions.model_fields.keys() - flags.keys()) or not value:
            message = f"must be NAME=VALUE, where the names are {', '.join(sorted(known))}"
            raise InputError(InputProblem("--table-option", message))
        given[name] = [*given.get(name, ()), value] if name == "ignore" else value
    try:
        return MeterOptions(**given)
    except ValidationError as error:
        named = ((each["loc"][0], message_of(each)) for each in error.errors())
        problems = (
            InputProblem(f"--{name}" if name in flags else f"--table-option {name}", message)
            for name, message in named
        )
        raise InputError(*problems) from None


@contextmanager
def _showing_progress() -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeRemainingColumn

    columns = BarColumn(), TaskProgressColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    bar = Progress("{task.description}", *columns, console=Console(stderr=True))
    tasks, lines = dict[str, TaskID](), dict[str, int]()

    def show(step: str, share: float) -> None:
        if bar.console.is_terminal:
            if step not in tasks:
                tasks[step] = bar.add_task(step, total=1)
            bar.update(tasks[step], completed=share)
            bar.start()  # only now, so that bad input is not reported under an empty bar
        elif (line := int(share * _PLAIN_PROGRESS_STEPS)) > lines.get(step, 0):
            lines[step] = line
            print(f"{step}: {share:.0%}", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
