"""Fast products with a large port model's dense matrices.

A *district* is a connected part of the network. Few conductors leave it, so whatever its customers
do, the rest of the network feels only a few sums of their currents. Those sums are found from the
matrix itself: a poor choice of districts costs speed, never accuracy.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from solver_core.arrays import Complexes, ComplexSingles, Indices
from solver_core.network.islands import bus_links
from solver_core.network.model import Network

LEAST_PORTS = 250  # below this, one dense product is as fast
NEGLIGIBLE = 1e-9  # of a row's length: well under single precision
OVERSAMPLING = 10


def number_districts(network: Network, port_nodes: Indices) -> Indices:
    """(nodes,) each one's district, cut from the leaves of a spanning tree inward."""
    if len(port_nodes) < LEAST_PORTS:
        return np.zeros(len(network.node_bus), dtype=np.int64)
    links, buses = bus_links(network), network.node_bus[port_nodes]
    order, parent = (each.tolist() for each in breadth_first_order(links, buses[0], directed=False))
    ports = np.bincount(buses, minlength=len(parent)).tolist()
    # A product costs a district's ports and about five sums for every district.
    enough = np.sqrt(2.5 * len(port_nodes))
    district = [0] * len(parent)
    for bus in order[:0:-1]:
        if ports[bus] >= (enough if ports[parent[bus]] < enough else enough / 4):
            district[bus] = 1 + bus
        else:
            ports[parent[bus]] += ports[bus]
    for bus in order[1:]:
        district[bus] = district[bus] or district[parent[bus]]
    return np.array(district)[network.node_bus]


class Product(Protocol):
    """A (rows, ports) matrix in single precision, to be applied to (points, ports)."""

    def by_row(self, points: ComplexSingles) -> ComplexSingles:
        """(rows, points)"""

    def by_point(self, points: ComplexSingles) -> ComplexSingles:
        """(points, rows)"""

    def part(self, rows: Indices) -> "Product": ...


def product_with(matrix: Complexes, row_district: Indices, port_district: Indices) -> Product:
    names = np.unique(port_district)
    if len(names) < 2:
        return _Dense(matrix.astype(np.complex64))
    members = [np.flatnonzero(port_district == name) for name in names]
    place = np.where(np.isin(row_district, names), np.searchsorted(names, row_district), -1)
    near = np.zeros((len(matrix), max(map(len, members))), dtype=np.complex64)
    per_length = 1 / np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    mixing = np.random.default_rng(0).normal(size=(near.shape[1] + OVERSAMPLING, len(matrix)))
    mixing *= per_length / np.sqrt(len(mixing))
    sums, far = [], []
    for number, ports in enumerate(members):
        outside, own = matrix.take(ports, axis=1), place == number
        near[own, : len(ports)], outside[own] = outside[own], 0
        mixed = (mixing @ outside.view(np.float64)).view(complex)
        _, sizes, axes = np.linalg.svd(mixed, full_matrices=False)
        axes = axes[sizes > NEGLIGIBLE]
        sums.append(axes.astype(np.complex64))
        far.append((outside @ axes.conj().T).astype(np.complex64))
    return _ByDistrict(members, sums, place, near, np.hstack(far))


@dataclass(frozen=True)
class _Dense:
    matrix: ComplexSingles

    def by_row(self, points: ComplexSingles) -> ComplexSingles:
        return self.matrix @ points.T

    def by_point(self, points: ComplexSingles) -> ComplexSingles:
        return points @ self.matrix.T

    def part(self, rows: Indices) -> "_Dense":
        return _Dense(self.matrix[rows])


@dataclass(frozen=True)
class _ByDistrict:
    members: list[Indices]  # each district's ports
    sums: list[ComplexSingles]  # each district's (sums, members)
    district: Indices  # (rows,) or -1
    near: ComplexSingles  # (rows, most members) on the ports of the row's own district
    far: ComplexSingles  # (rows, sums) on those of all others

    def by_row(self, points: ComplexSingles) -> ComplexSingles:
        parts = [points.take(ports, axis=1).T for ports in self.members]
        total: ComplexSingles = self.far @ np.vstack(list(map(np.matmul, self.sums, parts)))
        for number, part in enumerate(parts):
            own = np.flatnonzero(self.district == number)
            total[own] += self.near[own, : len(part)] @ part
        return total

    def by_point(self, points: ComplexSingles) -> ComplexSingles:
        return np.ascontiguousarray(self.by_row(points).T)

    def part(self, rows: Indices) -> "_ByDistrict":
        return replace(self, district=self.district[rows], near=self.near[rows], far=self.far[rows])
