"""How far along `p` each customer can be from its forecast, in each scenario and level of sun.

An envelope can be read in two ways. By its flexible limits, the load's error comes on top. By its
site limits, the device takes the error up, and gives nothing where the load alone is beyond them.
`Customers.beyond_limits_kw` covers both, or the second alone for one that holds its site limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Flags, Reals
from solver_core.customers import EXPORT
from solver_core.envelopes.polygons import Polygons
from solver_core.limits.operating_point import OperatingPoint

# Range against speed. Between two levels the bound is convex in the sun, so these are enough to
# visit. A roof that meets its limit between two is overstated by up to half a step.
SUN_STEPS = 24


@dataclass(frozen=True)
class Moves:
    """A customer's injection is a point of its *core*, moved by something between two ends."""

    is_ranged: Flags  # (customers,) its core has no `p`; any other's is its outline
    is_solar: Flags  # (customers,) it is under the one sky
    ends_kw: Reals  # (suns, scenarios, 2, customers) the upper end, then the lower
    may_rest: Flags  # (suns, customers) its flexible power can be zero


def moves_of(point: OperatingPoint, outlines: Polygons, limit_kw: Reals, is_member: Flags) -> Moves:
    """`outlines` are what each customer may do by itself, as flexible power.

    They may reach beyond the (2, customers) limits, which are what a device holds its meter to.
    """
    customers, error_kw = point.customers, point.error.scenarios_kva.real
    along = np.ones((1, len(outlines)), dtype=complex)
    most_kw, least_kw, up_kvar, down_kvar = (
        outlines.supports(way * along)[0] for way in (1, -1, 1j, -1j)
    )
    (export_kw, import_kw), load_kw = limit_kw, -customers.fixed_kva.real
    can_export, can_import = customers.declared_kw > 0
    # A site limit below zero can't be held, so the device then goes by its flexible limit.
    holds = customers.holds_site_limits & ~is_member & point.error.has_scenarios
    holds &= ~(can_export & (export_kw < load_kw)) & ~(can_import & (import_kw < -load_kw))
    up_kw, down_kw = replace(customers, holds_site_limits=holds).beyond_limits_kw(error_kw)

    is_solar = (customers.solar_kwp > 0) & ~is_member & (export_kw > 0) & (least_kw == 0)
    is_ranged = is_solar | holds | (~is_member & (up_kvar == 0) & (down_kvar == 0))
    # A polygon or a polytope moves whole, by any part of the error.
    left_kw = np.where(can_export | can_import, 0, error_kw)
    moved_kw = np.maximum(error_kw, left_kw), np.minimum(error_kw, left_kw)
    ends_kw = np.where(is_ranged, [most_kw + up_kw, -least_kw - down_kw], moved_kw)
    ends_kw = ends_kw.swapaxes(0, 1)[None]
    if not is_solar.any():
        return Moves(is_ranged, is_solar, ends_kw.copy(), np.ones((1, len(holds)), dtype=bool))

    step_kw = customers.solar_kwp / SUN_STEPS
    sun_kw = np.arange(SUN_STEPS + 1)[:, None, None] * step_kw
    high_kw = _above_least(sun_kw + error_kw, most_kw + up_kw, step_kw)
    dim_kw = np.minimum((1 - point.policy.solar_spread) * sun_kw, customers.declared_kw[EXPORT])
    dim_kw = np.where(holds, dim_kw, np.minimum(dim_kw, export_kw))
    low_kw = np.minimum(dim_kw + error_kw, np.maximum(export_kw, error_kw))
    ends_kw = np.where(is_solar, np.stack([high_kw, low_kw], axis=2), ends_kw)

    # In any sun it gives something, unless a low load can fill its site limit by itself.
    fills = error_kw.max(axis=0) + point.error.bounds[0] * point.error.has_budget >= export_kw
    may_rest = (sun_kw[:, 0] == 0) | ~is_solar | fills
    return Moves(is_ranged, is_solar, np.ascontiguousarray(ends_kw), may_rest)


def _above_least(rising_kw: Reals, limit_kw: Reals, step_kw: Reals) -> Reals:
    """Values at the levels of sun, whose chords lie above the lesser of the two in between.

    The level that is nearest to where they cross takes the greater.
    """
    is_nearest = np.abs(rising_kw - limit_kw) <= 0.501 * step_kw
    return np.where(is_nearest, np.maximum(rising_kw, limit_kw), np.minimum(rising_kw, limit_kw))
