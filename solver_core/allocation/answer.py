"""The design problem's answer, in kW."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use


@dataclass(frozen=True)
class CohortAllocation:
    """The ellipsoid `g + W u` for `||u|| <= 1`, over the members that can move active power."""

    active: Indices  # those members' positions among the customers
    centre_kw: Reals  # (active,) `g`
    shape_kw: Reals  # (active, active) `W`, or another matrix that gives the same ellipsoid
    certificates_kw: Reals  # (2, active) points that give the fair export and import

    def budget(self, constraints: Constraints, box_kw: Reals) -> Reals:
        """(constraints,) the least headroom that holds the ellipsoid, certificates and boxes."""
        per_kw = constraints.per_kw.take(self.active, axis=1)
        images = per_kw @ self.shape_kw
        ellipsoid = per_kw @ self.centre_kw + np.sqrt(np.einsum("ij,ij->i", images, images))
        certified = (self.certificates_kw @ per_kw.T).max(axis=0)
        boxes = box_use(constraints.per_limit_kw.take(self.active, axis=2), box_kw[:, self.active])
        budget: Reals = np.maximum(np.maximum(ellipsoid, certified), boxes)
        return budget


@dataclass(frozen=True)
class Allocation:
    """Boxes, ellipsoids and setpoints that keep the linear constraints together."""

    box_kw: Reals  # (2, customers) export and import limits, of members too
    firm_kw: Reals  # (2, customers) the part of the firm amounts that was granted
    setpoint_kvar: Reals  # (customers,) `q`
    cohorts: dict[str, CohortAllocation]
    objective: float  # NaN for a coarse solution
    price: Reals  # (constraints,) the shadow price: the objective's gain per unit of headroom

    @property
    def is_coarse(self) -> bool:
        return bool(np.isnan(self.objective))

    def scaled(self, scale: float) -> "Allocation":
        """Shrunk toward the firm amounts. Fair shares keep their proportions."""
        cohorts = {
            name: CohortAllocation(
                c.active, scale * c.centre_kw, scale * c.shape_kw, scale * c.certificates_kw
            )
            for name, c in self.cohorts.items()
        }
        box_kw = self.firm_kw + scale * (self.box_kw - self.firm_kw)
        setpoint_kvar = scale * self.setpoint_kvar
        return replace(self, box_kw=box_kw, setpoint_kvar=setpoint_kvar, cohorts=cohorts)

    def usage(self, constraints: Constraints) -> Reals:
        """(constraints,) what the whole allocation can put on each."""
        outside_kw = self.box_kw.copy()
        total = np.zeros(len(constraints))
        if self.setpoint_kvar.any():
            total += constraints.sensitivities.imag @ self.setpoint_kvar
        for cohort in self.cohorts.values():
            outside_kw[:, cohort.active] = 0
            total += cohort.budget(constraints, self.box_kw)
        return total + box_use(constraints.per_limit_kw, outside_kw)
