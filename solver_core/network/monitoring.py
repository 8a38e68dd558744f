"""The monitored quantities: every voltage and current that has a limit, and each port's voltage.

Each is a sparse combination of node voltages. Voltages are in per unit, and currents are shares of
their ratings.
"""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import SAME_LEVEL
from solver_core.formats.result import Notice
from solver_core.network.model import EARTH, Network


@dataclass(frozen=True)
class Monitored:
    """One entry for each quantity."""

    network: Network
    reading: csr_array  # (quantities, nodes)
    origin: Indices  # its voltage point or conductor in the network; -1 where it has no limit
    node: Indices  # one of the nodes that it is read from
    base: Reals  # the volts or amperes that read as one
    is_current: Flags
    of_port: Indices  # (ports,) the quantity that is each port's voltage
    warnings: list[Notice]

    def __len__(self) -> int:
        return len(self.origin)

    @property
    def is_limited(self) -> Flags:
        return self.origin >= 0

    def name(self, quantity: int) -> str:
        origin = int(self.origin[quantity])
        if self.is_current[quantity]:
            return self.network.conductors.elements[origin]
        if origin < 0:
            return self.network.node_names[int(self.node[quantity])]
        return self.network.point_name(origin)

    def describe(self, quantity: int, size: float, verb: str = "is at") -> str:
        if self.is_current[quantity]:
            return f"{self.name(quantity)} {verb} {100 * size:.1f} % of its rating"
        return f"node {self.name(quantity)} {verb} {size:.4f} pu"

    def part(self, chosen: Indices, ports: Indices) -> "Monitored":
        """`chosen` is in ascending order, and holds these ports' voltages."""
        return replace(
            self,
            reading=self.reading[chosen],
            origin=self.origin[chosen],
            node=self.node[chosen],
            base=self.base[chosen],
            is_current=self.is_current[chosen],
            of_port=np.searchsorted(chosen, self.of_port[ports]),
        )


def across(nodes: Indices, node_count: int) -> csr_array:
    """The matrix that reads the first node of each pair against the second."""
    live = nodes != EARTH
    signs = np.broadcast_to([1.0, -1.0], nodes.shape)[live]
    starts = np.r_[0, live.sum(axis=1).cumsum()]
    return csr_array((signs, nodes[live], starts), shape=(len(nodes), node_count))


def monitor(network: Network, settings: NetworkSettings, no_load_v: Complexes) -> Monitored:
    """The limited voltages, the voltages of ports that are not among those, then the currents."""
    points, conductors, node_count = network.voltage_points, network.conductors, len(no_load_v)
    point_v = np.abs(across(points.nodes, node_count) @ no_load_v) / points.base_multiple
    base_v, is_limited, warnings = _voltage_level(network, settings, point_v)
    limited = np.flatnonzero(is_limited)

    pairs = np.vstack([points.nodes[limited], network.ports.nodes])
    either_way = np.sort(pairs - EARTH, axis=1) @ np.array([node_count + 1, 1])
    _, first, same = np.unique(either_way, return_index=True, return_inverse=True)
    of_port = first[same][len(limited) :]
    unlimited = np.unique(of_port[of_port >= len(limited)])
    kept = np.r_[np.arange(len(limited)), unlimited]
    voltages = across(pairs[kept], node_count)
    unlimited_v = np.maximum(np.abs(voltages[len(limited) :] @ no_load_v), 1.0)

    rating_a = _ratings_a(network, settings.line_ratings_a)
    rated = np.flatnonzero(np.isfinite(rating_a))
    reading = csr_array(vstack([voltages, conductors.amps_per_volt[rated]]), dtype=complex)
    base = np.r_[(base_v * points.base_multiple)[limited], unlimited_v, rating_a[rated]]
    reading.data /= np.repeat(base, np.diff(reading.indptr))
    return Monitored(
        network=network,
        reading=reading,
        origin=np.r_[limited, np.full(len(unlimited), -1), rated],
        node=reading.indices.take(reading.indptr[:-1], mode="clip").astype(np.int64),
        base=base,
        is_current=np.arange(len(base)) >= len(kept),
        of_port=np.searchsorted(kept, of_port),
        warnings=warnings,
    )


def _voltage_level(
    network: Network, settings: NetworkSettings, no_load_v: Reals
) -> tuple[Reals, Flags, list[Notice]]:
    """Each voltage point's base, and whether the voltage limits hold there."""
    nominal_v, points = settings.nominal_voltage_v, network.voltage_points
    if nominal_v is None:
        return points.base_v, points.serves_customers, []
    bus_of = network.node_bus
    at_customer = np.isin(bus_of[points.nodes[:, 0]], bus_of[network.ports.nodes[:, 0]])
    watched = np.abs(no_load_v / nominal_v - 1) < SAME_LEVEL
    others_v = no_load_v[at_customer & ~watched]
    if len(others_v) and not (watched & at_customer).any():
        message = (
            f"no customer is near {nominal_v:g} V phase to neutral; "
            f"with no load they see about {np.median(others_v):.0f} V"
        )
        raise InputError(InputProblem("network.nominal_voltage_v", message))
    warnings = []
    if len(others_v):
        message = (
            f"{len(others_v)} customer nodes are at another level than {nominal_v:g} V, so no "
            "voltage limit holds there; leave out nominal_voltage_v to limit every level"
        )
        warnings.append(Notice(code="unwatched_voltage_level", message=message))
    return np.full(len(watched), nominal_v), watched, warnings


def _ratings_a(network: Network, by_code: Mapping[str, float]) -> Reals:
    rating_a = network.conductors.rating_a.copy()
    if not by_code:
        return rating_a
    codes = np.array(network.conductors.line_codes)
    problems = []
    for code, amps in by_code.items():
        uses = (codes == code.lower()) & (codes != "")
        rating_a[uses] = amps
        if not uses.any():
            near = difflib.get_close_matches(code.lower(), np.unique(codes).tolist(), n=1)
            hint = f"; did you mean {near[0]}?" if near else ""
            problems.append(
                InputProblem(f"network.line_ratings_a.{code}", f"no line has this code{hint}")
            )
    if problems:
        raise InputError(*problems)
    return rating_a
