"""Our power flow beside OpenDSS's and pandapower's, each of which reads the model by itself."""

import re
import shutil

import numpy as np

from solver_core.formats.case import NetworkSettings
from solver_core.network.ports import factorise
from solver_core.network.powerflow import PowerFlow
from solver_core.readers.load_flow import solve_node_volts

DISPLAY = re.compile(rb"^\s*(show|plot|dump|export|help)\b.*$", re.IGNORECASE | re.MULTILINE)


def node_volts(network, load_kva, source_pu=None):
    volts = solve_node_volts(network, load_kva, source_pu)
    assert volts is not None
    return volts


def voltage_gap_pu(network, load_kva, expected_v, source_pu=None):
    """The largest difference from `expected_v`, by node name, of the design's power flow at the
    nodes that it watches and of the readers' at every phase node."""
    points, names = network.voltage_points, network.node_names
    known = np.array([names[node] in expected_v for node in points.nodes[:, 0]])
    if np.isrealobj(list(expected_v.values())):  # magnitudes don't tell the voltage between phases
        known &= ~points.is_between_phases
    base_v = (points.base_v * points.base_multiple)[known]
    theirs = np.array([*(expected_v.get(name, np.nan) for name in names), 0])
    ours = node_volts(network, load_kva, source_pu)
    phase, reference = points.nodes[known].T
    expected_pu = np.abs(theirs[phase] - theirs[reference]) / base_v
    gap = np.abs(np.abs(ours[phase] - ours[reference]) / base_v - expected_pu).max()

    flow = PowerFlow(factorise(network, NetworkSettings()), source_pu)
    state = flow.solve(-load_kva[None])
    assert state.converged.all()
    by_name = dict(zip(map(network.point_name, np.flatnonzero(known)), expected_pu, strict=True))
    monitored, sizes = flow.model.monitored, np.abs(flow.values(state)[0])
    watched = ((monitored.name(i), sizes[i]) for i in np.flatnonzero(monitored.is_limited))
    return max(gap, *(abs(pu - by_name[name]) for name, pu in watched if name in by_name))


def solve_in_opendss(master, network, load_kva, source_pu=None):
    """Node voltages and each line's currents, with every customer at constant power."""
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine.Basic.AllowEditor(False)
    engine(f'redirect "{master}"')
    if engine.Solution.Mode():  # setting it would also reset the switches
        engine("set mode=snapshot")
    engine("set controlmode=off loadmult=1")
    # Round-off on a neutral near 0 V can defeat a tight tolerance, so iterate long instead.
    engine("set tolerance=1e-7 miniterations=40 maxiterations=500")
    for kind in ("generator", "pvsystem", "storage"):
        engine(f"batchedit {kind}..* enabled=no")
    if source_pu:
        engine(f"batchedit vsource..* pu={source_pu}")
    engine("batchedit load..* model=1 vminpu=1e-4 vlowpu=1e-5 vmaxpu=1e3 status=fixed")
    for name, kva in zip(network.customer_ids, load_kva, strict=True):
        engine(f"edit load.{name} kw={kva.real} kvar={kva.imag}")
    engine("solve")
    assert engine.Solution.Converged()
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    amps = {}
    for line in engine.Lines:
        currents = np.array(engine.CktElement.Currents()).view(complex)
        amps[f"line.{line.Name().lower()}"] = currents[: len(currents) // 2]
    return dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True)), amps


def gaps_from_opendss(master, network, load_kva=None, source_pu=None):
    """The largest differences in voltage (pu) and in line current (A)."""
    load_kva = network.model_load_kva if load_kva is None else load_kva
    expected_v, expected_a = solve_in_opendss(master, network, load_kva, source_pu)
    conductors = network.conductors
    ours_a = conductors.amps_per_volt @ node_volts(network, load_kva, source_pu)[:-1]
    lines = [name for name in dict.fromkeys(conductors.elements) if name.startswith("line.")]
    of_lines = np.char.startswith(conductors.elements, "line.") & ~conductors.is_return
    gap_a = np.abs(ours_a[of_lines] - np.concatenate([expected_a[name] for name in lines])).max()
    return voltage_gap_pu(network, load_kva, expected_v, source_pu), gap_a


def gap_from_pandapower(net, network, unbalanced):
    import pandapower

    if unbalanced:
        pandapower.runpp_3ph(net, numba=False)
        columns = [net.res_bus_3ph[f"vm_{phase}_pu"] for phase in "abc"]
    else:
        pandapower.runpp(net, numba=False)
        columns = [net.res_bus.vm_pu] * 3
    names = net.bus.name.astype(str).str.strip().str.lower()
    expected_v = {
        f"{names[index]}.{phase}": pu * net.bus.vn_kv[index] * 1e3 / np.sqrt(3)
        for phase, column in enumerate(columns, start=1)
        for index, pu in column.dropna().items()
    }
    at_customers = {network.node_names[node] for node in network.ports.nodes[:, 0]}
    assert len(at_customers & set(expected_v)) > 0.99 * len(at_customers)
    return voltage_gap_pu(network, network.model_load_kva, expected_v)


def without_display_commands(master, folder):
    """A copy for OpenDSS itself to run, which would write its reports beside the model."""
    if not DISPLAY.search(master.read_bytes()):
        return master
    family = master.parent.parent
    copy = shutil.copytree(family, folder / "copy", copy_function=shutil.copyfile)
    script = copy / master.relative_to(family)
    script.write_bytes(DISPLAY.sub(b"", master.read_bytes()))
    return script
