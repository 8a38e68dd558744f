"""A net's loads, generators and batteries."""

from collections import defaultdict
from copy import deepcopy
from math import inf

import pandapower

from solver_core.errors import InputError, InputProblem
from solver_core.readers.circuit import EARTH_NODE, Device
from solver_core.readers.pandapower.cells import Net, Row, number, rows, text, unique_names
from solver_core.readers.pandapower.grid import Grid

LOADS = ("load", "asymmetric_load", "motor", "ward", "xward")
GENERATORS = ("sgen", "asymmetric_sgen", "gen")
# The tables don't hold these units' power: it takes a power flow to find.
SOLVED = ("gen", "xward", "motor")
VOLTAGE_DEPENDENCE = [f"const_{law}_{power}_percent" for law in "zi" for power in "pq"]
EVEN_TOLERANCE = 1e-6


def find_devices(grid: Grid) -> tuple[list[Device], dict[str, list[str]]]:
    """The devices, and by kind of assumption those that needed it."""
    net, devices = grid.net, []
    solved = _solve(net) if any(next(rows(net, table), None) for table in SOLVED) else None
    assumed: dict[str, list[str]] = defaultdict(list)
    taken: set[str] = set()
    for table in (*LOADS, *GENERATORS, "storage"):
        names = unique_names(net, table)
        for index, row in rows(net, table):
            if table == "gen" and row.get("slack"):
                continue
            label = f"{table}.{names[index]}"
            name = label if table in LOADS and names[index] in taken else names[index]
            taken.add(name)
            phase_mva = _phase_powers(table, index, _within_limits(net, table, row), solved)
            used = [k for k in range(3) if phase_mva[k]] or [0, 1, 2]
            scaling = 1 if table in SOLVED else number(row, "scaling", 1)
            nodes = grid.nodes(int(grid.junction_of[row["bus"]]))
            returns = (*nodes[1:], nodes[0]) if text(row, "type") == "delta" else (EARTH_NODE,) * 3
            ports = tuple((nodes[k], returns[k]) for k in used)
            load_kva = (-1e3 if table in GENERATORS else 1e3) * scaling * sum(phase_mva)
            where = f"{table} {index}"
            devices.append(Device(table, name, ports, load_kva, table in LOADS, where=where))
            spread = (
                max(abs(phase_mva[k] / phase_mva[used[0]] - 1) for k in used)
                if any(phase_mva)
                else 0
            )
            for kind, applies in {
                "uneven": spread > EVEN_TOLERANCE,
                "idle": table.startswith("asymmetric") and not any(phase_mva),
                "regulating": table in ("gen", "xward"),
                "voltage_dependent": any(number(row, column) for column in VOLTAGE_DEPENDENCE),
                "renamed": name != text(row, "name") and table in LOADS,
            }.items():
                assumed[kind] += [name] if applies else []
    return devices, assumed


def _within_limits(net: Net, table: str, row: Row) -> Row:
    """Told to enforce limits, `runpp` holds static generators to them too."""
    for column, option in (("p_mw", "enforce_p_lims"), ("q_mvar", "enforce_q_lims")):
        if table == "sgen" and net.user_pf_options.get(option):
            least, most = number(row, f"min_{column}", -inf), number(row, f"max_{column}", inf)
            row = row | {column: min(max(row[column], least), most)}
    return row


def _phase_powers(table: str, index: int, row: Row, solved: Net) -> list[complex]:
    """In MVA, with the table's own sign, before a `scaling` of zero can hide the phases."""
    if table.startswith("asymmetric"):
        return [complex(row[f"p_{k}_mw"], row[f"q_{k}_mvar"]) for k in "abc"]
    if table in SOLVED:
        result = solved[f"res_{table}"].loc[index].to_dict()
        mva = complex(number(result, "p_mw", 0), number(result, "q_mvar", 0))
        if table == "xward":
            mva -= complex(row["pz_mw"], row["qz_mvar"]) * number(result, "vm_pu", 0) ** 2
    elif table == "ward":
        mva = complex(row["ps_mw"], row["qs_mvar"])
    else:
        mva = complex(row["p_mw"], row["q_mvar"])
    return [mva / 3] * 3


def _solve(net: Net) -> Net:
    solved = deepcopy(net)
    try:
        pandapower.runpp(solved, calculate_voltage_angles=True, numba=False)
    except pandapower.LoadflowNotConverged as error:
        problem = (
            "pandapower's power flow, which sets the generators' reactive power, has no solution"
        )
        raise InputError(InputProblem("", problem)) from error
    return solved
