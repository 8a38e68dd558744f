"""Exact three-phase AC power flow on the ports, in batches, and its derivatives.

Injections are complex kVA per customer, export positive. A *slope* is `d/dp + j d/dq`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver_core.arrays import Complexes, Flags, Indices, Reals, Table
from solver_core.kernels import kernel
from solver_core.network.ports import PortModel

MAX_ITERATIONS = 300
COLLAPSED_PU = 0.2
SINGLE_FROM_PU = 1e-7  # a tolerance this loose is met in single precision, at twice the speed


@dataclass(frozen=True)
class States(Table):
    """Solved operating points, one per row. One that didn't converge is left at no load."""

    volts: Complexes  # (points, ports)
    amps: Complexes  # (points, ports)
    converged: Flags  # (points,)


class PowerFlow:
    """A port model at one source voltage, with every customer at constant power."""

    def __init__(self, model: PortModel, source_pu: float | None = None) -> None:
        self.model = model
        mix = np.array([1.0, 0.0] if source_pu is None else [0.0, source_pu])
        self.open_port_v: Complexes = model.open_port_v @ mix
        self.open_signal: Complexes = model.open_signal @ mix

    def solve(
        self, injection_kva: Complexes, near_v: Complexes | None = None, tolerance_pu: float = 1e-10
    ) -> States:
        """Iterate `V = V0 + Z conj(s / V)` for (points, customers) injections."""
        model, open_v = self.model, self.open_port_v
        power_va = np.ascontiguousarray(injection_kva[:, model.customer] * model.va_per_kva)
        volts = np.empty_like(power_va)
        volts[:] = open_v if near_v is None else near_v
        amps = np.conj(power_va / volts)
        converged = np.zeros(len(volts), dtype=bool)
        # Only the change in current goes through `Z`, so rounding shrinks with the steps.
        is_fine = tolerance_pu < SINGLE_FROM_PU
        step_a: NDArray[Any] = amps.astype(np.complex128 if is_fine else np.complex64)
        aimed_v, going = np.tile(open_v, (len(volts), 1)), np.arange(len(volts))
        for _ in range(MAX_ITERATIONS):
            rise_v: NDArray[Any] = (
                step_a @ model.impedance_ohm.T if is_fine else model.fast_impedance.by_point(step_a)
            )
            change_pu = _advance(open_v, rise_v, power_va, going, aimed_v, volts, amps, step_a)
            converged[going] = change_pu < tolerance_pu
            unsettled = (change_pu >= tolerance_pu) & np.isfinite(change_pu)
            if not unsettled.all():
                going, step_a = going[unsettled], step_a[unsettled]
            if not len(going):
                break
        volts[~converged], amps[~converged] = open_v, 0
        return States(volts, amps, converged)

    def signals(self, states: States, which: Indices | slice = slice(None)) -> Complexes:
        """(points, signals) values."""
        return self.open_signal[which] + states.amps @ self.model.transfer[which].T

    def own_signal(self, states: States, signal: Indices) -> Complexes:
        """One signal for each point."""
        return self.open_signal[signal] + self.own_change(states.amps, signal)

    def own_change(self, amps: Complexes, signal: Indices) -> Complexes:
        """What each point's port currents add to its own signal."""
        change: Complexes = _own_products(self.model.transfer, signal, np.ascontiguousarray(amps))
        return change

    def own_slopes(self, states: States, signal: Indices, sense: Reals, steps: int) -> Complexes:
        """(points, customers) slopes of `sense * |signal|`, each at its own point."""
        turn = sense * np.exp(-1j * np.angle(self.own_signal(states, signal)))
        return self.turned_slopes(states, signal, turn, steps)

    def turned_slopes(
        self, states: States, signal: Indices, turn: Complexes, steps: int
    ) -> Complexes:
        """(points, customers) slopes of `Re(turn * signal)`, each at its own point.

        This iterates the adjoint of the port equations; a step gains about one digit.
        """
        direct = turn[:, None] * self.model.transfer[signal]
        stiffness = np.conj(states.amps) / states.volts
        adjoint = direct
        for _ in range(steps):
            feedback = (np.conj(adjoint) * stiffness).astype(np.complex64)
            adjoint = direct - self.model.fast_adjoint.by_point(feedback)
        return self._per_customer(adjoint / np.conj(states.volts))

    def linearise(self, state: States) -> tuple[Complexes, Complexes]:
        """(ports, customers) change of the port currents per kW and per kvar, at one point."""
        model, volts = self.model, state.volts[0]
        direct = np.zeros((len(volts), model.customer_count), dtype=complex)
        direct[np.arange(len(volts)), model.customer] = model.va_per_kva / np.conj(volts)
        # dI = direct - F conj(dI). Putting that into itself leaves a complex-linear system.
        feedback = (state.amps[0] / np.conj(volts))[:, None] * np.conj(model.impedance_ohm)
        system = np.eye(len(volts)) - feedback @ np.conj(feedback)
        plain = np.linalg.solve(system, np.hstack([direct, self._per_customer(feedback / volts)]))
        first, second = np.split(plain, 2, axis=1)
        return first - second, -1j * (first + second)

    def _per_customer(self, per_port: Complexes) -> Complexes:
        total = np.zeros((len(per_port), self.model.customer_count), dtype=complex)
        _gather(per_port, self.model.customer, self.model.va_per_kva, total)
        return total


