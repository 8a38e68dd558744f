"""The port model: the whole network reduced to what the customers' currents do to it.

For port currents `I` (export positive), port voltages are `V0 + Z I` and signals are `y0 + T I`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.formats.case import NetworkSettings
from solver_core.network.districts import Product, number_districts, product_with
from solver_core.network.factors import factorise_admittance
from solver_core.network.islands import number_islands
from solver_core.network.model import Network
from solver_core.network.signals import Signals, across, choose_signals

SAMPLE_A = 10.0


@dataclass(frozen=True)
class PortModel:
    """Open-circuit values have two columns: the sources as modelled, and all at 1 pu."""

    settings: NetworkSettings
    positions: Indices  # (customers,) among the network's
    customer: Indices  # (ports,) among this model's
    va_per_kva: Reals  # (ports,) a customer spreads its power equally over its ports
    open_port_v: Complexes  # (ports, 2)
    impedance_ohm: Complexes  # (ports, ports)
    signals: Signals
    open_signal: Complexes  # (signals, 2)
    transfer: Complexes  # (signals, ports) per ampere
    port_district: Indices  # (ports,)
    signal_district: Indices  # (signals,)

    @property
    def customer_count(self) -> int:
        return len(self.positions)

    @cached_property
    def fast_impedance(self) -> Product:
        return product_with(self.impedance_ohm, self.port_district, self.port_district)

    @cached_property
    def fast_adjoint(self) -> Product:
        return product_with(self.impedance_ohm.T, self.port_district, self.port_district)

    @cached_property
    def fast_transfer(self) -> Product:
        return product_with(self.transfer, self.signal_district, self.port_district)

    def suits(self, settings: NetworkSettings) -> bool:
        same_level = settings.nominal_voltage_v == self.settings.nominal_voltage_v
        return same_level and settings.line_ratings_a == self.settings.line_ratings_a


def factorise(network: Network, settings: NetworkSettings) -> PortModel:
    """Do the work that depends on the network alone. `source_pu` is left to each power flow."""
    [model] = _factorise(network, settings, apart=False)
    return model


def factorise_islands(network: Network, settings: NetworkSettings) -> list[PortModel]:
    """A model for each island. Customers with no supply are in the first."""
    return _factorise(network, settings, apart=True)


def _factorise(network: Network, settings: NetworkSettings, apart: bool) -> list[PortModel]:
    factors, ports = factorise_admittance(network.admittance_s), network.ports
    at_ports = across(ports.nodes, len(network.node_names))
    sample_a = np.random.default_rng(0).normal(0, SAMPLE_A, (len(ports.nodes), 4)).view(complex)
    loaded_a = at_ports.T @ sample_a + network.source_a[:, None]
    currents_a = csr_array(np.vstack([network.source_a_per_pu, network.source_a, loaded_a.T]))
    volts = factors.respond(eye_array(len(network.node_names), format="csr"), currents_a)
    signals, open_v = choose_signals(network, settings, volts[:, 1:]), volts[:, [1, 0]]

    def reduce(positions: Indices, at_ports: csr_array, signals: Signals) -> PortModel:
        own = np.isin(ports.customer, positions)
        customer, nodes = np.searchsorted(positions, ports.customer[own]), ports.nodes[own, 0]
        district, reading = number_districts(network, nodes), signals.reading
        first_read = reading.indices.take(reading.indptr[:-1], mode="clip")  # any node will do
        per_amp = factors.respond(vstack([at_ports, reading], format="csr"), at_ports)
        return PortModel(
            settings=settings,
            positions=positions,
            customer=customer,
            va_per_kva=1000 / np.bincount(customer)[customer],
            open_port_v=at_ports @ open_v,
            impedance_ohm=per_amp[: len(customer)],
            signals=signals,
            open_signal=reading @ open_v,
            transfer=per_amp[len(customer) :],
            port_district=district[nodes],
            signal_district=district[first_read],
        )

    signal, node = signals.reading.nonzero()
    limited = node[~signals.is_current[signal]]
    if not apart or not (island := number_islands(network, limited)).any():
        return [reduce(np.arange(len(network.customer_ids)), at_ports, signals)]
    of_customer = np.zeros(len(network.customer_ids), dtype=np.int64)
    of_customer[ports.customer] = island[ports.nodes[:, 0]]
    of_signal = np.zeros(len(signals.names), dtype=np.int64)
    of_signal[signal] = island[node]
    return [
        reduce(
            np.flatnonzero(of_customer == number),
            at_ports[np.flatnonzero(of_customer[ports.customer] == number)],
            signals.part(np.flatnonzero(of_signal == number)),
        )
        for number in range(island.max() + 1)
    ]
