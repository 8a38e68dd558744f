"""One power flow on the sparse admittance matrix.

The design's port model answers thousands of flows quickly but takes seconds to build. Reading a
model needs only a few.
"""

import numpy as np
from scipy.sparse.linalg import splu

from solver_core.arrays import Complexes, Reals
from solver_core.network.model import Network

MAX_ITERATIONS = 200
TOLERANCE_PU = 1e-7
COLLAPSED_PU = 0.2


def solve_node_volts(
    network: Network, load_kva: Complexes, source_pu: float | None = None
) -> Complexes | None:
    """(nodes + 1,) volts at constant power, ending in earth's. None if there is no solution."""
    factors, ports = splu(network.admittance_s), network.ports
    source_a = network.source_a if source_pu is None else source_pu * network.source_a_per_pu
    first, second = ports.nodes.T
    port_va = 1e3 * load_kva[ports.customer] / np.bincount(ports.customer)[ports.customer]
    no_load_v = np.append(factors.solve(source_a), 0)
    open_v = port_v = no_load_v[first] - no_load_v[second]
    for _ in range(MAX_ITERATIONS):
        drawn_a, injected_a = np.conj(port_va / port_v), np.zeros_like(no_load_v)
        np.add.at(injected_a, first, -drawn_a)
        np.add.at(injected_a, second, drawn_a)
        volts: Complexes = no_load_v + np.append(factors.solve(injected_a[:-1]), 0)
        before_v, port_v = port_v, volts[first] - volts[second]
        if not np.abs(port_v / open_v).min() > COLLAPSED_PU:
            break
        if np.abs((port_v - before_v) / open_v).max() < TOLERANCE_PU:
            return volts
    return None


def point_volts(network: Network, node_v: Complexes) -> Reals:
    """(points,) magnitudes, with those between phases scaled to compare with `base_v`."""
    phase, reference = network.voltage_points.nodes.T
    return np.asarray(
        np.abs(node_v[phase] - node_v[reference]) / network.voltage_points.base_multiple
    )
