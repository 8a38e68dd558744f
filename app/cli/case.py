"""`leeway case`"""

import os
import sys
from math import isnan
from pathlib import Path
from typing import Annotated

import typer

import solver_core
from app.cli.check import MasterOption, MergeOption, NetworkArgument, network_settings
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW, CaseNetwork


def _capability(direction: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        min=0, max=MAX_POWER_KW, help=f"What every customer's devices can {direction}."
    )
    return option


def case(
    network: NetworkArgument,
    out: Annotated[Path, typer.Option(metavar="CASE", help="The case file to write.")],
    master: MasterOption = None,
    export_kw: Annotated[float, _capability("export")] = 5.0,
    import_kw: Annotated[float, _capability("import")] = 7.0,
    force: Annotated[bool, typer.Option("--force", help="Replace CASE if it exists.")] = False,
    merge_loads: MergeOption = None,
) -> None:
    """Write a starting case from a model's own loads."""
    # Imported here so that other commands start without SciPy.
    from solver_core.readers.starting_case import case_as_text, starting_case

    if isnan(export_kw + import_kw):
        raise InputError(InputProblem("--export-kw, --import-kw", "must be numbers"))
    if out.is_dir() or out.resolve() == network.resolve():
        raise InputError(
            InputProblem("--out", f"{out} is a folder or the model itself: name a new file")
        )
    if out.exists() and not force:
        raise InputError(
            InputProblem("--out", f"{out} exists, and may hold edits. --force replaces it")
        )
    path = Path(os.path.relpath(network.resolve(), out.parent.resolve())).as_posix()
    settings = CaseNetwork(path=path, **network_settings(master, merge_loads).model_dump())
    model = solver_core.read_network(network, settings, trusted=True)
    if network.is_dir():
        # The case stays tied to this file, whatever else is put in the folder later.
        settings = settings.model_copy(update={"master": model.report.master})
    made, warnings = starting_case(model, settings, export_kw, import_kw)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(case_as_text(made), encoding="utf-8")
    for warning in (*model.report.warnings, *warnings):
        print(f"warning: {warning.message}", file=sys.stderr)
    print(
        f"Wrote {out}: {len(made.customers):,} customers, each able to export {export_kw:g} kW "
        f"and import {import_kw:g} kW on top of its load.",
        file=sys.stderr,
    )
