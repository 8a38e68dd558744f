"""`leeway design`"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import solver_core
from solver_core.errors import InputError, InputProblem


class Engine(StrEnum):
    structured = "structured"
    clarabel = "clarabel"


def design(
    case_file: Annotated[Path, typer.Argument(metavar="CASE", help="A case file.")],
    out: Annotated[Path, typer.Option(metavar="RESULT", help="The result file to write.")],
    engine: Annotated[Engine, typer.Option(help="Which solver to use.")] = Engine.structured,
    paper: Annotated[
        bool, typer.Option("--paper", help="Design as in the paper, with no AC check.")
    ] = False,
) -> None:
    """Design one interval's envelopes, with no service."""
    case = solver_core.read_case(case_file)
    if paper:
        case = case.model_copy(update={"policy": case.policy.in_paper_mode()})
    model = case_file.parent / case.network.path
    _check_destination(out, inputs=(case_file, model))
    network = solver_core.read_network(model, case.network, trusted=True)
    result = solver_core.design_envelopes(network, case, engine=engine.value)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(result.to_json() + "\n", encoding="utf-8")
    for warning in result.warnings:
        print(f"warning: {warning.message}", file=sys.stderr)
    figures = result.summary
    lines = [f"{result.status}: {figures.range_kw:.1f} kW of range, in {figures.design_s:.2f} s"]
    if ac := figures.ac:
        voltages = f"{ac.v_min_pu:.4f} to {ac.v_max_pu:.4f} pu"
        lines.append(f"AC check: {voltages}, loading up to {ac.max_loading:.0%}")
    print(*lines, sep="\n", file=sys.stderr)


def _check_destination(out: Path, inputs: tuple[Path, ...]) -> None:
    if out.is_dir():
        raise InputError(InputProblem("--out", f"{out} is a folder: name a file"))
    if out.resolve() in (path.resolve() for path in inputs):
        raise InputError(
            InputProblem("--out", f"{out} is one of the inputs, and would be overwritten")
        )
