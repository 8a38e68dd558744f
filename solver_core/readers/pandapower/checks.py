"""What a net's tables must hold before pandapower is let near them."""

from collections.abc import Iterator
from math import isclose

from solver_core.errors import InputProblem
from solver_core.readers.pandapower.cells import Net, Row, number, rows, text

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
NOT_NEGATIVE = ("r_ohm_per_km", "r0_ohm_per_km", "vkr_percent", "vk0_percent", "vkr0_percent")
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
UNMODELLED = ("dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc")


def find_problems(net: Net) -> Iterator[InputProblem]:
    for name in ("f_hz", "sn_mva"):
        if not number(net, name, 0) > 0:
            yield InputProblem(name, "must be a number above zero")
    for table in UNMODELLED:
        for index, _ in rows(net, table) if table in net else ():
            yield InputProblem(
                f"{table} {index}", "Leeway has no model of this. Take it out of service"
            )
    for table, columns in NUMBERS.items():
        flag = "closed" if table == "switch" else "in_service"
        for index, row in zip(net[table].index, net[table].to_dict("records"), strict=True):
            where = f"{table} {index}" + (f" ({row['name']})" if text(row, "name") else "")
            if row.get(flag) not in (True, False):
                yield InputProblem(where, f"{flag} must be true or false")
            elif row.get("in_service", True):
                yield from (
                    InputProblem(where, p) for p in _row_problems(net, table, row, columns.split())
                )


def _row_problems(net: Net, table: str, row: Row, columns: list[str]) -> Iterator[str]:
    for column in columns:
        if (value := number(row, column)) is None:
            yield f"{column} must be a number, not {row.get(column)!r}"
        elif value <= 0 and column.startswith(ABOVE_ZERO):
            yield f"{column} must be above zero, not {value:g}"
    for column in NOT_NEGATIVE:
        if number(row, column, 0) < 0:
            yield f"{column} can't be negative"
    for column in BUS_COLUMNS:
        if column in row and number(row, column) not in net.bus.index:
            yield f"{column} is {row[column]!r}, and there is no such bus"
    if table == "switch":
        switched = SWITCHED.get(text(row, "et"))
        if switched is None or number(row, "element") not in net[switched].index:
            yield f"there is no element {row.get('element')!r} of type {row.get('et')!r}"
    if table == "trafo" and number(row, "vkr_percent", 0) > number(row, "vk_percent", 0):
        yield "vkr_percent is larger than vk_percent"
    if text(row, "tap_dependent_impedance") == "true":
        yield "its impedance follows a stored Python object. Enter the present tap's values instead"
    yield from _level_problems(net, table, row)


def _level_problems(net: Net, table: str, row: Row) -> Iterator[str]:
    """pandapower works per unit, so it would put an ideal transformer between unlike buses."""
    if table in ("line", "impedance"):
        ends = [number(row, "from_bus"), number(row, "to_bus")]
    elif table == "switch" and text(row, "et") == "b" and row["closed"]:
        ends = [number(row, "bus"), number(row, "element")]
    else:
        return
    first, second = (number({"kv": net.bus["vn_kv"].get(end)}, "kv") for end in ends)
    if first and second and not isclose(first, second, rel_tol=1e-4):
        yield f"joins buses of {first:g} and {second:g} kV: give them the same vn_kv"
