"""Load pandapower JSON as data only.

`pandapower.from_json` imports whatever modules a file names and rebuilds their objects, and hands
strings to pandas, which may take them for paths. Here the tables are built from plain values.
"""

import json
from collections.abc import Iterator
from math import isfinite
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from solver_core.errors import InputError, InputProblem
from solver_core.notices import PROBLEMS_SHOWN
from solver_core.readers.pandapower.cells import Net
from solver_core.readers.pandapower.checks import NUMBERS, UNMODELLED, find_problems
from solver_core.readers.pandapower.options import set_options
from solver_core.readers.text import decode

DATA_PACKAGES = ("pandapower", "pandas", "numpy", "geopandas", "shapely", "networkx")
DATA_BUILTINS = ("tuple", "set", "frozenset", "complex")
TABLE_CLASSES = ("DataFrame", "GeoDataFrame")
LOOKUP_TABLES = ("trafo_characteristic_table", "shunt_characteristic_table")
PLAIN_DTYPES = ("bool", "float32", "float64", "int32", "int64", "uint32", "uint64")


def load_net(path: Path) -> tuple[Net, dict[int, tuple[float, float]], int]:
    """The net in the current format, its buses' coordinates, and how many controllers it has."""
    entries = _entries(decode(path.read_bytes())[0])
    net = pandapower.create_empty_network()
    for name in (*NUMBERS, *LOOKUP_TABLES, *UNMODELLED):
        if name in entries:
            net[name] = _table(name, entries[name])
    for name in ("f_hz", "sn_mva", "sn_kva", "version"):
        if name in entries:
            net[name] = _unwrap(entries[name])
    net["format_version"] = _unwrap(entries.get("format_version", net["version"]))
    options = entries.get("user_pf_options") or {}
    set_options(net, {name: _unwrap(value) for name, value in options.items()})
    coordinates = dict(_coordinates(net.bus, entries.get("bus_geodata")))
    for name in ("bus", "line"):
        net[name]["geo"] = None
    controllers = len(_table("controller", entries["controller"])) if "controller" in entries else 0
    pandapower.convert_format(net)
    if problems := list(find_problems(net)):
        raise InputError(*problems[:PROBLEMS_SHOWN])
    return net, coordinates, controllers


def _entries(content: str) -> dict[str, Any]:
    if not content.strip():
        raise InputError(InputProblem("", "the file is empty"))
    try:
        document = json.loads(content)
        if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
            _refuse_objects({"_module": document.get("_module"), "_class": "pandapowerNet"})
            document = document.get("_object")
            document = json.loads(document) if isinstance(document, str) else document
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(InputProblem(where, f"not valid JSON: {error.msg}")) from error
    if not isinstance(document, dict) or "bus" not in document:
        is_case = isinstance(document, dict) and "customers" in document
        what = (
            "a case file; give the model that it names" if is_case else "not a pandapower network"
        )
        raise InputError(InputProblem("", f"this is {what}"))
    _refuse_objects(document)
    return document


def _refuse_objects(value: Any) -> None:
    if isinstance(value, dict):
        module, kind = value.get("_module"), value.get("_class")
        is_data = str(module).partition(".")[0] in DATA_PACKAGES or (
            module == "builtins" and kind in DATA_BUILTINS
        )
        if module is not None and not is_data:
            problem = f"holds the Python object {module}.{kind}, and only tables may be read"
            raise InputError(InputProblem("", problem))
    for child in value.values() if isinstance(value, dict) else value:
        if isinstance(child, dict | list):
            _refuse_objects(child)


def _unwrap(value: Any) -> Any:
    """NumPy's scalars are stored as objects."""
    return value.get("_object") if isinstance(value, dict) else value


def _table(name: str, entry: Any) -> Any:
    try:
        if entry["_class"] not in TABLE_CLASSES:
            raise TypeError
        content = json.loads(entry["_object"])
        if name != "controller":
            _refuse_objects(content)
        if "columns" in content and "data" in content:
            table = pd.DataFrame(content["data"], content["index"], content["columns"])
        else:
            table = pd.DataFrame(content)
        table.index = table.index.astype("int64")
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        problem = "is not a table as pandapower.to_json writes it. Save the network again with that"
        raise InputError(InputProblem(name, problem)) from error
    if not table.index.is_unique:
        raise InputError(InputProblem(name, "two rows have the same index"))
    for column, dtype in (entry.get("dtype") or {}).items():
        if dtype in PLAIN_DTYPES and column in table:
            table[column] = _typed(table[column], dtype)
    return table


def _typed(column: Any, dtype: str) -> Any:
    """Cells that don't fit are left for `find_problems` to name."""
    try:
        typed = column.astype("float64" if dtype == "float32" else dtype)
    except (TypeError, ValueError, OverflowError):
        return column
    return typed if ((typed == column) | (column.isna() & typed.isna())).all() else column


def _coordinates(buses: Any, geodata: Any) -> Iterator[tuple[int, tuple[float, float]]]:
    """They only serve for drawing, so what can't be read is passed over."""
    points = dict(buses["geo"].dropna()) if "geo" in buses else {}
    if isinstance(geodata, dict) and geodata.get("_class") == "DataFrame":
        for index, row in _table("bus_geodata", geodata).iterrows():
            points[index] = {"coordinates": [row.get("x"), row.get("y")]}
    for index, point in points.items():
        try:
            x, y = map(
                float, (json.loads(point) if isinstance(point, str) else point)["coordinates"]
            )
        except (KeyError, TypeError, ValueError):
            continue
        if isfinite(x + y):
            yield int(index), (x, y)
