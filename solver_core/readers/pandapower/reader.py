"""A pandapower network as a `Circuit`, with what was assumed on the way."""

import warnings
from collections.abc import Iterator
from math import sqrt
from pathlib import Path

from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import count_of, some_of
from solver_core.readers.circuit import (
    EARTH_NODE,
    LOW_VOLTAGE_V,
    SET_IN_POLICY,
    USUAL_RANGE_PU,
    Circuit,
    Device,
)
from solver_core.readers.pandapower.cells import Net, number, rows
from solver_core.readers.pandapower.devices import find_devices
from solver_core.readers.pandapower.equipment import ZERO_SEQUENCE_RATIO, Equipment
from solver_core.readers.pandapower.grid import Grid, build_grid
from solver_core.readers.pandapower.options import ignored_options
from solver_core.readers.pandapower.tables import load_net

ZERO_SEQUENCE = {
    "line": f"R0 and X0 are {ZERO_SEQUENCE_RATIO:g} times R1 and X1",
    "transformer": "the low side is an earthed star, with Z0 = Z1 unless given",
    "source": "Z0 = Z2, from s_sc_max_mva or else zero",
}
DEVICE_REMARKS = {
    "uneven": (
        "phases_evened",
        "A customer's power is spread equally over its phases, which these don't do in the model. "
        "Give each phase its own row to keep them apart",
    ),
    "idle": ("phases_assumed", "These have no power on any phase, so they count as three-phase"),
    "regulating": (
        "controls_not_modelled",
        "Voltage control is not modelled, so these keep the power of pandapower's own solution",
    ),
    "voltage_dependent": (
        "constant_power_assumed",
        "Loads that depend on voltage are taken as constant power",
    ),
    "renamed": ("customers_renamed", "Loads with no name, or a shared one, go by these ids"),
}
# How pandapower and pandas object to tables that they can't use.
LIBRARY_OBJECTIONS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    UserWarning,
    ValueError,
)


def read_pandapower(path: Path, label: str) -> Circuit:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _read(path)
    except InputError as error:
        problems = (
            InputProblem(", ".join(filter(None, (label, f.where))), f.message) for f in error.faults
        )
        raise InputError(*problems) from error
    except LIBRARY_OBJECTIONS as error:
        problem = f"pandapower can't use these tables ({type(error).__name__}: {str(error)[:300]})"
        raise InputError(InputProblem(label, problem)) from error


def _read(path: Path) -> Circuit:
    net, bus_coordinates, controllers = load_net(path)
    if not any(rows(net, "ext_grid")) and not any(row.get("slack") for _, row in rows(net, "gen")):
        raise InputError(InputProblem("ext_grid", "the network has no source in service"))
    grid = build_grid(net)
    equipment = Equipment(grid)
    elements, sources = equipment.elements(), equipment.sources()
    devices, assumed = find_devices(grid)
    unbalanced = [d for d in devices if len(d.ports) < 3 and d.ports[0][1] == EARTH_NODE]
    _refuse_unearthed(unbalanced, grid, equipment)
    notices = [
        *_zero_sequence_notices(equipment.assumed, matters=bool(unbalanced)),
        *(
            Notice(code=code, message=f"{text}: {some_of(assumed[kind], 5)}.")
            for kind, (code, text) in DEVICE_REMARKS.items()
            if assumed[kind]
        ),
    ]
    if equipment.taps_ignored:
        message = (
            "These are off their neutral tap, but as in pandapower that has no effect without "
            "tap_changer_type (usually Ratio), tap_side, tap_neutral and tap_step_percent: "
            f"{some_of(equipment.taps_ignored, 5)}."
        )
        notices.append(Notice(code="taps_ignored", message=message))
    if ignored := list(_ignored_figures(net)):
        message = f"These have no effect here: {some_of(_first_of_each_kind(ignored), 10)}."
        notices.append(Notice(code="figures_ignored", message=message))
    if controllers:
        message = f"Skipped {count_of(controllers, 'controller')}. Taps and powers stay as saved."
        notices.append(Notice(code="controls_not_modelled", message=message))
    return Circuit(
        elements,
        sources,
        devices,
        declared_base_v=dict(zip(grid.names, 1e3 * grid.base_kv / sqrt(3), strict=True)),
        coordinates={grid.names[grid.junction_of[i]]: xy for i, xy in bus_coordinates.items()},
        warnings=notices,
    )


def _ignored_figures(net: Net) -> Iterator[str]:
    """Those whose author is likely to count on them, each with its mend."""
    for index, row in rows(net, "ext_grid"):
        phase_v = 1e3 * net.bus.at[row["bus"], "vn_kv"] / sqrt(3)
        if phase_v < LOW_VOLTAGE_V and number(row, "s_sc_max_mva"):
            yield f"s_sc_max_mva of ext_grid {index} on balanced power (add its transformer)"
    for table in ("line", "trafo", "trafo3w"):
        for index, row in rows(net, table):
            if number(row, "max_loading_percent", 100) < 100:
                yield f"max_loading_percent of {table} {index} (lower its rating)"
    for index, row in rows(net, "switch"):
        is_branch = row["et"] == "b" and number(row, "z_ohm", 0) > 0
        if row["closed"] and number(row, "in_ka") and not is_branch:
            yield f"in_ka of switch {index} (lower the rating of its line or transformer)"
    yield from ignored_options(net)
    (low, high), held = USUAL_RANGE_PU, {row["bus"] for _, row in rows(net, "ext_grid")}
    if limited := [
        str(index)
        for index, row in rows(net, "bus")
        if index not in held
        and (number(row, "min_vm_pu", low) > low or number(row, "max_vm_pu", high) < high)
    ]:
        yield f"min_vm_pu and max_vm_pu of bus {some_of(limited, 3)} ({SET_IN_POLICY})"


def _first_of_each_kind(figures: list[str]) -> list[str]:
    """In an order in which many of one kind don't crowd out the others."""
    first = {figure.split()[0]: figure for figure in reversed(figures)}
    return sorted(figures, key=lambda figure: figure not in first.values())


def _refuse_unearthed(unbalanced: list[Device], grid: Grid, equipment: Equipment) -> None:
    """Balanced and delta customers draw no earth current, so for them earthing is immaterial."""
    junction_of = {name: junction for junction, name in enumerate(grid.names)}
    for device in unbalanced:
        if transformer := equipment.unearthed_supply(junction_of[device.bus]):
            problem = f"is between a phase and earth, but {transformer} has no earthed star point"
            raise InputError(InputProblem(device.where, problem))


def _zero_sequence_notices(assumed: dict[str, list[str]], matters: bool) -> Iterator[Notice]:
    parts = [
        f"for {count_of(len(names), kind)} ({some_of(names, 2)}), {text}"
        for kind, text in ZERO_SEQUENCE.items()
        if (names := assumed.get(kind))
    ]
    effect = (
        "Single-phase customers' envelopes depend on this, so enter the real figures."
        if matters
        else "Every customer is balanced or in delta, so this changes no envelope. If the real "
        "customers are single-phase, model them as asymmetric loads."
    )
    if parts:
        message = f"Zero-sequence data is missing. Assumed: {'; '.join(parts)}. {effect}"
        yield Notice(code="zero_sequence_assumed", message=message)
