"""The error in the forecast of the fixed load: any scenario, with the paper's budgeted set on top.

In that set, each customer's kW and kvar may be wrong by up to its bound `Delta`. The errors, each
as a share `zeta` of its bound, add up to at most `Gamma`: so about that many are at their worst.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Complexes, Reals, along, as_pairs


@dataclass(frozen=True)
class ForecastError:
    """Errors are injections, so a load above its forecast is negative."""

    bounds: Reals  # (2, customers) `Delta`: kW, then kvar
    gamma: float
    scenarios_kva: Complexes  # (scenarios, customers) of which the first is no error

    @cached_property
    def has_budget(self) -> bool:
        return bool(self.gamma > 0 and self.bounds.any())

    @cached_property
    def has_scenarios(self) -> bool:
        return bool(self.scenarios_kva.any())

    @property
    def possible(self) -> bool:
        return self.has_budget or self.has_scenarios

    @cached_property
    def largest(self) -> Reals:
        """(2, customers) the most that each one's kW and kvar can be wrong."""
        in_scenarios = np.abs([self.scenarios_kva.real, self.scenarios_kva.imag]).max(axis=1)
        largest: Reals = self.bounds * self.has_budget + in_scenarios
        return largest

    def worst(self, sensitivities: Complexes) -> Complexes:
        """(constraints, customers) the error in kVA that loads each the most, at idle."""
        worst_kva = self.worst_in_budget(sensitivities)
        if self.has_scenarios:
            effects = as_pairs(sensitivities) @ as_pairs(self.scenarios_kva).T
            worst_kva += self.scenarios_kva[effects.argmax(axis=1)]
        return worst_kva

    def worst_in_budget(self, sensitivities: Complexes) -> Complexes:
        """The same, of the paper's set `U(Gamma)` alone.

        The components with the largest effect take their whole bound, and the next one takes the
        fraction of `gamma` that is left.
        """
        if not self.has_budget:
            return np.zeros(sensitivities.shape, dtype=complex)
        bounds = self.bounds.T.ravel()
        gain = np.ascontiguousarray(sensitivities).view(np.float64) * bounds
        error: Reals = np.sign(gain) * bounds
        whole = int(self.gamma)
        if whole < len(bounds):
            ranked = np.argpartition(-np.abs(gain), whole, axis=1)
            part = np.empty_like(error)
            np.put_along_axis(part, ranked, np.clip(self.gamma - np.arange(len(bounds)), 0, 1), 1)
            error *= part
        return error.view(complex)

    def margin(self, sensitivities: Complexes) -> Reals:
        """(constraints,) the headroom that the worst error takes: the paper's `delta(Gamma)`."""
        if not self.possible:
            return np.zeros(len(sensitivities))
        return along(sensitivities, self.worst(sensitivities))
