"""One interval's physics: the network at its forecast, what may disturb it, and its limits.

*Idle* is no flexible power. The *base case* is idle at the forecast load and the stated source
voltage, with no volt-var response. The *disturbances* are the forecast error, the source's band and
the inverters' volt-var response.
"""

from functools import cached_property

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.customers import Customers, arrange_customers
from solver_core.errors import DesignError
from solver_core.formats.case import Case
from solver_core.limits.forecast_error import ForecastError
from solver_core.network.model import Network
from solver_core.network.ports import PortModel
from solver_core.network.powerflow import PowerFlow, States

# Safety. The headroom left on a limit that idle already reaches, so that the design problem keeps
# an interior: 5 mV at 230 V, or 0.02 % of a rating. Other allowances are multiples of it.
MIN_HEADROOM_PU = 2e-5
MIN_HEADROOM_LOADING = 2e-4
MAX_RESPONSE_STEPS = 400  # Speed. Steep curves on a weak feeder settle in about a hundred


class OperatingPoint:
    """`low <= |quantity| <= high` are the limits, with 0 and infinity where there is none."""

    def __init__(self, model: PortModel, customers: Customers, case: Case) -> None:
        self.model, self.customers, self.policy = model, customers, case.policy
        self.monitored, self.source_error_pu = model.monitored, case.network.source_error_pu
        self.flow = PowerFlow(model, case.network.source_pu)
        self.error = ForecastError(customers.error, case.policy.gamma, customers.scenarios_kva)
        self.base = self.flow.solve(customers.fixed_kva[None])
        if not self.base.converged[0]:
            raise DesignError(
                "the power flow doesn't converge at the forecast load "
                f"({-customers.fixed_kva.real.sum():.6g} kW in all): the network can't carry it. "
                "Check that the loads are in kW, and the model's impedances"
            )
        self.base_values: Complexes = self.flow.values(self.base)[0]
        is_current, is_limited = self.monitored.is_current, self.monitored.is_limited
        self.low = np.where(is_limited & ~is_current, self.policy.v_min_pu, 0.0)
        self.high = np.where(is_current, 1.0, np.where(is_limited, self.policy.v_max_pu, np.inf))
        self.min_headroom = np.where(is_current, MIN_HEADROOM_LOADING, MIN_HEADROOM_PU)
        self.has_curves = bool((customers.curves.exists & customers.supplied).any())

    @property
    def is_disturbed(self) -> bool:
        return self.error.possible or self.source_error_pu > 0 or self.has_curves

    @cached_property
    def amps_per_kva(self) -> Complexes:
        """(2 customers, ports) at the base case: each customer's per kW, then its per kvar."""
        return self.flow.linearise(self.base)

    @cached_property
    def coupling(self) -> Complexes:
        """(ports, ports) `M`: the impedance matrix in the base case's per unit, per kVA."""
        base_v = self.base.volts[0]
        coupling: Complexes = 1000 * self.model.impedance_ohm / np.outer(base_v, np.conj(base_v))
        return coupling

    @cached_property
    def source_effect(self) -> Complexes:
        """(quantities,) their change in the base case with the sources at the top of the band."""
        if not self.source_error_pu:
            return np.zeros_like(self.base_values)
        fixed_kva = self.customers.fixed_kva[None]
        raised = self.flow.solve(fixed_kva, self.base.volts, source_shift_pu=self.source_error_pu)
        effect: Complexes = self.flow.values(raised)[0] - self.base_values
        return effect

    def sensitivities(self, quantity: Indices, turn: Complexes) -> Complexes:
        """(sides, customers) of `Re(turn * quantity)`, at the base case."""
        turned = np.conj(self.model.transfer(quantity) * turn[:, None])
        # Only the real part of the complex product is wanted, which takes half the work.
        pairs = turned.view(np.float64) @ self.amps_per_kva.view(np.float64).T
        return pairs.view(complex)

    def linear_margin(self, quantity: Indices, turn: Complexes, sensitivities: Complexes) -> Reals:
        """(sides,) what the forecast error and the source's band can add, to first order."""
        band = np.abs((turn * self.source_effect[quantity]).real)
        return self.error.margin(sensitivities) + band

    def terminal_v(self, volts: Complexes) -> Reals:
        """(points, customers) what a curve responds to: the mean magnitude over its ports."""
        return self.model.per_customer(np.hypot(volts.real, volts.imag))

    def solve_disturbed(
        self,
        quantity: Indices,
        turn: Complexes,
        sensitivities: Complexes,
        flexible_kva: Complexes,
        tolerance_pu: float,
        error_kva: Complexes | None = None,
    ) -> States:
        """Each side's flexible power, with the disturbances that raise `Re(turn * quantity)`.

        The forecast error is the worst at idle, unless it is given.
        """
        error_kva = self.error.worst(sensitivities) if error_kva is None else error_kva
        injection_kva = self.customers.fixed_kva + flexible_kva + error_kva
        side = np.where((turn * self.source_effect[quantity]).real < 0, -1.0, 1.0)
        shift_pu = side * self.source_error_pu
        states = self.flow.solve(injection_kva, self.base.volts, tolerance_pu, shift_pu)
        if not self.has_curves:
            return states
        curves, kvar = self.customers.curves, np.zeros(flexible_kva.shape)
        must_respond = curves.is_trusted & (flexible_kva != 0)
        pu_per_kvar, damping = self.response_gain
        going = np.flatnonzero(states.converged)
        for _ in range(MAX_RESPONSE_STEPS):
            wanted = curves.kvar(self.terminal_v(states.volts[going]))
            responds = must_respond[going] | (wanted * sensitivities.imag[going] > 0)
            step = wanted * responds - kvar[going]
            unsettled = np.abs(step).max(axis=1) * pu_per_kvar > tolerance_pu
            if not len(going := going[unsettled]):
                return states
            kvar[going] += damping * step[unsettled]
            with_response = injection_kva[going] + 1j * kvar[going], states.volts[going]
            states.put(going, self.flow.solve(*with_response, tolerance_pu, shift_pu[going]))
            going = going[states.converged[going]]
        states.converged[going] = False
        return states

    @cached_property
    def response_gain(self) -> tuple[float, float]:
        """How far 1 kvar from everyone can move a voltage, and a step that keeps the loop calm."""
        model, base_v = self.model, np.abs(self.base.volts[0])
        pu_per_kvar = np.abs(self.coupling) * model.share
        steepest = np.abs(self.customers.curves.kvar_per_v).max(axis=1, initial=0)
        loop_gain = (pu_per_kvar @ (steepest[model.customer] * base_v)).max()
        return float(pu_per_kvar.sum(axis=1).max()), float(1 / (1 + loop_gain / 2))


def operating_point(network: Network, model: PortModel, case: Case) -> OperatingPoint:
    """Of the customers that the model holds."""
    return OperatingPoint(model, arrange_customers(network, case).part(model.positions), case)
