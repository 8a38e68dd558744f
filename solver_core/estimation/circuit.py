"""What the model says that each voltmeter reads, also with customers on other phases.

The voltmeters are the customers' meters, in the network's order, and then those at buses. A *probe*
is a pair of nodes whose voltage is worked out. A voltmeter reads the mean size of its probes.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.estimation.readings import BusMeter
from solver_core.network.factors import factorise_admittance
from solver_core.network.model import Network
from solver_core.network.monitoring import across
from solver_core.network.powerflow import COLLAPSED_PU

MAX_ITERATIONS = 50
TOLERANCE_PU = 1e-6  # far below any meter's error
SAME_BASE = 0.02  # bases that are this close are one voltage level


@dataclass(frozen=True)
class Alternative:
    """A phase that a single-phase customer could be on: its own, or another beside it."""

    customer: int
    port: int
    nodes: tuple[int, int]  # at the nearest bus that has several phases
    phase: str
    is_modelled: bool


@dataclass(frozen=True)
class Solved:
    """A power flow for each period. One that didn't converge is NaN."""

    source_pu: Reals  # (periods,)
    amps: Complexes  # (periods, ports)
    meter_v: Reals  # (periods, voltmeters)


class Layout:
    """What doesn't depend on the phases that customers are taken to be on."""

    def __init__(self, network: Network, bus_meters: Sequence[BusMeter], metered: Flags) -> None:
        self.network, self.factors = network, factorise_admittance(network.admittance_s)
        self.open_v: Complexes = self.factors.solve(network.source_a_per_pu)  # sources at 1 pu
        points = network.voltage_points
        self._points_at: dict[int, list[int]] = defaultdict(list)
        for point in np.flatnonzero(~points.is_between_phases).tolist():
            self._points_at[int(network.node_bus[points.nodes[point, 0]])].append(point)
        at_buses = [self._points_of(meter) for meter in bus_meters]
        self.bus_probes: Indices = points.nodes[[point for own in at_buses for point in own]]
        places = len(network.customer_ids) + np.arange(len(at_buses))
        owner = np.r_[network.ports.customer, np.repeat(places, [len(own) for own in at_buses])]
        self.probe_counts = np.bincount(owner, minlength=len(network.customer_ids) + len(places))
        share = 1 / self.probe_counts[owner]
        shape = len(owner), len(self.probe_counts)
        self.averaging = csr_array((share, (np.arange(len(owner)), owner)), shape=shape)
        self.alternatives = self._alternatives(metered)

    def across(self, pairs: Indices) -> csr_array:
        return across(pairs, len(self.open_v))

    def phase_of(self, open_v: Complexes) -> Indices:
        """A number that voltages share if they are in phase, to the nearest 60 degrees."""
        first_v = self.open_v[self.network.ports.nodes[0, 0]]
        return np.asarray(np.rint(np.angle(open_v / first_v) * 3 / np.pi).astype(np.int64) % 6)

    def _phase_name(self, node: int) -> str:
        return self.network.node_names[node].rpartition(".")[2]

    def _points_of(self, meter: BusMeter) -> list[int]:
        """None if the network has no such bus or phase, so that the meter reads nothing."""
        ids = [bus.id.lower() for bus in self.network.geometry.buses]
        points = self._points_at.get(ids.index(meter.bus), []) if meter.bus in ids else []
        nodes = self.network.voltage_points.nodes
        return [
            p
            for p in points
            if meter.phase is None or self._phase_name(nodes[p, 0]) == str(meter.phase)
        ]

    def _alternatives(self, metered: Flags) -> list[Alternative]:
        network, points = self.network, self.network.voltage_points
        several = [bus for bus, own in self._points_at.items() if len(own) > 1]
        if not several:
            return []
        rows, columns = (network.node_bus[each] for each in network.admittance_s.nonzero())
        graph = csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))))
        *_, nearest = dijkstra(
            graph, indices=several, return_predecessors=True, unweighted=True, min_only=True
        )
        point_of = {int(points.nodes[p, 0]): p for own in self._points_at.values() for p in own}
        found = []
        for port, customer in enumerate(network.ports.customer.tolist()):
            live = [point_of[n] for n in network.ports.nodes[port].tolist() if n in point_of]
            if not metered[customer] or self.probe_counts[customer] > 1 or len(live) > 1:
                continue
            for own in live:
                node = int(points.nodes[own, 0])
                beside = self._points_at.get(int(nearest[network.node_bus[node]]), [])
                beside = [
                    p for p in beside if abs(points.base_v[p] / points.base_v[own] - 1) < SAME_BASE
                ]
                pairs = [(int(points.nodes[p, 0]), int(points.nodes[p, 1])) for p in beside]
                # A spur may number its phase anew, so the angle tells which one it is.
                turns = [abs(np.angle(self.open_v[n] / self.open_v[node])) for n, _ in pairs]
                found += [
                    Alternative(customer, port, pair, self._phase_name(pair[0]), turn == min(turns))
                    for pair, turn in zip(pairs, turns, strict=True)
                ]
        return found


