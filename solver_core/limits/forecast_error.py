"""Budgeted forecast error: at most `gamma` of the 2N components are wrong at once."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Reals, along


@dataclass(frozen=True)
class ForecastError:
    """The paper's set `U(Gamma)`, scaled by each component's bound."""

    bounds: Reals  # (2, customers) kW, then kvar
    gamma: float

    @property
    def possible(self) -> bool:
        return bool(self.gamma > 0 and self.bounds.any())

    def worst(self, sensitivities: Complexes) -> Complexes:
        """(rows, customers) the error, as an injection, that goes furthest along each row."""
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
        """(rows,) the paper's `delta(Gamma)`."""
        if not self.possible:
            return np.zeros(len(sensitivities))
        return along(sensitivities, self.worst(sensitivities))
