"""Designing on any feeder from its own loads, and replaying the worst points in its own tool."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.formats.case import CaseNetwork
from solver_core.kernels import one_blas_thread
from solver_core.network.ports import factorise_islands
from solver_core.readers.starting_case import starting_case
from solver_core.studies.ascent import audit
from solver_core.write_up import write_up
from tests.readers.references import solve_in_opendss, without_display_commands
from tests.solver.cases import without_ac

WORST_PER_KIND = 2
MEMBERS = 10
POWER_TABLES = ("load", "sgen", "gen", "xward", "storage", "asymmetric_load", "asymmetric_sgen")


class Replay(NamedTuple):
    """Excesses are in minimum headrooms (2e-5 pu, 2e-4 of a rating), and negative inside."""

    idle_headroom_pu: float
    share_of_linear: float  # of the range
    over_limits: float
    over_proof: float  # over the proof's own extents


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
    """A proved design's worst points, as the audit finds them, solved by another tool.

    `solve` takes consumption by customer and gives node voltages by name. It defaults to OpenDSS.
    """
    case = flexible_case(network)
    customers, models = arrange_customers(network, case), factorise_islands(network, case.network)
    with one_blas_thread():
        islands, unchecked = (
            [design_island(m, customers, each, Allocator("structured")) for m in models]
            for each in (case, without_ac(case))
        )
        secure_kw, linear_kw = (
            write_up(customers, each, []).summary.range_kw for each in (islands, unchecked)
        )
        audits = [audit(i.point, i.candidate.sets, np.random.default_rng(0)) for i in islands]

    # The first point is idle. Every island goes to one of its worst points at the same time.
    points_kva = np.zeros((1 + 3 * WORST_PER_KIND, len(customers.ids)), dtype=complex)
    for model, found in zip(models, audits, strict=True):
        assert not found.unsolved_points
        worst_kva = np.vstack([each[:WORST_PER_KIND] for each in found.worst_kva.values()])
        points_kva[1 : 1 + len(worst_kva), model.positions] = worst_kva
    with tempfile.TemporaryDirectory() as folder:
        solve = solve or _opendss(without_display_commands(path, Path(folder)), network)
        solved = [solve(-(customers.fixed_kva + point)) for point in points_kva]
    volts = np.array([[each.get(name, np.nan) for each in solved] for name in network.node_names])
    headroom_pu = min(_idle_headroom_pu(island.point) for island in islands)
    excesses = np.max([_excesses(island, volts) for island in islands], axis=0)
    return Replay(headroom_pu, secure_kw / linear_kw, *excesses)


def _idle_headroom_pu(point):
    idle = np.abs(point.base_values)
    return np.minimum(point.high - idle, idle - point.low)[point.low > 0].min()


def _excesses(island, volts):
    """Over the limits and over the proof, from (nodes, points) voltages whose first is idle."""
    point, allowed, extents = island.point, island.allowed, island.candidate.proof.extents
    sizes = np.abs(point.monitored.reading @ volts).T
    known = np.isfinite(sizes[0])
    assert known.mean() > 0.4

    def over(low, high):
        beyond = np.maximum(low - sizes[1:], sizes[1:] - high) / point.min_headroom
        return beyond[:, known].max()

    # The two tools differ a little at idle. Limits are absolute, but the proof and "no worse than
    # idle" are counted from each tool's own idle.
    gap = sizes[0] - np.abs(point.base_values)
    low = allowed.low + gap * (allowed.low < point.low)
    high = allowed.high + gap * (allowed.high > point.high)
    return over(low, high), over(extents.low + gap, extents.high + gap)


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
