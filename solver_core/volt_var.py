"""Inverters' volt-var curves: reactive power as a function of the voltage at their terminals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from solver_core.arrays import Flags, Reals, Table
from solver_core.formats.case import Customer


@dataclass(frozen=True)
class Curves(Table):
    """One for each customer, straight between its knees and flat beyond them.

    A customer with none has zero throughout. Short curves are padded with further, flat knees.
    """

    knee_v: Reals  # (customers, knees) rising
    knee_kvar: Reals  # (customers, knees) injection positive
    is_trusted: Flags  # (customers,) it gives all of it whenever its flexible power is not zero

    @classmethod
    def of(cls, customers: Sequence[Customer]) -> Self:
        curves = [customer.volt_var or [(1.0, 0.0)] for customer in customers]
        knees = max(map(len, curves))
        padded = np.array(
            [
                curve + [(curve[-1][0] + 1 + k, curve[-1][1]) for k in range(knees - len(curve))]
                for curve in curves
            ]
        )
        is_trusted = np.array([customer.volt_var_trusted for customer in customers])
        return cls(padded[:, :, 0].copy(), padded[:, :, 1].copy(), is_trusted)

    @property
    def exists(self) -> Flags:
        """(customers,) whether its curve gives anything anywhere."""
        return np.asarray(self.knee_kvar.any(axis=1))

    @property
    def kvar_per_v(self) -> Reals:
        """(customers, knees - 1) the gradient after each knee."""
        return np.diff(self.knee_kvar) / np.diff(self.knee_v)

    def kvar(self, volts: Reals) -> Reals:
        """What each curve gives at (..., customers) voltages."""
        total = np.zeros_like(volts) + self.knee_kvar[:, 0]
        for k, gradient in enumerate(self.kvar_per_v.T):
            start_v, end_v = self.knee_v[:, k], self.knee_v[:, k + 1]
            total += gradient * (np.clip(volts, start_v, end_v) - start_v)
        return total

    def between(self, low_v: Reals, high_v: Reals) -> Reals:
        """(2, customers) the least and the most that any part of each gives in a voltage range."""
        kvar = self.kvar(np.vstack([low_v, high_v, np.clip(self.knee_v.T, low_v, high_v)]))
        return np.stack([kvar.min(axis=0, initial=0), kvar.max(axis=0, initial=0)])
