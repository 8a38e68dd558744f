"""Designing on any feeder from its own loads, and replaying the worst points in its own tool."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from solver_core.allocation.working_set import Allocator
from solver_core.envelopes.metrics import measure
from solver_core.formats.case import CaseNetwork
from solver_core.kernels import one_blas_thread
from solver_core.limits.interval import open_interval
from solver_core.limits.rows import landmark_rows
from solver_core.network.ports import factorise
from solver_core.readers.starting_case import starting_case
from solver_core.security.settle import HeadStart, draft, settle
from tests.readers.references import solve_in_opendss, without_display_commands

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
    with one_blas_thread():
        interval = open_interval(network, factorise(network, case.network), case)
        rows, customers = landmark_rows(interval), interval.customers
        done, linear = (
            step(interval, rows, HeadStart(Allocator("structured"))) for step in (settle, draft)
        )
        secure_kw, linear_kw = (measure(customers, d.sets).range_kw for d in (done, linear))
    idle_pu = np.abs(interval.idle_signal[~interval.is_current])
    room_pu = min(case.policy.v_max_pu - idle_pu.max(), idle_pu.min() - case.policy.v_min_pu)

    probes = done.findings.probes
    kinds = np.where(interval.is_current[probes.signal], 0, probes.sense)
    order = np.argsort(-probes.excess)
    worst = np.concatenate([order[kinds[order] == kind][:WORST_PER_KIND] for kind in (-1, 0, 1)])
    with tempfile.TemporaryDirectory() as folder:
        solve = solve or _opendss(without_display_commands(path, Path(folder)), network)

        def sizes(flexible_kva):
            by_name = solve(-(customers.fixed_kva + flexible_kva))
            volts = np.array([by_name.get(name, np.nan) for name in network.node_names])
            return np.abs(interval.flow.model.signals.reading @ volts)

        idle, loaded = sizes(0), np.array([sizes(point) for point in probes.flexible_kva[worst]])
    signal = np.flatnonzero(np.isfinite(idle))
    assert len(signal) > 0.4 * len(idle)
    excess = -np.inf
    for sign, which in ((1.0, signal), (-1.0, signal[~interval.is_current[signal]])):
        allowed = interval.allowed(which, np.full(len(which), sign), sign * idle[which])
        excess = max(excess, ((sign * loaded[:, which] - allowed) / interval.sliver(which)).max())
    return room_pu, secure_kw / linear_kw, excess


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
