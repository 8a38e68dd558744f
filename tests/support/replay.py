"""Designing on any feeder from its own loads, and replaying the worst points in its own tool."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.formats.case import CaseNetwork
from solver_core.kernels import one_blas_thread
from solver_core.network.ports import factorise_islands
from solver_core.readers.starting_case import starting_case
from solver_core.security.settle import WarmStart
from solver_core.write_up import write_up
from tests.readers.references import solve_in_opendss, without_display_commands
from tests.solver.cases import without_ac

WORST_PER_KIND = 2
MEMBERS = 10
POWER_TABLES = ("load", "sgen", "gen", "xward", "storage", "asymmetric_load", "asymmetric_sgen")


def flexible_case(network):
    """The model's own loads, 5 kW each way or the size of the load, and one small cohort."""
    case, _ = starting_case(network, CaseNetwork(path="model"), 5, 5)
    customers = []
    for number, customer in enumerate(case.customers):
        size_kw = max(5.0, abs(customer.load_kw))
        update = {"max_export_kw": size_kw, "max_import_kw": size_kw}
        update |= {"max_inject_kvar": 0.4 * size_kw, "max_absorb_kvar": 0.4 * size_kw}
        update["cohort"] = "a" if number % 3 == 1 and number < 3 * MEMBERS else None
        customers.append(customer.model_copy(update=update))
    return case.model_copy(update={"customers": customers})


def design_and_replay(path, network, solve=None):
    """Idle's room in pu, the share of the linear range, and the worst excess in slivers.

    `solve` takes consumption by customer and gives node voltages by name. It defaults to OpenDSS.
    """
    case = flexible_case(network)
    customers, models = arrange_customers(network, case), factorise_islands(network, case.network)
    with one_blas_thread():
        islands, unchecked = (
            [design_island(m, customers, each, WarmStart(Allocator("structured"))) for m in models]
            for each in (case, without_ac(case))
        )
        secure_kw, linear_kw = (
            write_up(customers, each, []).summary.range_kw for each in (islands, unchecked)
        )
    intervals = [island.interval for island in islands]
    idle_pu = np.concatenate([np.abs(each.idle_signal[~each.is_current]) for each in intervals])
    room_pu = min(case.policy.v_max_pu - idle_pu.max(), idle_pu.min() - case.policy.v_min_pu)

    # The first point is idle. Every island goes to one of its worst points at the same time.
    points_kva = np.zeros((1 + 3 * WORST_PER_KIND, len(customers.ids)), dtype=complex)
    for model, island in zip(models, islands, strict=True):
        worst_kva = _worst_points(island.interval, island.draft.findings.probes)
        points_kva[1 : 1 + len(worst_kva), model.positions] = worst_kva
    with tempfile.TemporaryDirectory() as folder:
        solve = solve or _opendss(without_display_commands(path, Path(folder)), network)
        solved = [solve(-(customers.fixed_kva + point)) for point in points_kva]
    volts = np.array([[each.get(name, np.nan) for each in solved] for name in network.node_names])
    return room_pu, secure_kw / linear_kw, max(_excess(each, volts) for each in intervals)


def _worst_points(interval, probes):
    kinds = np.where(interval.is_current[probes.signal], 0, probes.sense)
    order = np.argsort(-probes.excess)
    worst = np.concatenate([order[kinds[order] == kind][:WORST_PER_KIND] for kind in (-1, 0, 1)])
    return probes.flexible_kva[worst]


def _excess(interval, volts):
    """In slivers, from (nodes, points) voltages whose first point is idle."""
    idle, *loaded = np.abs(interval.flow.model.signals.reading @ volts).T
    signal = np.flatnonzero(np.isfinite(idle))
    assert len(signal) > 0.4 * len(idle)
    excess = -np.inf
    for sign, which in ((1.0, signal), (-1.0, signal[~interval.is_current[signal]])):
        allowed = interval.allowed(which, np.full(len(which), sign), sign * idle[which])
        over = sign * np.array(loaded)[:, which] - allowed
        excess = max(excess, (over / interval.min_headroom(which)).max())
    return excess


def pandapower_solver(path, network):
    """The customers as the only loads, solved by `runpp_3ph` if any has one phase, else `runpp`."""
    import pandapower

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = pandapower.from_json(str(path))
    for ward in net.xward.itertuples():
        pandapower.create_shunt(net, ward.bus, q_mvar=ward.qz_mvar, p_mw=ward.pz_mw)
    for table in POWER_TABLES:
        net[table] = net[table].iloc[:0]
    ports, counts = network.ports, np.bincount(network.ports.customer)
    names = net.bus.name.astype(str).str.strip().str.lower()
    index_of = dict(zip(names, net.bus.index, strict=True))
    nodes = [network.node_names[node].rsplit(".", 1) for node in ports.nodes[:, 0]]
    buses, phases = [index_of[bus] for bus, _ in nodes], np.array([int(p) for _, p in nodes])
    unbalanced = (counts == 1).any()
    if unbalanced:
        for bus in buses:
            pandapower.create_asymmetric_load(net, bus)
    else:
        pandapower.create_loads(net, buses, 0)

    def solve(load_kva):
        mva = (load_kva[ports.customer] / counts[ports.customer]) / 1000
        if unbalanced:
            for number, phase in enumerate("abc", start=1):
                net.asymmetric_load[f"p_{phase}_mw"] = mva.real * (phases == number)
                net.asymmetric_load[f"q_{phase}_mvar"] = mva.imag * (phases == number)
            pandapower.runpp_3ph(net, numba=False)
            result = net.res_bus_3ph
            columns = [(result[f"vm_{p}_pu"], result[f"va_{p}_degree"]) for p in "abc"]
        else:
            net.load.p_mw, net.load.q_mvar = mva.real, mva.imag
            pandapower.runpp(net, numba=False, calculate_voltage_angles=True)
            columns = [(net.res_bus.vm_pu, net.res_bus.va_degree - 120 * k) for k in range(3)]
        base_v = net.bus.vn_kv * 1e3 / np.sqrt(3)
        return {
            f"{name}.{phase}": volts
            for phase, (pu, degrees) in enumerate(columns, start=1)
            for name, volts in zip(
                names, pu * base_v * np.exp(1j * np.radians(degrees)), strict=True
            )
        }

    return solve


def _opendss(master, network):
    return lambda load_kva: solve_in_opendss(master, network, load_kva)[0]
