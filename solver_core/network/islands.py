"""The parts of a network that no conductor joins. Nothing done in one is felt in another."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from solver_core.arrays import Indices
from solver_core.network.model import Network


def bus_links(network: Network) -> csr_array:
    """(buses, buses) true where a branch joins two buses, and on the diagonal."""
    bus_of, bus_count = network.node_bus, len(network.geometry.buses)
    admittance = network.admittance_s
    near = np.repeat(bus_of, np.diff(admittance.indptr))
    return csr_array(
        (np.ones(len(near), dtype=bool), (near, bus_of[admittance.indices])),
        shape=(bus_count, bus_count),
    )


def number_islands(network: Network, limited: Indices) -> Indices:
    """(nodes,) each one's island, counted from zero.

    One with no customer, or none of the nodes whose voltage is `limited`, is part of the first.
    """
    if len(np.unique(network.node_bus[network.source_a_per_pu != 0])) == 1:
        return np.zeros(len(network.node_bus), dtype=np.int64)
    count, part = connected_components(bus_links(network), directed=False)
    part = part[network.node_bus]
    served = np.intersect1d(part[network.ports.nodes[:, 0]], part[limited])
    number = np.zeros(count, dtype=np.int64)
    number[served] = np.arange(len(served))
    island: Indices = number[part]
    return island
