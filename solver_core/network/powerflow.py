"""Exact three-phase AC power flow on the ports, in batches, and its sensitivities.

Injections are complex kVA per customer, export positive. A *sensitivity* is `d/dp + j d/dq`, so a
move `s` changes its quantity by `Re(conj(sensitivity) s)`.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, Table
from solver_core.network.ports import PortModel

# A feeder within its limits gains about a digit at each step, and one near collapse far less.
MAX_ITERATIONS = 300
COLLAPSED_PU = 0.2
ADJOINT_STEPS = 3  # Speed. Each gains about a digit, and these sensitivities only guide searches


@dataclass(frozen=True)
class States(Table):
    """Solved points, one per row. One that didn't converge is left at no load."""

    volts: Complexes  # (points, ports)
    amps: Complexes  # (points, ports)
    source_shift_pu: Reals  # (points,) how far the sources are above their stated voltage
    converged: Flags  # (points,)


class PowerFlow:
    """A port model at one stated source voltage, with every customer at constant power."""

    def __init__(self, model: PortModel, source_pu: float | None = None) -> None:
        self.model = model
        mix = np.array([1.0, 0.0] if source_pu is None else [0.0, source_pu])
        self.open_port_v: Complexes = model.open_port_v @ mix
        self._open_values: Complexes = model.open_values @ mix

    def solve(
        self,
        injection_kva: Complexes,
        near_v: Complexes | None = None,
        tolerance_pu: float = 1e-12,
        source_shift_pu: Reals | float = 0.0,
    ) -> States:
        """Iterate `V = V0 + Z conj(s / V)` for (points, customers) injections."""
        model, shift_pu = self.model, np.zeros(len(injection_kva)) + source_shift_pu
        power_va = injection_kva[:, model.customer] * (1000 * model.share)
        open_v = self.open_port_v + shift_pu[:, None] * model.open_port_v[:, 1]
        volts = open_v.copy() if near_v is None else np.zeros_like(open_v) + near_v
        converged, going = np.zeros(len(volts), dtype=bool), np.arange(len(volts))
        per_unit = 1 / np.abs(self.open_port_v)
        for _ in range(MAX_ITERATIONS):
            before = volts[going]
            after = open_v[going] + np.conj(power_va[going] / before) @ model.impedance_ohm.T
            stands = (np.abs(after) * per_unit).min(axis=1, initial=1) > COLLAPSED_PU
            settled = (np.abs(after - before) * per_unit).max(axis=1, initial=0) < tolerance_pu
            volts[going], converged[going] = after, stands & settled
            if not len(going := going[stands & ~settled]):
                break
        volts[~converged] = open_v[~converged]
        return States(volts, np.conj(power_va / volts) * converged[:, None], shift_pu, converged)

    def values(self, states: States, quantities: Indices | None = None) -> Complexes:
        """(points, quantities) the monitored voltages and currents: these, or all."""
        model, which = self.model, slice(None) if quantities is None else quantities
        if quantities is None:
            changes = model.changes(states.amps)
        else:
            changes = states.amps @ model.transfer(quantities).T
        shifted = np.outer(states.source_shift_pu, model.open_values[which, 1])
        return self._open_values[which] + shifted + changes

    def sensitivities(self, states: States, quantity: Indices, turn: Complexes) -> Complexes:
        """(points, customers) of `Re(turn * quantity)`, each at its own point, by the adjoint."""
        direct = adjoint = turn[:, None] * self.model.transfer(quantity)
        stiffness = np.conj(states.amps) / states.volts
        for _ in range(ADJOINT_STEPS):
            adjoint = direct - (np.conj(adjoint) * stiffness) @ self.model.impedance_ohm
        return self.model.per_customer(1000 * adjoint / np.conj(states.volts))

    def linearise(self, state: States) -> Complexes:
        """(2 customers, ports) the port currents' change per kW and per kvar of each in turn."""
        model, volts = self.model, state.volts[0]
        direct = self.model.per_customer(np.diag(1000 / np.conj(volts)))
        # dI = direct - F conj(dI). Putting that into itself leaves a complex-linear system.
        feedback = (state.amps[0] / np.conj(volts))[:, None] * np.conj(model.impedance_ohm)
        system = np.eye(len(volts)) - feedback @ np.conj(feedback)
        crossed = self.model.per_customer(1000 * feedback / volts)
        first, second = np.split(np.linalg.solve(system, np.hstack([direct, crossed])).T, 2)
        return np.hstack([first - second, -1j * (first + second)]).reshape(-1, len(volts))
