"""Which voltages and currents are held to limits, as sparse readings of the node voltages."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.errors import Fault, InputError
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import SAME_LEVEL
from solver_core.formats.result import Notice
from solver_core.network.islands import bus_links
from solver_core.network.model import EARTH, Network

SAME_VOLTAGE_PU = 1e-8
SAME_CURRENT_A = 1e-4


@dataclass(frozen=True)
class Signals:
    """Per-unit voltages, then currents as a share of their ratings. No two are the same."""

    reading: csr_array  # (signals, nodes)
    names: list[str]  # (signals,)
    is_current: Flags  # (signals,)
    is_landmark: Flags  # (signals,) a current, or a voltage at a customer, a fork or a source
    warnings: list[Notice]

    def part(self, chosen: Indices) -> "Signals":
        names = [self.names[signal] for signal in chosen.tolist()]
        flags = self.is_current[chosen], self.is_landmark[chosen]
        return Signals(self.reading[chosen], names, *flags, self.warnings)


def across(nodes: Indices, node_count: int) -> csr_array:
    """The matrix that reads the first node of each pair against the second."""
    live = nodes != EARTH
    signs = np.broadcast_to([1.0, -1.0], nodes.shape)[live]
    starts = np.r_[0, live.sum(axis=1).cumsum()]
    return csr_array((signs, nodes[live], starts), shape=(len(nodes), node_count))


def choose_signals(network: Network, settings: NetworkSettings, samples_v: Complexes) -> Signals:
    """`samples_v` is (nodes, 3): no load, then two random loadings that tell signals apart.

    Dead ends repeat a voltage and cables in series repeat a current, so only one of each is kept:
    the customer's node, and the lowest rating.
    """
    points, conductors = network.voltage_points, network.conductors
    voltage = across(points.nodes, len(samples_v))
    voltage.data /= np.repeat(points.base_multiple, np.diff(voltage.indptr))
    sampled_v = np.abs(voltage @ samples_v)
    rank = _bus_ranks(network)[network.node_bus[points.nodes[:, 0]]]
    base_v, watched, warnings = _voltage_level(network, settings, sampled_v[:, 0], rank == 0)
    kept = np.flatnonzero(watched)
    kept = kept[_distinct(sampled_v[kept] / base_v[kept, None] / SAME_VOLTAGE_PU, rank[kept])]

    rating_a = _ratings_a(network, settings.line_ratings_a)
    rated = np.flatnonzero(np.isfinite(rating_a))
    sampled_a = np.abs(conductors.amps_per_volt @ samples_v)[rated]
    rated = rated[_distinct(sampled_a / SAME_CURRENT_A, rating_a[rated])]

    reading = csr_array(vstack([voltage[kept], conductors.amps_per_volt[rated]]), dtype=complex)
    reading.data /= np.repeat(np.r_[base_v[kept], rating_a[rated]], np.diff(reading.indptr))
    names = [network.point_name(point) for point in kept.tolist()]
    names += [conductors.elements[conductor] for conductor in rated.tolist()]
    is_current = np.arange(len(names)) >= len(kept)
    is_landmark = np.r_[rank[kept] < 2, np.ones(len(rated), dtype=bool)]
    return Signals(reading, names, is_current, is_landmark, warnings)


def _distinct(fingerprints: Reals, preference: Reals | Indices) -> Indices:
    """Of the rows that round to the same whole numbers, the one with the least preference."""
    mixed = np.rint(fingerprints).astype(np.int64) @ np.array([1, 2**21 + 1, 2**42 + 1])
    order = np.argsort(preference, kind="stable")
    return np.sort(order[np.unique(mixed[order], return_index=True)[1]])


def _voltage_level(
    network: Network, settings: NetworkSettings, no_load_v: Reals, at_customer: Flags
) -> tuple[Reals, Flags, list[Notice]]:
    """Each point's base, and whether the voltage limits hold there."""
    nominal_v = settings.nominal_voltage_v
    if nominal_v is None:
        return network.voltage_points.base_v, network.voltage_points.serves_customers, []
    watched = np.abs(no_load_v / nominal_v - 1) < SAME_LEVEL
    others_v = no_load_v[at_customer & ~watched]
    if len(others_v) and not (watched & at_customer).any():
        message = (
            f"no customer is near {nominal_v:g} V phase to neutral; "
            f"with no load they see about {np.median(others_v):.0f} V"
        )
        raise InputError(Fault("network.nominal_voltage_v", message))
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
    faults = []
    for code, amps in by_code.items():
        uses = (codes == code.lower()) & (codes != "")
        rating_a[uses] = amps
        if not uses.any():
            near = difflib.get_close_matches(code.lower(), np.unique(codes).tolist(), n=1)
            hint = f"; did you mean {near[0]}?" if near else ""
            faults.append(Fault(f"network.line_ratings_a.{code}", f"no line has this code{hint}"))
    if faults:
        raise InputError(*faults)
    return rating_a


def _bus_ranks(network: Network) -> Indices:
    """0 at a customer, 1 where the path of current forks, ends or changes level, else 2.

    Along a plain run of cable the voltage lies between those at its ends, to first order.
    """
    bus_of, bus_count = network.node_bus, len(network.geometry.buses)
    links = bus_links(network)
    at_customer = np.zeros(bus_count, dtype=bool)
    at_customer[bus_of[network.ports.nodes[:, 0]]] = True
    fixed = at_customer.copy()
    fixed[bus_of[network.source_a_per_pu != 0]] = True
    level_v = np.zeros(bus_count)
    level_v[bus_of[network.voltage_points.nodes[:, 0]]] = network.voltage_points.base_v
    ends = np.repeat(np.arange(bus_count), np.diff(links.indptr))
    fixed[ends[level_v[ends] != level_v[links.indices]]] = True

    degree = np.diff(links.indptr) - 1
    dead_ends = np.flatnonzero((degree == 1) & ~fixed).tolist()
    starts, neighbours, left, keep = (
        array.tolist() for array in (links.indptr, links.indices, degree, fixed)
    )
    while dead_ends:
        bus = dead_ends.pop()
        left[bus] = 0
        for neighbour in neighbours[starts[bus] : starts[bus + 1]]:
            left[neighbour] -= 1
            if left[neighbour] == 1 and not keep[neighbour]:
                dead_ends.append(neighbour)
    return np.where(at_customer, 0, np.where(fixed | (np.array(left) > 2), 1, 2))
