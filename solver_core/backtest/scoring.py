"""The AC power flow that scores every rule, and that common practice sets its limit by."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, Table
from solver_core.backtest.homes import Powers
from solver_core.customers import SIGNS
from solver_core.formats.case import USUAL_KVAR_PER_KW
from solver_core.limits.operating_point import MAX_RESPONSE_STEPS, OperatingPoint
from solver_core.network.powerflow import States
from solver_core.rounding import floor_to_watts

# A limit counts as broken once it is passed by 23 mV at 230 V, or by 0.1 % of a rating.
BROKEN_PU, BROKEN_LOADING = 1e-4, 1e-3
TOLERANCE_PU = 1e-6
RESOLUTION_KW = 0.005  # of common practice's limit


@dataclass(frozen=True)
class Excess(Table):
    """(intervals,) how far the network went beyond its limits, and beyond the fixed load's own."""

    voltage_pu: Reals
    overload: Reals  # as a share of the rating
    is_solved: Flags  # false where the voltage collapsed, or volt-var did not settle

    @property
    def is_broken(self) -> Flags:
        return ~self.is_solved | (self.voltage_pu > BROKEN_PU) | (self.overload > BROKEN_LOADING)


class Scorer:
    """Loads are at 0.95 power factor. A device that is active follows its volt-var curve."""

    def __init__(self, point: OperatingPoint) -> None:
        """`point` is of the whole network. Its loads play no part."""
        self._point, self._order = point, np.argsort(point.customers.case_order)

    def score(self, powers: Powers, limits_kw: list[Reals]) -> list[Excess]:
        """What the homes did to the network under each of these sets of limits."""
        allowed = self._allowed(powers.load_kw, None)
        flows = (
            self._solve(powers.site_kw(kw), powers.load_kw, powers.is_active) for kw in limits_kw
        )
        return [self._excess(states, allowed, None) for states in flows]

    def common_limit_kw(self, load_kw: Reals) -> Reals:
        """(intervals, 2, 1) the one limit that holds with everyone at it, and at these loads."""
        principal, customers = self._point.model.interpolation.principal, self._point.customers
        allowed, limit_kw = self._allowed(load_kw, principal), np.zeros((len(load_kw), 2, 1))
        for side, most_kw in enumerate(customers.max_kw[:, customers.case_order]):
            if not most_kw.any():
                continue

            def holds(kw: Reals, sign: float = SIGNS[side], most_kw: Reals = most_kw) -> Flags:
                flexible_kw = np.clip(kw[:, None] + sign * load_kw, 0, most_kw)
                states = self._solve(sign * flexible_kw - load_kw, load_kw, flexible_kw > 0)
                excess = self._excess(states, allowed, principal)
                return excess.is_solved & (excess.voltage_pu <= 0) & (excess.overload <= 0)

            low = np.zeros(len(load_kw))
            high = np.maximum(most_kw - SIGNS[side] * load_kw, 0)[:, most_kw > 0].max(axis=1)
            needs_none = holds(high)
            while ((high - low)[~needs_none] > RESOLUTION_KW).any():
                fits = holds(middle := (low + high) / 2)
                low, high = np.where(fits, middle, low), np.where(fits, high, middle)
            limit_kw[:, side, 0] = np.where(needs_none, np.inf, floor_to_watts(low))
        return limit_kw

    def _allowed(self, load_kw: Reals, quantities: Indices | None) -> tuple[Reals, Reals]:
        """(intervals, quantities) the limits, or where the load alone passes one, no worse."""
        point, which = self._point, slice(None) if quantities is None else quantities
        idle = self._solve(-load_kw, load_kw, np.zeros(load_kw.shape, dtype=bool))
        size = np.abs(point.flow.values(idle, quantities))
        low, high = point.low[which], point.high[which]
        return np.minimum(low, size), np.maximum(high, size)

    def _excess(
        self, states: States, allowed: tuple[Reals, Reals], quantities: Indices | None
    ) -> Excess:
        point, which = self._point, slice(None) if quantities is None else quantities
        size, is_current = np.abs(point.flow.values(states, quantities)), point.monitored.is_current
        beyond = np.maximum(allowed[0] - size, size - allowed[1])
        beyond[~states.converged] = 0
        voltage_pu, overload = (
            beyond[:, kind[which]].max(axis=1, initial=0) for kind in (~is_current, is_current)
        )
        return Excess(voltage_pu, overload, states.converged)

    def _solve(self, site_kw: Reals, load_kw: Reals, is_active: Flags) -> States:
        point = self._point
        injection_kva: Complexes = (site_kw - 1j * USUAL_KVAR_PER_KW * load_kw)[:, self._order]
        states = point.flow.solve(injection_kva, None, TOLERANCE_PU)
        if not point.has_curves:
            return states
        is_active, kvar = is_active[:, self._order], np.zeros(site_kw.shape)
        (pu_per_kvar, damping), going = point.response_gain, np.flatnonzero(states.converged)
        for _ in range(MAX_RESPONSE_STEPS):
            wanted = point.customers.curves.kvar(point.terminal_v(states.volts[going]))
            step = wanted * is_active[going] - kvar[going]
            unsettled = np.abs(step).max(axis=1) * pu_per_kvar > 10 * TOLERANCE_PU
            if not len(going := going[unsettled]):
                return states
            kvar[going] += damping * step[unsettled]
            responding_kva = injection_kva[going] + 1j * kvar[going]
            states.put(going, point.flow.solve(responding_kva, states.volts[going], TOLERANCE_PU))
            going = going[states.converged[going]]
        states.converged[going] = False
        return states