class Circuit:
    """The network with some customers `moved`, each to one of the layout's alternatives."""

    def __init__(self, layout: Layout, moved: Mapping[int, Alternative]) -> None:
        self.layout, self.moved = layout, dict(moved)
        ports = layout.network.ports
        self._customer, nodes = ports.customer, ports.nodes.copy()
        for each in moved.values():
            nodes[each.port] = each.nodes
        self._at_ports = layout.across(nodes)
        probes = layout.across(np.vstack([nodes, layout.bus_probes]))
        self._open_v: Complexes = probes @ layout.open_v
        self._ohm = layout.factors.respond(probes, self._at_ports)  # (probes, ports)
        if places := [each.port for each in moved.values()]:
            # A moved customer takes its service cable with it.
            modelled = layout.across(ports.nodes[places])
            self._ohm[places, places] = layout.factors.respond(modelled, modelled).diagonal()
        # (voltmeters,) their reading per pu of the source. NaN for one that is not connected.
        self.base_v: Reals = np.abs(self._open_v) @ layout.averaging
        self.base_v[layout.probe_counts == 0] = np.nan
        # (voltmeters,) as `Layout.phase_of`, and -1 for one on several phases.
        phase = layout.phase_of(self._open_v) @ layout.averaging
        self.phase: Indices = np.where(layout.probe_counts == 1, phase, -1).astype(np.int64)

    def solve(self, injection_kva: Complexes, source_pu: Reals) -> Solved:
        """Iterate `V = V0 + Z conj(s / V)`, with every customer at constant power."""
        count = len(self._customer)
        power_va = (
            1000 * injection_kva[:, self._customer] / self.layout.probe_counts[self._customer]
        )
        open_v, per_unit = np.outer(source_pu, self._open_v), 1 / np.abs(self._open_v[:count])
        volts, settled = open_v[:, :count].copy(), np.zeros(len(open_v), dtype=bool)
        going = np.flatnonzero(np.isfinite(source_pu))
        for _ in range(MAX_ITERATIONS):
            before = volts[going]
            after = open_v[going, :count] + np.conj(power_va[going] / before) @ self._ohm[:count].T
            stands = (np.abs(after) * per_unit).min(axis=1) > COLLAPSED_PU
            close = (np.abs(after - before) * per_unit).max(axis=1) < TOLERANCE_PU
            volts[going], settled[going] = after, stands & close
            if not len(going := going[stands & ~close]):
                break
        amps = np.full(volts.shape, np.nan, dtype=complex)
        amps[settled] = np.conj(power_va[settled] / volts[settled])
        meter_v = np.abs(open_v + amps @ self._ohm.T) @ self.layout.averaging
        return Solved(source_pu, amps, meter_v + 0 * self.base_v)

    def sensitivities(self) -> tuple[Reals, Reals]:
        """(voltmeters, customers) per unit per kW, and per kvar, with no load."""
        count, customers = len(self._customer), len(self.layout.network.customer_ids)
        facing = np.conj(self._open_v) / np.abs(self._open_v)
        per_kva = 1000 * facing[:, None] * self._ohm / np.conj(self._open_v[:count])
        averaging = self.layout.averaging
        by_meter = (averaging.T @ per_kva) @ averaging[:count, :customers]
        per_unit = np.nan_to_num(1 / self.base_v)[:, None]
        return by_meter.real * per_unit, by_meter.imag * per_unit

    def on_alternatives(self, solved: Solved, injection_kva: Complexes) -> Reals:
        """(periods, alternatives) what each customer would read there, were it alone to move."""
        layout, choices = self.layout, self.layout.alternatives
        probes = layout.across(np.array([each.nodes for each in choices]))
        port = np.array([each.port for each in choices])
        ohm = layout.factors.respond(probes, self._at_ports)
        ohm[np.arange(len(choices)), port] = 0  # its own current is put back below
        others_v = np.outer(solved.source_pu, probes @ layout.open_v) + solved.amps @ ohm.T
        power_va, volts = 1000 * injection_kva[:, self._customer[port]], others_v
        with np.errstate(invalid="ignore"):  # where a period has no solution
            for _ in range(3):
                volts = others_v + self._ohm[port, port] * np.conj(power_va / volts)
        return np.asarray(np.abs(volts))
