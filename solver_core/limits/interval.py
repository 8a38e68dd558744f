"""One interval's physics: the network at its forecast, and the limits on every signal."""

from functools import cached_property

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, Singles
from solver_core.customers import Customers, arrange_customers
from solver_core.errors import DesignError
from solver_core.formats.case import Case, Policy
from solver_core.limits.forecast_error import ForecastError
from solver_core.network.model import Network
from solver_core.network.ports import PortModel
from solver_core.network.powerflow import PowerFlow

# The room left on a limit that idle already reaches, so that the design keeps an interior.
SLIVER_PU = 2e-5
SLIVER_LOADING = 2e-4


class Interval:
    """A limit is a signal and a *sense*: `sense * |signal| <= limit`, -1 for under-voltage."""

    def __init__(self, flow: PowerFlow, customers: Customers, policy: Policy) -> None:
        self.flow, self.customers, self.policy = flow, customers, policy
        self.is_current = flow.model.signals.is_current
        self.error = ForecastError(customers.error, policy.gamma)
        self.idle = flow.solve(customers.fixed_kva[None])
        if not self.idle.converged[0]:
            raise DesignError(
                "the power flow doesn't converge at the forecast load "
                f"({-customers.fixed_kva.real.sum():.6g} kW in all): the network can't carry it. "
                "Check that the loads are in kW, and the model's impedances"
            )
        self.idle_signal: Complexes = flow.signals(self.idle)[0]

    @cached_property
    def amps_per_kva(self) -> Complexes:
        """(2 customers, ports) each customer's rows per kW and per kvar, one after the other."""
        per_kw, per_kvar = self.flow.linearise(self.idle)
        return np.ascontiguousarray(np.hstack([per_kw.T, per_kvar.T]).reshape(-1, len(per_kw)))

    @cached_property
    def single_amps_per_kva(self) -> Singles:
        """The same in single precision, with each real part beside its imaginary part."""
        return self.amps_per_kva.view(np.float64).astype(np.float32)

    @cached_property
    def swing_a(self) -> Reals:
        """(ports,) the most that capability and forecast error move each current, linearly."""
        customers = self.customers
        sides = np.stack([customers.max_kw, customers.max_kvar], axis=2).max(axis=0).ravel()
        sides = sides + customers.error.T.ravel() * self.error.possible
        swing_a: Reals = sides @ np.abs(self.amps_per_kva)
        return swing_a

    def limit(self, signal: Indices, sense: Reals, is_facet: Flags | bool = False) -> Reals:
        """A facet is a side of the polygon in the rating's circle, or in idle's if larger."""
        inset = np.cos(np.pi / self.policy.line_facets)
        current = np.where(is_facet, inset * np.maximum(np.abs(self.idle_signal[signal]), 1), 1.0)
        voltage = np.where(sense > 0, self.policy.v_max_pu, -self.policy.v_min_pu)
        return np.where(self.is_current[signal], current, voltage)

    def sliver(self, signal: Indices) -> Reals:
        return np.where(self.is_current[signal], SLIVER_LOADING, SLIVER_PU)

    def allowed(
        self, signal: Indices, sense: Reals, at_idle: Reals, is_facet: Flags | bool = False
    ) -> Reals:
        """The limit, or no worse than idle. The second sliver is for the curvature of AC."""
        return np.maximum(self.limit(signal, sense, is_facet), at_idle + 2 * self.sliver(signal))


def open_interval(network: Network, model: PortModel, case: Case) -> Interval:
    flow = PowerFlow(model, case.network.source_pu)
    return Interval(flow, arrange_customers(network, case), case.policy)
