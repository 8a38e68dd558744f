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

from solver_core.errors import Fault, InputError
from solver_core.readers.text import decode

Net = Any  # pandapowerNet: a dictionary of tables
Row = dict[str, Any]

DATA_PACKAGES = ("pandapower", "pandas", "numpy", "geopandas", "shapely", "networkx")
DATA_BUILTINS = ("tuple", "set", "frozenset", "complex")
TABLE_CLASSES = ("DataFrame", "GeoDataFrame")
# Every table that puts something in the circuit, and the columns that must hold numbers.
NUMBERS = {
    "bus": "vn_kv",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km parallel",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree "
    "parallel",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu sn_mva",
    "switch": "element",
    "ext_grid": "vm_pu va_degree",
    "shunt": "p_mw q_mvar",
    "load": "p_mw q_mvar scaling",
    "sgen": "p_mw q_mvar scaling",
    "storage": "p_mw q_mvar scaling",
    "asymmetric_load": "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling",
    "asymmetric_sgen": "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling",
    "gen": "p_mw vm_pu scaling",
    "motor": "pn_mech_mw cos_phi",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
}
ABOVE_ZERO = ("vn_", "sn_", "vk_", "vm_", "length_km", "parallel")
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
LOOKUP_TABLES = ("trafo_characteristic_table", "shunt_characteristic_table")
UNMODELLED = ("dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc")
CIRCUIT_OPTIONS = ("trafo_model", "switch_rx_ratio", "consider_line_temperature")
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
    net["user_pf_options"] = {name: options[name] for name in CIRCUIT_OPTIONS if name in options}
    coordinates = dict(_coordinates(net.bus, entries.get("bus_geodata")))
    for name in ("bus", "line"):
        net[name]["geo"] = None
    controllers = len(_table("controller", entries["controller"])) if "controller" in entries else 0
    pandapower.convert_format(net)
    if faults := list(_faults(net)):
        raise InputError(*faults[:20])
    return net, coordinates, controllers


def rows(net: Net, table: str) -> Iterator[tuple[int, Row]]:
    """The rows that are in service."""
    for index, row in zip(net[table].index, net[table].to_dict("records"), strict=True):
        if row.get("in_service", True):
            yield int(index), row


def number(row: Row, column: str, default: Any = None) -> Any:
    """The cell, or `default` where it is missing or not a finite number."""
    value = row.get(column)
    return float(value) if isinstance(value, int | float) and isfinite(value) else default


def text(row: Row, column: str) -> str:
    value = row.get(column)
    return "" if value is None or pd.isna(value) is True else str(value).strip().lower()


def _entries(content: str) -> dict[str, Any]:
    try:
        document = json.loads(content)
        if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
            _refuse_objects({"_module": document.get("_module"), "_class": "pandapowerNet"})
            document = document.get("_object")
            document = json.loads(document) if isinstance(document, str) else document
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(Fault(where, f"not valid JSON: {error.msg}")) from error
    if not isinstance(document, dict) or "bus" not in document:
        is_case = isinstance(document, dict) and "customers" in document
        what = (
            "a case file; give the model that it names" if is_case else "not a pandapower network"
        )
        raise InputError(Fault("", f"this is {what}"))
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
            raise InputError(Fault("", problem))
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
        raise InputError(Fault(name, problem)) from error
    if not table.index.is_unique:
        raise InputError(Fault(name, "two rows have the same index"))
    for column, dtype in (entry.get("dtype") or {}).items():
        if dtype in PLAIN_DTYPES and column in table:
            table[column] = _typed(table[column], dtype)
    return table


def _typed(column: Any, dtype: str) -> Any:
    """Cells that don't fit are left for `_faults` to name."""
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


def _faults(net: Net) -> Iterator[Fault]:
    for name in ("f_hz", "sn_mva"):
        if not number(net, name, 0) > 0:
            yield Fault(name, "must be a number above zero")
    for table in UNMODELLED:
        for index, _ in rows(net, table) if table in net else ():
            yield Fault(f"{table} {index}", "Leeway has no model of this. Take it out of service")
    for table, columns in NUMBERS.items():
        flag = "closed" if table == "switch" else "in_service"
        for index, row in zip(net[table].index, net[table].to_dict("records"), strict=True):
            where = f"{table} {index}" + (f" ({row['name']})" if text(row, "name") else "")
            if row.get(flag) not in (True, False):
                yield Fault(where, f"{flag} must be true or false")
            elif row.get("in_service", True):
                yield from (
                    Fault(where, p) for p in _row_problems(net, table, row, columns.split())
                )


def _row_problems(net: Net, table: str, row: Row, columns: list[str]) -> Iterator[str]:
    for column in columns:
        if (value := number(row, column)) is None:
            yield f"{column} must be a number, not {row.get(column)!r}"
        elif value <= 0 and column.startswith(ABOVE_ZERO):
            yield f"{column} must be above zero, not {value:g}"
    for column in BUS_COLUMNS:
        if column in row and number(row, column) not in net.bus.index:
            yield f"{column} is {row[column]!r}, and there is no such bus"
    if table == "switch":
        switched = SWITCHED.get(text(row, "et"))
        if switched is None or number(row, "element") not in net[switched].index:
            yield f"there is no element {row.get('element')!r} of type {row.get('et')!r}"
    if table == "trafo" and number(row, "vkr_percent", 0) > number(row, "vk_percent", 0):
        yield "vkr_percent is larger than vk_percent"
    if table == "trafo" and text(row, "tap_dependent_impedance") == "true":
        yield "its impedance follows a stored Python object. Enter the present tap's values instead"