@kernel(
    *(
        f"f8[::1](c16[::1], {step}, c16[:, ::1], i8[::1], {'c16[:, ::1], ' * 3}{step})"
        for step in ("c8[:, ::1]", "c16[:, ::1]")
    )
)
def _advance(
    open_v: Complexes,
    rise_v: Complexes,
    power_va: Complexes,
    going: Indices,
    aimed_v: Complexes,
    volts: Complexes,
    amps: Complexes,
    step_a: Complexes,
) -> Reals:
    """One fixed-point step. Returns each point's largest change, or infinity on collapse."""
    change_pu, per_unit = np.empty(len(going)), np.empty(len(open_v))
    for port in range(len(open_v)):
        per_unit[port] = 1 / (open_v[port].real ** 2 + open_v[port].imag ** 2)
    for k in range(len(going)):
        point, largest, lowest = going[k], 0.0, 1.0
        for port in range(len(open_v)):
            new = aimed_v[point, port] + rise_v[k, port]
            step = new - volts[point, port]
            square = new.real**2 + new.imag**2
            largest = max(largest, (step.real**2 + step.imag**2) * per_unit[port])
            lowest = min(lowest, square * per_unit[port])
            current = power_va[point, port].conjugate() * new * (1 / square)
            step_a[k, port] = current - amps[point, port]
            aimed_v[point, port], volts[point, port], amps[point, port] = new, new, current
        change_pu[k] = np.sqrt(largest) if lowest > COLLAPSED_PU**2 else np.inf
    return change_pu


@kernel("c16[::1](c16[:, ::1], i8[:], c16[:, ::1])")
def _own_products(transfer: Complexes, signal: Indices, amps: Complexes) -> Complexes:
    products = np.empty(len(signal), dtype=np.complex128)
    for point in range(len(signal)):
        per_amp, own, real, imag = transfer[signal[point]], amps[point], 0.0, 0.0
        for port in range(len(own)):
            product = per_amp[port] * own[port]
            real, imag = real + product.real, imag + product.imag
        products[point] = complex(real, imag)
    return products


@kernel("void(c16[:, :], i8[::1], f8[::1], c16[:, ::1])")
def _gather(per_port: Complexes, customer: Indices, va_per_kva: Reals, total: Complexes) -> None:
    for point in range(len(per_port)):
        for port in range(len(customer)):
            total[point, customer[port]] += per_port[point, port] * va_per_kva[port]
