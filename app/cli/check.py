"""`leeway check`"""

import json
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

import solver_core
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import ImportReport, VoltageLevel
from solver_core.formats.result import Notice

NetworkArgument = Annotated[
    Path, typer.Argument(help="An OpenDSS master file or pandapower JSON, or a folder or zip.")
]
MasterOption = Annotated[
    str | None, typer.Option(help="Which file of a folder or zip is the master.")
]
MergeOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="HOW",
        help="Make several loads one customer: name, bus, or ID=LOAD,LOAD for each customer.",
    ),
]
WIDTH = 100


def network_settings(master: str | None, merge_loads: list[str] | None) -> NetworkSettings:
    """From the options that say how to read a model."""
    merging: object = merge_loads or None
    if merge_loads and all("=" in each for each in merge_loads):
        listed: dict[str, list[str]] = {}
        for each in merge_loads:
            # Under an ASCII locale, names with accents arrive as undecoded bytes.
            text = each.encode(errors="surrogateescape").decode(errors="replace")
            customer, _, loads = text.partition("=")
            listed.setdefault(customer.strip(), []).extend(n.strip() for n in loads.split(","))
        merging = listed
    elif merge_loads in (["name"], ["bus"]):
        merging = merge_loads[0]
    try:
        return NetworkSettings.model_validate({"master": master or None, "merge_loads": merging})
    except ValidationError as error:
        problem = "give name, bus, or ID=LOAD,LOAD for each customer, with no load listed twice"
        raise InputError(InputProblem("--merge-loads", problem)) from error


def check(
    network: NetworkArgument,
    master: MasterOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
    as_upload: Annotated[
        bool, typer.Option("--untrusted", help="Hold the model to its own folder, like an upload.")
    ] = False,
    merge_loads: MergeOption = None,
) -> None:
    """Import a network model, and report what was found."""
    try:
        settings = network_settings(master, merge_loads)
        report = solver_core.read_network(network, settings, trusted=not as_upload).report
    except InputError as error:
        if as_json:
            errors = [Notice(code="bad_input", message=str(fault)) for fault in error.faults]
            print(_as_json(ImportReport(customers=0, buses=0, warnings=[], errors=errors)))
        raise
    text = _as_json(report) if as_json else "\n".join(_report_lines(report))
    # A name that the terminal's encoding lacks must not stop the report.
    print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))


def _as_json(report: ImportReport) -> str:
    return json.dumps(report.model_dump())


def _report_lines(report: ImportReport) -> Iterator[str]:
    cut_off = len(report.customers_without_supply)
    figures = {
        "Master file": report.master,
        "Customers": f"{report.customers:,}"
        + (f" ({cut_off:,} with no supply)" if cut_off else ""),
        "Generators": f"{report.generators:,}",
        "Buses": f"{report.buses:,}",
        "Lines": f"{report.lines:,}",
        "Transformers": f"{report.transformers:,}",
        "Sources": f"{report.sources:,}",
        "Loops": f"{report.loops:,}",
        "Own loads": f"{report.load_kw:,.1f} kW, and {report.generation_kw:,.1f} kW of generation",
        "Most loaded": "unknown"
        if report.max_loading is None
        else f"{report.max_loading:.0%} of its rating",
    }
    yield from (f"{name:<14}{value}" for name, value in figures.items())
    yield f"\n{'Phase volts':>12}{'Buses':>8}{'Customers':>11}   Under the model's own loads"
    for level in report.voltage_levels:
        yield f"{level.base_v:>12,.1f}{level.buses:>8,}{level.customers:>11,}   {_range(level)}"
    yield "" if report.warnings else "\nNo warnings."
    for notice in report.warnings:
        yield textwrap.fill(
            f"warning ({notice.code}): {notice.message}",
            WIDTH,
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )


def _range(level: VoltageLevel) -> str:
    low, high = level.v_min_pu, level.v_max_pu
    if low is None or high is None:
        return "no solution"
    return f"{low:.3f} to {high:.3f} pu, {low * level.base_v:,.1f} to {high * level.base_v:,.1f} V"
