"""The port model: the whole network reduced to what the customers' currents do to it.

For port currents `I` (export positive), port voltages are `V0 + Z I` and signals are `y0 + T I`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from solver_core.arrays import Complexes, ComplexSingles, Indices, Reals
from solver_core.formats.case import NetworkSettings
from solver_core.network.factors import factorise_admittance
from solver_core.network.model import Network
from solver_core.network.signals import Signals, across, choose_signals

SAMPLE_A = 10.0


@dataclass(frozen=True)
class PortModel:
    """Open-circuit values have two columns: the sources as modelled, and all at 1 pu."""

    settings: NetworkSettings
    customer: Indices  # (ports,)
    va_per_kva: Reals  # (ports,) a customer spreads its power equally over its ports
    customer_count: int
    open_port_v: Complexes  # (ports, 2)
    impedance_ohm: Complexes  # (ports, ports)
    signals: Signals
    open_signal: Complexes  # (signals, 2)
    transfer: Complexes  # (signals, ports) per ampere

    @cached_property
    def single_impedance(self) -> ComplexSingles:
        return self.impedance_ohm.astype(np.complex64)

    def suits(self, settings: NetworkSettings) -> bool:
        same_level = settings.nominal_voltage_v == self.settings.nominal_voltage_v
        return same_level and settings.line_ratings_a == self.settings.line_ratings_a


def factorise(network: Network, settings: NetworkSettings) -> PortModel:
    """Do the work that depends on the network alone. `source_pu` is left to each power flow."""
    factors = factorise_admittance(network.admittance_s)
    port_count = len(network.ports.customer)
    at_ports = across(network.ports.nodes, len(network.node_names))
    sample_a = np.random.default_rng(0).normal(0, SAMPLE_A, (port_count, 4)).view(complex)
    loaded_a = at_ports.T @ sample_a + network.source_a[:, None]
    currents_a = csr_array(np.vstack([network.source_a_per_pu, network.source_a, loaded_a.T]))
    volts = factors.respond(eye_array(len(network.node_names), format="csr"), currents_a)
    signals = choose_signals(network, settings, volts[:, 1:])
    open_v = volts[:, [1, 0]]
    per_amp = factors.respond(vstack([at_ports, signals.reading], format="csr"), at_ports)
    customer = network.ports.customer.astype(np.int64)
    return PortModel(
        settings=settings,
        customer=customer,
        va_per_kva=1000 / np.bincount(customer)[customer],
        customer_count=len(network.customer_ids),
        open_port_v=at_ports @ open_v,
        impedance_ohm=per_amp[:port_count],
        signals=signals,
        open_signal=signals.reading @ open_v,
        transfer=per_amp[port_count:],
    )
