"""`leeway study`"""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import solver_core
from solver_core.errors import InputError, InputProblem


class Study(StrEnum):
    coordination = "coordination"
    uncertainty = "uncertainty"
    fairness = "fairness"
    compare = "compare"


def study(
    name: Annotated[
        Study,
        typer.Argument(metavar="NAME", help="coordination, uncertainty, fairness or compare."),
    ],
    case_file: Annotated[Path, typer.Argument(metavar="CASE", help="A case file.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the files.")],
    seed: Annotated[int, typer.Option(min=0, help="Sets every random draw.")] = 0,
    groupings: Annotated[
        int | None,
        typer.Option(min=1, max=1000, help="Random cohorts of each size, in coordination: 10."),
    ] = None,
    paper: Annotated[
        bool, typer.Option("--paper", help="Design in paper mode only, which is quicker.")
    ] = False,
    redraw: Annotated[
        bool,
        typer.Option(
            "--redraw", help="Draw loads and capabilities as the paper's experiment does."
        ),
    ] = False,
) -> None:
    """Run a study on a case, and write its CSV tables and HTML report."""
    # The solver and plotly take a second to load, which the other commands shouldn't pay.
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    from solver_core.studies.run import run_study, write_outcome
    from solver_core.studies.workbench import Options

    if groupings is not None and name != Study.coordination:
        raise InputError(InputProblem("--groupings", "only the coordination study has groupings"))
    options = Options(seed, groupings or Options.groupings, paper_only=paper, redraw=redraw)
    case = solver_core.read_case(case_file)
    check_folder(out)
    model = case_file.parent / case.network.path
    network = solver_core.read_network(model, case.network, trusted=True)

    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    bar = Progress(name.value, *columns, console=Console(stderr=True))
    task = bar.add_task(name.value, total=None)

    def show(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()  # only now, so that bad input is not reported under an empty bar

    try:
        outcome = run_study(name.value, network, case, options, show)
    finally:
        if bar.live.is_started:
            bar.stop()
    out.mkdir(parents=True, exist_ok=True)
    paths = write_outcome(outcome, case_file.name, out)
    for warning in outcome.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(*outcome.page.findings, sep="\n", file=sys.stderr)
    print(*paths, sep="\n")


def check_folder(out: Path) -> None:
    """Before the work, so that minutes of it are not lost for want of a place to put it."""
    existing = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(InputProblem("--out", f"{existing} is not a folder"))
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(InputProblem("--out", f"{existing} can't be written to"))
