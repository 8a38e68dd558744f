"""Published limits are whole watts. This loads no numpy, as the API rounds them too."""

from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from solver_core.arrays import Reals

GRID_PER_KW = 1000
FLOAT_ERROR_KW = 1e-9  # a point this far outside a set is on its edge

Power = TypeVar("Power", float, "Reals")


def floor_to_watts(power_kw: Power) -> Power:
    """A figure that is a whole watt but for the last bits of a float keeps that watt.

    It must be finite. The answer is never negative zero.
    """
    return (power_kw * GRID_PER_KW + FLOAT_ERROR_KW * GRID_PER_KW) // 1 / GRID_PER_KW + 0.0
