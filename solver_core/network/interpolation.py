"""Most monitored quantities follow from a few *principal* ones, so only those get constraints.

Along a plain run of cable a voltage lies between those at the run's ends. Dead ends repeat a
voltage, and cables in series repeat a current. These likenesses are guessed here from the graph and
from sample loadings. Nothing rests on the guess: `PortModel.interpolation_error` measures how wrong
each one can be, and the proof adds that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.network.islands import bus_links
from solver_core.network.model import Network
from solver_core.network.monitoring import Monitored

# Speed. Quantities whose samples agree this closely are taken for repeats.
SAME_VOLTAGE_PU = 1e-8
SAME_CURRENT_A = 1e-4


@dataclass(frozen=True)
class Interpolation:
    """Each quantity moves about as its two `anchors` do, times its `weights`."""

    principal: Indices
    anchors: Indices  # (quantities, 2) principal ones
    weights: Complexes  # (quantities, 2) real, and summing to one, for a voltage

    def misses(self, values: Complexes) -> Reals:
        """(quantities,) how far each one's value is from what its anchors' `values` give."""
        parts = self.weights * values[self.anchors]
        return np.abs(values - parts[:, 0] - parts[:, 1])

    @property
    def matrix(self) -> csr_array:
        count = len(self.anchors)
        parts = self.weights.ravel(), self.anchors.ravel(), 2 * np.arange(count + 1)
        return csr_array(parts, shape=(count, count))


def interpolate(monitored: Monitored, run_ends: Indices, samples: Complexes) -> Interpolation:
    """`samples` is (quantities, 3): at no load, then the change under two random loadings."""
    count, is_current = len(monitored), monitored.is_current
    anchors = np.repeat(np.arange(count)[:, None], 2, axis=1)
    weights = np.tile(np.array([1, 0], dtype=complex), (count, 1))
    bus = monitored.network.node_bus[monitored.node]
    is_port = np.bincount(monitored.of_port, minlength=count) > 0

    voltages = np.flatnonzero(~is_current & monitored.is_limited)
    inner = voltages[(run_ends[bus[voltages], 0] != bus[voltages]) & ~is_port[voltages]]
    ends = np.setdiff1d(voltages, inner, assume_unique=True)
    sizes = np.abs(samples[ends] + samples[ends, :1] * [0, 1, 1]) / SAME_VOLTAGE_PU
    twin = ends[_first_alike(sizes, ~is_port[ends])]
    anchors[ends] = np.where(is_port[ends], ends, twin)[:, None]

    found = _same_phase(inner, ends, run_ends[bus[inner]], bus, samples[:, 0])
    inner, found = inner[found.min(axis=1) >= 0], found[found.min(axis=1) >= 0]
    anchors[inner] = anchors[found, 0]
    first, second = samples[found[:, 0], 1:], samples[found[:, 1], 1:]
    part = np.clip(_best_multiple(samples[inner, 1:] - second, first - second).real, 0, 1)
    weights[inner] = np.c_[part, 1 - part]

    currents = np.flatnonzero(is_current)
    rating_a = monitored.base[currents]
    sizes = np.abs(samples[currents, 1:]) * rating_a[:, None] / SAME_CURRENT_A
    twin = currents[_first_alike(sizes, rating_a)]
    anchors[currents] = twin[:, None]
    repeats = currents[twin != currents]
    multiple = _best_multiple(samples[repeats, 1:], samples[anchors[repeats, 0], 1:])
    weights[repeats, 0] = multiple / np.maximum(np.abs(multiple), 1)
    return Interpolation(np.flatnonzero(anchors[:, 0] == np.arange(count)), anchors, weights)


def ends_of_runs(network: Network) -> Indices:
    """(buses, 2) the buses between which each lies. One that ends a run has itself twice."""
    links = bus_links(network)
    is_end, buses = _ends_a_run(network, links), np.arange(links.shape[0])
    near, far = np.repeat(buses, np.diff(links.indptr)), links.indices
    inside = ~is_end[near] & ~is_end[far]
    within_runs = csr_array((inside[inside], (near[inside], far[inside])), shape=links.shape)
    count, run = connected_components(within_runs, directed=False)
    leaving = ~is_end[near] & is_end[far]
    first, last = np.full(count, len(buses)), np.full(count, -1)
    np.minimum.at(first, run[near[leaving]], far[leaving])
    np.maximum.at(last, run[near[leaving]], far[leaving])
    return np.where((last[run] < 0)[:, None], buses[:, None], np.c_[first, last][run])


def _ends_a_run(network: Network, links: csr_array) -> Flags:
    """(buses,) true at a customer or a source, and where current forks or changes level."""
    bus_of, bus_count = network.node_bus, links.shape[0]
    fixed = np.zeros(bus_count, dtype=bool)
    fixed[bus_of[network.ports.nodes[:, 0]]] = True
    fixed[bus_of[network.source_a_per_pu != 0]] = True
    level_v = np.zeros(bus_count)
    level_v[bus_of[network.voltage_points.nodes[:, 0]]] = network.voltage_points.base_v
    near = np.repeat(np.arange(bus_count), np.diff(links.indptr))
    fixed[near[level_v[near] != level_v[links.indices]]] = True

    # A branch that leads only to dead ends carries no current, so it makes no fork.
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
    ends: Flags = fixed | (np.array(left) > 2)
    return ends


def _first_alike(samples: Reals, preference: Reals | Flags) -> Indices:
    """For each row, the one of least preference among those that round to the same numbers."""
    mixing = np.array([1, 2**21 + 1, 2**42 + 1])[: samples.shape[1]]
    order = np.argsort(preference, kind="stable")
    fingerprints = (np.rint(samples).astype(np.int64) @ mixing)[order]
    _, first, same = np.unique(fingerprints, return_index=True, return_inverse=True)
    alike = np.empty(len(order), dtype=np.int64)
    alike[order] = order[first[same]]
    return alike


def _same_phase(
    voltages: Indices, among: Indices, at_buses: Indices, bus: Indices, no_load: Complexes
) -> Indices:
    """(voltages, 2) of the voltages at each of two buses, the nearest at no load, or -1."""
    among = among[np.argsort(bus[among], kind="stable")]
    first, last = (np.searchsorted(bus[among], at_buses, side) for side in ("left", "right"))
    found, nearest = np.full(at_buses.shape, -1), np.full(at_buses.shape, np.inf)
    for step in range((last - first).max(initial=0)):
        other = among.take(first + step, mode="clip")
        distance = np.abs(no_load[other] - no_load[voltages, None])
        nearer = (first + step < last) & (distance < nearest)
        found[nearer], nearest[nearer] = other[nearer], distance[nearer]
    return found


def _best_multiple(wanted: Complexes, given: Complexes) -> Complexes:
    """(rows,) the least-squares multiple of each row of `given`."""
    size = (np.abs(given) ** 2).sum(axis=1)
    multiple: Complexes = (wanted * np.conj(given)).sum(axis=1) / np.maximum(size, 1e-24)
    return multiple
