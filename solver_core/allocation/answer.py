"""The design problem's answer, in kW."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.customers import box_total
from solver_core.limits.rows import Rows


@dataclass(frozen=True)
class CohortAllocation:
    """The ellipsoid `centre + shape u`, over the members that have some active-power capability."""

    active: Indices
    centre_kw: Reals
    shape_kw: Reals
    certificates_kw: Reals  # (2, active) points that witness the fair export and import

    def budget(self, per_kw: Reals, box_kw: Reals) -> Reals:
        """(rows,) the least that covers idle, the ellipsoid, the certificates and the boxes."""
        slopes = per_kw[:, self.active]
        ellipsoid = slopes @ self.centre_kw + np.linalg.norm(slopes @ self.shape_kw, axis=1)
        certified = (slopes @ self.certificates_kw.T).max(axis=1)
        boxes = box_total(slopes, box_kw[:, self.active])
        budget: Reals = np.max([ellipsoid, certified, boxes], axis=0)
        return budget


@dataclass(frozen=True)
class Allocation:
    """Boxes, ellipsoids and setpoints that fit the rows together."""

    box_kw: Reals  # (2, customers) members' boxes too
    firm_kw: Reals  # (2, customers)
    setpoint_kvar: Reals
    cohorts: dict[str, CohortAllocation]
    objective: float
    price: Reals  # (rows,) the objective's gain per unit of room

    def usage(self, rows: Rows) -> Reals:
        """(rows,) what the whole allocation can put on each row."""
        outside_kw = self.box_kw.copy()
        total: Reals = rows.slopes.imag @ self.setpoint_kvar
        for cohort in self.cohorts.values():
            outside_kw[:, cohort.active] = 0
            total += cohort.budget(rows.per_kw, self.box_kw)
        return total + box_total(rows.per_kw, outside_kw)
