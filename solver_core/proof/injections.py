"""All that each customer may inject by itself, as corners to take a maximum over."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.customers import EXPORT
from solver_core.envelopes.clipping import clip_ring
from solver_core.envelopes.polygons import Polygons
from solver_core.envelopes.sets import Sets, both_ways, box_sets
from solver_core.limits.operating_point import OperatingPoint
from solver_core.polytope import Polytope
from solver_core.proof.moves import moves_of
from solver_core.proof.outcomes import Outcomes
from solver_core.proof.region import Region

# Range against speed. The sun's range is cut where the roofs could give these shares of their
# limits. The dimmest part keeps the whole region, so with a later first cut its bound would bind.
SUN_CUTS = (0.7, 0.8, 0.87, 0.93, 0.98)
LEAST_SOLAR_SHARE = 1 / 3  # Range against speed. With less, the sun hardly narrows the voltages


@dataclass(frozen=True)
class Responses:
    """Each port's volt-var power lies between two curves of its own `|x|`, with the same knees.

    For a customer with one port they are zero and its curve. One with several responds to their
    mean, so its two curves are flat, at the least and the most that it can give in the region.
    """

    knee: Reals  # (ports, knees) magnitudes of `x`
    kvar: Reals  # (2, ports, knees)


class Injections:
    """A member's *outline* is its polytope's box, cut by the facets that concern it alone."""

    def __init__(self, point: OperatingPoint, sets: Sets, in_outcomes: bool = True) -> None:
        self.point, self.sets = point, sets
        customers, count = point.customers, len(point.customers.ids)
        outlines = [sets.polygons.outline(i) for i in range(count)]
        self.is_member: Flags = np.zeros(count, dtype=bool)
        for polytope in sets.polytopes.values():
            self.is_member[polytope.members] = True
            for member, outline in zip(polytope.members, _outlines(polytope), strict=True):
                outlines[member] = outline
        self.outlines = self.cores = Polygons.of(outlines)
        self.outcomes: Outcomes | None = None
        if in_outcomes and (point.error.has_scenarios or customers.solar_kwp.any()):
            self.outcomes = Outcomes(
                point, moves_of(point, self.outlines, sets.limit_kw, self.is_member)
            )
            for i in np.flatnonzero(self.outcomes.moves.is_ranged):
                outlines[i] = _reactive_range(outlines[i])
            self.cores = Polygons.of(outlines)

        self.port_count: Indices = np.bincount(point.model.customer, minlength=count)
        # A trusted curve is counted on only where it answers to one port's voltage.
        self.is_counted_on: Flags = customers.curves.is_trusted & (self.port_count == 1)
        # The core's corners come first, and go with the second of the `Responses`. Those after them
        # go with the first, where the inverter rests: anywhere in its core if its curve is only
        # allowed for, and at no active power if it is counted on. In outcomes those last have
        # another move than the core, so they are kept apart.
        with_both, at_rest = list(outlines), [each[:0] for each in outlines]
        for i in np.flatnonzero(customers.curves.exists):
            resting = _reactive_range(outlines[i]) if self.is_counted_on[i] else outlines[i]
            if self.outcomes is not None and self.is_counted_on[i]:
                at_rest[i] = resting
            else:
                with_both[i] = np.r_[outlines[i], resting]
        self.corners = Polygons.of(with_both) if point.has_curves else self.cores
        self.at_rest = Polygons.of(at_rest) if self.outcomes and self.is_counted_on.any() else None

    def worst(self, sensitivities: Complexes) -> tuple[Complexes, Complexes]:
        """(sides, customers) the flexible power and the forecast error that load each the most."""
        flexible_kva = self.sets.support_points(sensitivities)
        error_kva = self.point.error.worst_in_budget(sensitivities)
        if self.outcomes is not None:
            anchors = self.outcomes.worst(sensitivities)
            flexible_kva.real *= ~self.outcomes.moves.is_ranged
            flexible_kva += anchors.move_kva - anchors.error_kva
            error_kva += anchors.error_kva
        return flexible_kva, error_kva

    @cached_property
    def idle(self) -> "Injections":
        return Injections(self.point, box_sets(0 * self.point.customers.max_kw), in_outcomes=False)

    @property
    def leans_on_sky(self) -> bool:
        """Whether roofs under one sky are enough of the export to be worth designing around."""
        if self.outcomes is None or not (is_solar := self.outcomes.moves.is_solar).any():
            return False
        export_kw = self.point.customers.declared_kw[EXPORT]
        return bool(export_kw[is_solar].sum() >= LEAST_SOLAR_SHARE * export_kw.sum())

    @cached_property
    def parts(self) -> "list[Injections]":
        """These, by ranges of sun that share their ends, the dimmest first. Or none at all.

        Curves make a bound's slack grow with its region. Upper limits bind in bright sun, when the
        voltages keep to a small part of their range, so each part gets a region of its own.
        """
        outcomes, point = self.outcomes, self.point
        if outcomes is None or not (point.has_curves and self.leans_on_sky):
            return []
        own_pu_per_kw = point.model.per_customer(np.abs(np.diagonal(point.coupling)))
        rise_pu = outcomes.moves.ends_kw[:, 0, 0] @ (own_pu_per_kw * outcomes.moves.is_solar)
        cuts = [max(int((rise_pu <= share * rise_pu[-1]).sum()) - 1, 1) for share in SUN_CUTS]
        parts = []
        for first, last in pairwise(sorted({0, *cuts, len(rise_pu) - 1})):
            part = copy(self)
            part.outcomes, part.parts = outcomes.only(suns=slice(first, last + 1)), []
            parts.append(part)
        return parts

    @cached_property
    def largest_totals(self) -> Complexes:
        """(2, customers) the points of most export, and of most import."""
        return self.sets.support_points(both_ways(len(self.is_member)))

    def responses(self, region: Region) -> Responses:
        point, owner = self.point, self.point.model.customer
        curves, base_v = point.customers.curves, np.abs(point.base.volts[0])
        kvar = np.stack([np.zeros_like(curves.knee_kvar), curves.knee_kvar])
        if point.has_curves:
            extremes = curves.between(*point.terminal_v(region.magnitude * base_v))
            kvar = np.where(self.port_count[:, None] > 1, extremes[:, :, None], kvar)
        kvar = np.ascontiguousarray(kvar[:, owner] * point.model.share[:, None])
        return Responses(curves.knee_v[owner] / base_v[:, None], kvar)

    def largest_kva(self, region: Region) -> tuple[Reals, Reals]:
        """(ports,) the most that each injects in all, and the most that its `w` can be."""
        point, model = self.point, self.point.model
        customers, corners = point.customers, self.outlines.corners  # padded with idle
        curves, base_v = customers.curves, np.abs(point.base.volts[0])
        beside_kva = np.hypot(*point.error.largest)
        beside_kva += np.abs(curves.between(*point.terminal_v(region.magnitude * base_v))).max(0)
        whole, moved = (
            (np.abs(each).max(axis=1) + beside_kva)[model.customer] * model.share
            for each in (corners + customers.fixed_kva[:, None], corners)
        )
        fixed = np.abs(customers.fixed_kva)[model.customer] * model.share
        whole = np.maximum(whole, fixed + beside_kva[model.customer] * model.share)
        return whole, moved / region.magnitude[0] + fixed * _inverse_distance(region)


def _inverse_distance(region: Region) -> Reals:
    """(ports,) the most that `1 / x` differs from one anywhere in the region."""
    corners = region.magnitude[:, None] * np.exp(1j * region.angle_rad)
    distance: Reals = np.abs(1 / corners - 1).max(axis=(0, 1))
    return distance


def _reactive_range(outline: Complexes) -> Complexes:
    least, most = outline.imag.min(), outline.imag.max()
    return np.array([least, most] if least < most else [least]) * 1j


def _outlines(polytope: Polytope) -> list[Complexes]:
    normals, (high, low) = polytope.normals.view(complex), polytope.sides.copy().view(complex)
    outlines = list(np.c_[high, high.imag * 1j - low.real, -low, high.real - low.imag * 1j])
    own = np.flatnonzero(np.count_nonzero(normals, axis=1) == 1)
    for facet, member in zip(own, np.abs(normals[own]).argmax(axis=1), strict=True):
        ring, clipped = outlines[member], np.empty(2 * len(outlines[member]), dtype=complex)
        count = clip_ring(ring, len(ring), normals[facet, member], polytope.bounds[facet], clipped)
        outlines[member] = clipped[:count] if count else ring
    return outlines
