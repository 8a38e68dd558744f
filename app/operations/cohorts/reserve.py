"""The reactive power that the policy's `reserved_power_factor` lets a member use in its box."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

from solver_core.formats.case import Customer, Policy

if TYPE_CHECKING:
    from solver_core.arrays import Reals


class Reserve(NamedTuple):
    kvar_per_kw: float
    max_inject_kvar: float
    max_absorb_kvar: float

    @classmethod
    def of(cls, given: Customer, policy: Policy) -> Self:
        kvar_per_kw = math.tan(math.acos(policy.reserved_power_factor))
        capability_kvar = given.max_inject_kvar, given.max_absorb_kvar
        return cls(kvar_per_kw if any(capability_kvar) else 0.0, *capability_kvar)

    def corners(self, export_kw: float, import_kw: float) -> list[complex]:
        """Of the box with its reserve, counter-clockwise. There are always eight: some repeat."""

        def ends(limit_kw: float, most_kvar: float) -> list[complex]:
            """At the limit, and where the reserve meets the capability."""
            kvar = min(self.kvar_per_kw * limit_kw, most_kvar)
            knee_kw = kvar / self.kvar_per_kw if kvar else limit_kw
            return [complex(limit_kw, kvar), complex(knee_kw, kvar)]

        def upper_half(right_kw: float, left_kw: float, most_kvar: float) -> list[complex]:
            left = (-corner.conjugate() for corner in reversed(ends(left_kw, most_kvar)))
            return [*ends(right_kw, most_kvar), *left]

        below = upper_half(import_kw, export_kw, self.max_absorb_kvar)
        return [*upper_half(export_kw, import_kw, self.max_inject_kvar), *(-c for c in below)]


def reach_with_reserve(normals: "Reals", corners: Sequence[Sequence[complex]]) -> "Reals":
    """(rows, members) how far each member's corners reach into each row."""
    import numpy as np  # only here, to keep it out of the API's start-up

    points = np.array(corners)
    by_corner = normals[:, ::2, None] * points.real + normals[:, 1::2, None] * points.imag
    return np.asarray(by_corner.max(axis=2))
