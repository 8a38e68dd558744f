"""The error in the forecast of the fixed load, as the paper's budgeted uncertainty set.

Each customer's kW and kvar may be wrong by up to its bound `Delta`. The errors, each as a share
`zeta` of its bound, add up to at most `Gamma`: so about that many are at their worst at once.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Reals, along


@dataclass(frozen=True)
class ForecastError:
    """The paper's set `U(Gamma)`, scaled by each component's bound."""

    bounds: Reals  # (2, customers) `Delta`: kW, then kvar
    gamma: float

    @property
    def possible(self) -> bool:
        return bool(self.gamma > 0 and self.bounds.any())

    def worst(self, sensitivities: Complexes) -> Complexes:
        """(constraints, customers) the error, as an injection in kVA, that loads each the most.

        The components with the largest effect take their whole bound, and the next one takes the
        fraction of `gamma` that is left.
        """
        if not self.possible:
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
