"""`leeway onboard`"""

import logging
import signal
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import ValidationError

from app.errors import NotReadyError, message_of
from app.schemas.tables import TableOptions
from solver_core.errors import InputError, InputProblem

if TYPE_CHECKING:
    from app.cli.onboard_run import FeederOutcome
    from app.service import Service

_STATES = ("created", "updated", "unchanged", "failed", "unfinished")
_PLAIN_PROGRESS_STEPS = 20
_PROBLEMS_PRINTED = 10  # of each feeder. The report has them all


def _about_tables(help_text: str) -> Any:
    return typer.Option(help=help_text, rich_help_panel="If a refusal of a table asks for it")


def onboard(
    folder: Annotated[
        Path, typer.Argument(help="Holds feeders.csv or .xlsx, the models, and any customers.csv.")
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check everything, and change nothing.")
    ] = False,
    report: Annotated[Path | None, typer.Option(help="Save a row for each feeder, as CSV.")] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Import failed models again, though unchanged.")
    ] = False,
    concurrency: Annotated[
        int | None,
        typer.Option(
            min=1, help="Feeders at once.", show_default="half of the workers', or one per core"
        ),
    ] = None,
    decimal: Annotated[str | None, _about_tables("The decimal mark: point or comma.")] = None,
    encoding: Annotated[str | None, _about_tables("The code page, such as cp1250.")] = None,
    sheet: Annotated[str | None, _about_tables("The sheet of a workbook to read.")] = None,
    ignore: Annotated[list[str] | None, _about_tables("A column to leave out.")] = None,
    max_kw: Annotated[float | None, _about_tables("The largest power that is not watts.")] = None,
) -> None:
    """Create or update many feeders from a table and their models. It is safe to run again."""
    from app.cli.onboard_folder import read_folder
    from app.cli.onboard_run import Onboarding, usual_concurrency

    options = _table_options(
        decimal=decimal, encoding=encoding, sheet=sheet, ignore=ignore or [], max_kw=max_kw
    )
    fleet = read_folder(folder, options)
    if report:
        _check_report_path(report, fleet.root)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _opening_service() as service:
        onboarding = Onboarding(service, fleet, dry_run=dry_run, retry_failed=retry_failed)
        try:
            with _showing_progress(len(fleet.feeders)) as advance:
                onboarding.run(concurrency or usual_concurrency(service), advance)
        except KeyboardInterrupt:
            raise NotReadyError("interrupted: run the same command again to finish") from None
        finally:
            _print_outcomes(onboarding.outcomes, dry_run)
            if report:
                _save_report(report, onboarding.outcomes)
    if errors := {each.error_type for each in onboarding.outcomes if each.error_type}:
        raise typer.Exit(2 if all(issubclass(each, InputError) for each in errors) else 1)


def _table_options(**given: object) -> TableOptions:
    try:
        return TableOptions.model_validate(given)
    except ValidationError as error:
        faults = [
            InputProblem(f"--{each['loc'][0]}".replace("_", "-"), message_of(each))
            for each in error.errors()
        ]
        raise InputError(*faults) from None


def _check_report_path(report: Path, root: Path) -> None:
    """Before the work, which may take an hour."""
    from app.cli.onboard_folder import is_table_name

    if report.suffix.lower() != ".csv" or report.is_dir():
        raise InputError(InputProblem("--report", "must name a .csv file"))
    if report.resolve().parent == root and is_table_name(report.resolve()):
        raise InputError(InputProblem("--report", "has the name of one of the folder's own tables"))
    report.parent.mkdir(parents=True, exist_ok=True)
    report.open("a").close()


@contextmanager
def _opening_service() -> Iterator["Service"]:
    from app.cli.assembly import open_database, prepare_schema
    from app.service import Service
    from app.settings import read_settings

    settings = read_settings()
    logging.basicConfig(format="warning: %(message)s")
    logging.getLogger("app.jobs.worker").setLevel(logging.ERROR)  # the report has failed imports
    with open_database(settings) as database:
        prepare_schema(database)
        service = Service(settings, database, database.clock)
        if settings.redis_url:
            from app.jobs.broker import Doorbell

            service = replace(service, wake_workers=Doorbell(settings).ring)
        yield service


@contextmanager
def _showing_progress(total: int) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    bar = Progress("feeders", *columns, console=console, disable=not console.is_terminal)
    task, every = bar.add_task("", total=total), max(total // _PLAIN_PROGRESS_STEPS, 1)

    def advance() -> None:
        bar.advance(task)
        if bar.disable and (done := int(bar.tasks[0].completed)) % every == 0:
            print(f"feeders: {done:,} of {total:,}", file=sys.stderr, flush=True)

    with bar:
        yield advance


def _print_outcomes(outcomes: Sequence["FeederOutcome"], dry_run: bool) -> None:
    lines = []
    for each in outcomes:
        if each.state == "updated":
            lines.append(f"{each.feeder}: updated {', '.join(each.changes)}")
        elif each.state == "created":
            lines.append(f"{each.feeder}: created")
    for each in outcomes:
        if each.problems:
            lines.append(f"{each.feeder or 'A row with no id'}: failed")
            lines += [f"    {problem}" for problem in each.problems[:_PROBLEMS_PRINTED]]
            if (more := len(each.problems) - _PROBLEMS_PRINTED) > 0:
                lines.append(f"    and {more} more, which --report lists")
    warned = Counter(code for o in outcomes for code in {w.partition(":")[0] for w in o.warnings})
    if warned:
        counts = ", ".join(f"{code} on {count:,}" for code, count in sorted(warned.items()))
        lines.append(f"Feeders have warnings, which --report gives in full: {counts}.")
    states = Counter(each.state for each in outcomes)
    summary = ", ".join(f"{states[state]:,} {state}" for state in _STATES if states[state])
    lines.append(f"A dry run, so nothing was stored: {summary}." if dry_run else f"{summary}.")
    # A name that the terminal's encoding lacks must not stop the report.
    encoding = sys.stdout.encoding
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _save_report(path: Path, outcomes: Sequence["FeederOutcome"]) -> None:
    from app.tables.writing import write_csv

    rows = (
        (o.feeder, o.state, ", ".join(o.changes), "\n".join(o.problems), "\n".join(o.warnings))
        for o in outcomes
    )
    text = write_csv(("feeder", "outcome", "changes", "problems", "warnings"), rows)
    path.write_text(text, "utf-8-sig", newline="")  # the mark tells Excel that it is UTF-8
