"""Which nodes the sources reach, and their voltages with no load."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from solver_core.arrays import Complexes, Indices
from solver_core.errors import InputError, InputProblem
from solver_core.network.model import EARTH
from solver_core.notices import PROBLEMS_SHOWN
from solver_core.readers.circuit import EARTH_NODE, Circuit, Device, Element, NodePair, bus_of

NodeIndex = dict[str, int]

LIVE_V = 1.0
ALIKE = 0.1


@dataclass(frozen=True)
class Supply:
    """The part of a circuit that is coupled to a source, with its neutrals."""

    index: NodeIndex  # in order of position
    admittance_s: csc_array  # (nodes, nodes)
    source_a: Complexes  # (nodes,)
    source_a_per_pu: Complexes  # (nodes,)
    no_load_v: Complexes  # (nodes + 1,) ending in a zero, so that `EARTH` indexes it

    def position(self, node: str) -> int:
        return self.index.get(node, EARTH)

    def volts_across(self, pair: NodePair) -> float:
        first, second = (self.no_load_v[self.position(node)] for node in pair)
        return float(abs(first - second))

    def is_split_phase(self, nodes: Iterable[str]) -> bool:
        """Whether two of the nodes are in opposite phase, like the legs of a centre tap."""
        volts = self.no_load_v[[self.position(node) for node in set(nodes)]]
        volts = volts[np.abs(volts) > LIVE_V]
        return bool((np.abs(volts[:, None] + volts) < ALIKE * np.abs(volts)).any())

    def draw_alike(self, some: Iterable[Device], others: Iterable[Device]) -> bool:
        """Whether both take the same currents from the same live nodes, however they are wired."""
        first, second = self._amps_drawn(some), self._amps_drawn(others)
        live = [n for n in first | second if abs(self.no_load_v[self.position(n)]) > LIVE_V]
        allowed_a = ALIKE * max((abs(first[node]) for node in live), default=0)
        return all(abs(first[node] - second[node]) <= allowed_a for node in live)

    def _amps_drawn(self, devices: Iterable[Device]) -> dict[str, complex]:
        amps: dict[str, complex] = defaultdict(complex)
        for device in devices:
            ports = [port for port in device.ports if self.volts_across(port) > LIVE_V]
            for into, back in ports:
                volts = self.no_load_v[self.position(into)] - self.no_load_v[self.position(back)]
                drawn_a = np.conj(1e3 * device.load_kva / len(ports) / volts)
                amps[into] += drawn_a
                amps[back] -= drawn_a
        return amps


def find_supply(circuit: Circuit) -> Supply:
    """Leave out what no source reaches, so that the admittance matrix is regular."""
    elements = [*(source.element for source in circuit.sources), *circuit.elements]
    _refuse_non_finite(elements)
    names = list(dict.fromkeys(n for e in elements for n in e.nodes if n != EARTH_NODE))
    everything = {name: position for position, name in enumerate(names)}
    admittance_s = _nodal_admittance(elements, everything)
    _, island = connected_components(admittance_s != 0, directed=False)
    driven = [everything[n] for s in circuit.sources for n in s.element.nodes if n != EARTH_NODE]
    if not driven:
        raise InputError(InputProblem("", "the model has no source in service"))
    # A neutral that is earthed, but has no coupling to the phases, is an island in the matrix.
    live_buses = {bus_of(names[n]) for n in np.flatnonzero(np.isin(island, island[driven]))}
    earthed = [max(pair) for e in elements for pair in e.joins if EARTH_NODE in pair]
    beside = island[[n for n, name in enumerate(names) if bus_of(name) in live_buses]]
    neutrals = np.intersect1d(beside, island[[everything[node] for node in earthed if node]])
    live = np.flatnonzero(np.isin(island, [*island[driven], *neutrals]))
    index = {names[old]: new for new, old in enumerate(live)}
    admittance_s = csc_array(admittance_s[live][:, live])
    source_a, source_a_per_pu = np.zeros((2, len(live) + 1), dtype=complex)
    for source in circuit.sources:
        nodes = [index.get(node, EARTH) for node in source.element.nodes]
        np.add.at(source_a, nodes, source.amps_per_pu * source.pu)
        np.add.at(source_a_per_pu, nodes, source.amps_per_pu)
    no_load_v = np.append(_solve(admittance_s, source_a[:-1]), 0)
    return Supply(index, admittance_s, source_a[:-1], source_a_per_pu[:-1], no_load_v)


def stack_rows(
    elements: Sequence[Element], rows: Iterable[Sequence[int]], index: NodeIndex
) -> csr_array:
    """Chosen rows of the elements' admittances: node voltages to conductor currents."""
    values: list[Complexes] = [np.empty(0, dtype=complex)]
    columns: list[int] = []
    widths: list[int] = []
    for element, chosen in zip(elements, rows, strict=True):
        values.append(element.admittance_s[list(chosen)].ravel())
        columns += [index.get(node, EARTH) for node in element.nodes] * len(chosen)
        widths += [len(element.nodes)] * len(chosen)
    row = np.repeat(np.arange(len(widths)), np.array(widths, dtype=int))
    column, value = np.array(columns, dtype=int), np.concatenate(values)
    kept = (column != EARTH) & (value != 0)
    return csr_array((value[kept], (row[kept], column[kept])), shape=(len(widths), len(index)))


def label_groups(size: int, pairs: Sequence[tuple[int, int]]) -> Indices:
    """A label for each of `size` items, equal for those that the pairs connect."""
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def _nodal_admittance(elements: list[Element], index: NodeIndex) -> csr_array:
    currents = stack_rows(elements, (range(len(e.nodes)) for e in elements), index).tocoo()
    node = np.array([index.get(n, EARTH) for e in elements for n in e.nodes], dtype=int)
    row = node[currents.row]
    kept = row != EARTH
    entries = (currents.data[kept], (row[kept], currents.col[kept]))
    return csr_array(entries, shape=(len(index), len(index)))


def _refuse_non_finite(elements: list[Element]) -> None:
    problem = "has an impedance that is zero or not a number: check its length and ratings"
    if broken := [e for e in elements if not np.isfinite(e.admittance_s).all()]:
        raise InputError(
            *(InputProblem(e.where, f"{e.name} {problem}") for e in broken[:PROBLEMS_SHOWN])
        )


def _solve(admittance_s: csc_array, source_a: Complexes) -> Complexes:
    try:
        volts = np.asarray(splu(admittance_s).solve(source_a), dtype=complex)
    except RuntimeError:
        volts = np.full(len(source_a), np.nan, dtype=complex)
    if not np.isfinite(volts).all():
        problem = "the network has no solution even with no load: look for a part with no path to "
        raise InputError(InputProblem("", problem + "earth, or an element with no impedance"))
    return volts
