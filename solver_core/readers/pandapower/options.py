"""The power flow options that a net was saved with, which `runpp` would follow."""

from collections.abc import Iterator
from typing import Any

from solver_core.readers.pandapower.cells import Net

CIRCUIT_OPTIONS = ("trafo_model", "switch_rx_ratio", "consider_line_temperature", "trafo3w_losses")
POWER_OPTIONS = (
    "enforce_p_lims",
    "enforce_q_lims",
    "voltage_depend_loads",
    "distributed_slack",
    "delta_q",
    "algorithm",
    "max_iteration",
    "tolerance_mva",
)
# These change `runpp`'s answer when they have this value, and Leeway doesn't follow them.
UNFOLLOWED = {"tdpf": True, "neglect_open_switch_branches": True, "ac": False}


def set_options(net: Net, saved: dict[str, Any]) -> None:
    known = (*CIRCUIT_OPTIONS, *POWER_OPTIONS)
    net["user_pf_options"] = {name: saved[name] for name in known if name in saved}
    net["unfollowed_options"] = [name for name, on in UNFOLLOWED.items() if saved.get(name) == on]


def circuit_options(net: Net) -> dict[str, Any]:
    return {name: value for name, value in net.user_pf_options.items() if name in CIRCUIT_OPTIONS}


def ignored_options(net: Net) -> Iterator[str]:
    for name in net["unfollowed_options"]:
        yield f"{name} in user_pf_options"
    for table in ("gen", "sgen") if net.user_pf_options.get("enforce_q_lims") else ():
        units = net[table][net[table]["in_service"].astype(bool)]
        if "reactive_capability_curve" in units:
            for index in units.index[units["reactive_capability_curve"].eq(True)]:
                yield f"the capability curve of {table} {index} (give min_q_mvar and max_q_mvar)"
