"""The port model: the whole network reduced to what the customers' currents do to it.

A *port* is one phase of one customer. For port currents `I` (export positive), the port voltages
are `V0 + Z I`, and the monitored quantities are `g0 + T I`.
"""

from functools import cached_property
from typing import TypeVar, cast

import numpy as np
from scipy.sparse import csr_array, vstack

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.formats.case import NetworkSettings
from solver_core.network.factors import Factors, factorise_admittance
from solver_core.network.interpolation import ends_of_runs, interpolate
from solver_core.network.islands import number_islands
from solver_core.network.model import Network
from solver_core.network.monitoring import Monitored, across, monitor

SAMPLE_A = 10.0  # Speed. About a home's current, for the loadings that show quantities to be alike
Values = TypeVar("Values", Reals, Complexes)


class PortModel:
    """One island, or a whole network.

    Open-circuit values have two columns: with the sources as modelled, and with all at 1 pu.
    """

    def __init__(
        self,
        settings: NetworkSettings,
        positions: Indices,
        monitored: Monitored,
        factors: Factors,
        run_ends: Indices,
        node_v: Complexes,
    ) -> None:
        """`node_v` is (nodes, 4): the open-circuit columns, then two random loadings' changes."""
        ports = monitored.network.ports
        own = np.isin(ports.customer, positions)
        self.settings, self.monitored, self._factors = settings, monitored, factors
        self.positions = positions  # (customers,) among the network's
        self.customer: Indices = np.searchsorted(positions, ports.customer[own])  # (ports,)
        # (ports,) a customer spreads its power equally over its ports.
        self.share: Reals = 1 / np.bincount(self.customer)[self.customer]
        self._at_ports = across(ports.nodes[own], len(node_v))
        self.open_port_v: Complexes = self._at_ports @ node_v[:, :2]
        values = monitored.reading @ node_v
        self.open_values: Complexes = values[:, :2].copy()
        self.interpolation = interpolate(monitored, run_ends, values[:, [0, 2, 3]])

        principal = self.interpolation.principal
        reading = vstack([self._at_ports, monitored.reading[principal]], format="csr")
        per_amp = factors.respond(reading, self._at_ports)
        self.impedance_ohm: Complexes = per_amp[: len(self.customer)]
        self._transfer = per_amp[len(self.customer) :]
        self._transfer_sizes = np.abs(self._transfer)
        self._transfer_row = np.full(len(monitored), -1)
        self._transfer_row[principal] = np.arange(len(principal))

    @property
    def customer_count(self) -> int:
        return len(self.positions)

    def per_customer(self, per_port: Values) -> Values:
        """(..., customers) the mean of (..., ports) over each customer's ports."""
        if self._spreading is None:
            return per_port
        return cast(Values, np.ascontiguousarray(per_port @ self._spreading))

    @cached_property
    def _spreading(self) -> csr_array | None:
        """(ports, customers) each port's share of its customer's power. None if each has one."""
        if np.array_equal(self.customer, np.arange(self.customer_count)):
            return None
        starts = np.arange(len(self.customer) + 1)
        shape = len(self.customer), self.customer_count
        return csr_array((self.share, self.customer, starts), shape=shape)

    def transfer(self, quantities: Indices) -> Complexes:
        """(quantities, ports) rows of `T`, per ampere."""
        rows = self._rows_of(quantities)
        return self._transfer.take(rows, axis=0)

    def transfer_sizes(self, quantities: Indices) -> Reals:
        """Their magnitudes."""
        rows = self._rows_of(quantities)
        return self._transfer_sizes.take(rows, axis=0)

    def _rows_of(self, quantities: Indices) -> Indices:
        """A quantity that is not principal gets its row when it is first asked for."""
        if len(new := np.unique(quantities[self._transfer_row[quantities] < 0])):
            self._transfer_row[new] = len(self._transfer) + np.arange(len(new))
            per_amp = self._factors.respond(self.monitored.reading[new], self._at_ports)
            self._transfer = np.vstack([self._transfer, per_amp])
            self._transfer_sizes = np.vstack([self._transfer_sizes, np.abs(per_amp)])
        return self._transfer_row.take(quantities)

    def changes(self, amps: Complexes) -> Complexes:
        """(points, quantities) `T I` for (points, ports) currents, on every quantity."""
        changes: Complexes = self.monitored.reading @ self._factors.solve(self._at_ports.T @ amps.T)
        return changes.T

    @cached_property
    def interpolation_error(self) -> Reals:
        """(quantities,) the most that 1 A at every port moves each from its interpolated value."""
        reading = self.monitored.reading
        error = csr_array(reading - self.interpolation.matrix @ reading)
        return self._factors.total_response(error, self._at_ports)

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
    sample_a = np.random.default_rng(0).normal(0, SAMPLE_A, (len(ports.nodes), 4)).view(complex)
    sample_a = across(ports.nodes, len(network.node_names)).T @ sample_a
    node_v = factors.solve(np.c_[network.source_a, network.source_a_per_pu, sample_a])
    monitored, shared = monitor(network, settings, node_v[:, 0]), (ends_of_runs(network), node_v)

    limited = monitored.node[monitored.is_limited & ~monitored.is_current]
    if not apart or not (island := number_islands(network, limited)).any():
        everyone = np.arange(len(network.customer_ids))
        return [PortModel(settings, everyone, monitored, factors, *shared)]
    of_port = island[monitored.node[monitored.of_port]]
    of_customer = np.zeros(len(network.customer_ids), dtype=np.int64)
    of_customer[ports.customer] = of_port
    models = []
    for number in range(island.max() + 1):
        own = (np.flatnonzero(each == number) for each in (island[monitored.node], of_port))
        positions = np.flatnonzero(of_customer == number)
        models.append(PortModel(settings, positions, monitored.part(*own), factors, *shared))
    return models
