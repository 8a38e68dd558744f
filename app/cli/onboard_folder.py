"""A folder to onboard: its table of feeders, and its register if it has one."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from app.schemas.tables import TableOptions
from app.tables.customers import FleetRegister
from app.tables.faults import place
from app.tables.feeders import FeederRow, read_feeders
from app.tables.reader import TableFile
from solver_core.errors import InputError, InputProblem

_FEEDERS, _REGISTER = ("feeders",), ("customers", "register")
# xls and ods are found too, so that they are refused rather than passed over.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")


@dataclass(frozen=True)
class FleetFolder:
    root: Path  # resolved
    feeders: list[FeederRow]
    register: FleetRegister | None
    register_name: str


def read_folder(folder: Path, options: TableOptions) -> FleetFolder:
    """A feeder that only the register names is listed last, as a row with a problem."""
    if not folder.is_dir():
        message = "is not a folder: give the one that holds feeders.csv or feeders.xlsx"
        raise InputError(InputProblem(str(folder), message))
    if (table := _find_table(folder, _FEEDERS)) is None:
        raise InputError(InputProblem(str(folder), "has no feeders.csv or feeders.xlsx"))
    with naming_file(table.name):
        rows = [
            FeederRow(row.id, problems=_in_file(table.name, row.problems)) if row.problems else row
            for row in read_feeders(TableFile(table.read_bytes(), options))
        ]
    if (customers := _find_table(folder, _REGISTER)) is None:
        return FleetFolder(folder.resolve(), rows, None, "")
    with naming_file(customers.name):
        register = FleetRegister(TableFile(customers.read_bytes(), options))
    listed = {row.id.casefold() for row in rows}
    for feeder_id, row in register.first_rows.items():
        if feeder_id.casefold() not in listed:
            problem = InputProblem(place(row), f"{table.name} has no feeder {feeder_id!r}")
            rows.append(FeederRow(feeder_id, problems=_in_file(customers.name, [problem])))
    return FleetFolder(folder.resolve(), rows, register, customers.name)


def is_table_name(path: Path) -> bool:
    return path.stem.lower() in (*_FEEDERS, *_REGISTER) and path.suffix.lower() in _TABLE_SUFFIXES


@contextmanager
def naming_file(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(*_in_file(name, error.faults)) from None


def _in_file(name: str, problems: Iterable[InputProblem]) -> list[InputProblem]:
    """Advice that names a parameter of the API names the command's option instead."""
    return [
        InputProblem(
            name if each.where in ("", "file") else f"{name}, {each.where}",
            re.sub(r"\?([a-z_]+)=(\w*)", _as_option, each.message),
        )
        for each in problems
    ]


def _as_option(parameter: re.Match[str]) -> str:
    return f"--{parameter[1].replace('_', '-')} {parameter[2]}".strip()


def _find_table(folder: Path, stems: tuple[str, ...]) -> Path | None:
    found = sorted(p for p in folder.iterdir() if is_table_name(p) and p.stem.lower() in stems)
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise InputError(InputProblem(str(folder), f"has both {names}: keep one"))
    return found[0] if found else None
