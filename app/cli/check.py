"""`leeway check`"""

from pathlib import Path
from typing import Annotated

import typer

import solver_core
from solver_core.errors import InputError
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import ImportReport
from solver_core.formats.result import Notice


def check(
    network: Annotated[Path, typer.Argument(help="A master file, or a folder or zip with one.")],
    master: Annotated[
        str | None, typer.Option(help="Which file of a folder or zip is the master.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Import a network model, and report what was found."""
    try:
        report = solver_core.read_network(network, NetworkSettings(master=master or None)).report
    except InputError as error:
        if as_json:
            errors = [Notice(code="bad_input", message=str(fault)) for fault in error.faults]
            print(ImportReport(customers=0, buses=0, warnings=[], errors=errors).model_dump_json())
        raise
    print(report.model_dump_json() if as_json else _as_text(report))
    if report.errors:
        raise typer.Exit(2)


def _as_text(report: ImportReport) -> str:
    figures = report.model_dump(exclude={"warnings", "errors"}, exclude_none=True)
    return "\n".join(
        [
            *(f"{name}: {value}" for name, value in figures.items()),
            *(f"warning: {notice.message}" for notice in report.warnings),
            *(f"error: {notice.message}" for notice in report.errors),
        ]
    )
