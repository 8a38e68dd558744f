"""The port model: the whole network reduced to what the customers' currents do to it.

For port currents `I` (export positive), port voltages are `V0 + Z I` and signals are `y0 + T I`.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.formats.case import NetworkSettings
from solver_core.network.factors import factorise_admittance
from solver_core.network.model import Network
from solver_core.network.signals import Signals, across, choose_signals

PORTS_PER_SOLVE = 32
SAMPLE_A = 10.0


@dataclass(frozen=True)
class PortModel:
    """Open-circuit values have two columns: the sources as modelled, and all at 1 pu."""

    customer: Indices  # (ports,)
    va_per_kva: Reals  # (ports,) a customer spreads its power equally over its ports
    customer_count: int
    open_port_v: Complexes  # (ports, 2)
    impedance_ohm: Complexes  # (ports, ports)
    signals: Signals
    open_signal: Complexes  # (signals, 2)
    transfer: Complexes  # (signals, ports) per ampere


def factorise(network: Network, settings: NetworkSettings) -> PortModel:
    """Do the work that depends on the network alone. `source_pu` is left to each power flow."""
    factors = factorise_admittance(network.admittance_s)
    port_count = len(network.ports.customer)
    at_ports = across(network.ports.nodes, len(network.node_names))
    sample_a = np.random.default_rng(0).normal(0, SAMPLE_A, (port_count, 4)).view(complex)
    loaded_a = at_ports.T @ sample_a + network.source_a[:, None]
    volts = factors.node_volts(np.c_[network.source_a_per_pu, network.source_a, loaded_a])
    signals = choose_signals(network, settings, volts[:, 1:])
    open_v = volts[:, [1, 0]]

    impedance_ohm = np.empty((port_count, port_count), dtype=complex)
    transfer = np.empty((len(signals.names), port_count), dtype=complex)
    for start in range(0, port_count, PORTS_PER_SOLVE):
        batch = slice(start, start + PORTS_PER_SOLVE)
        volts = factors.node_volts(at_ports[batch].T.astype(complex).toarray(order="C"))
        impedance_ohm[:, batch] = at_ports @ volts
        transfer[:, batch] = signals.reading @ volts

    customer = network.ports.customer.astype(np.int64)
    return PortModel(
        customer=customer,
        va_per_kva=1000 / np.bincount(customer)[customer],
        customer_count=len(network.customer_ids),
        open_port_v=at_ports @ open_v,
        impedance_ohm=impedance_ohm,
        signals=signals,
        open_signal=signals.reading @ open_v,
        transfer=transfer,
    )
