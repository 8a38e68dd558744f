"""Choosing the multipliers that make a bound tight. Any choice gives a true bound.

A port's term is `Re(conj(mu) S / x - lam x)`. It is flat in `x` where `lam = -conj(mu) S / x^2`, so
that the port gains nothing from being anywhere in its region. The question is which `S` to take:

- a polygon's is its best corner, or the middle of the edge where two corners tie;
- a member can be anywhere in its box, so its term has products of power and voltage. Each lies
  under two planes (McCormick's), and the one that is lower at the cohort's largest total export or
  import is taken. That also gives the member's price;
- a volt-var curve adds its own gradient, at the voltage that the limit's worst point has.

`mu` depends on `lam`, so the two are iterated.
"""

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.kernels import kernel
from solver_core.limits.half_planes import HalfPlanes
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.bound import Multipliers, in_ports_terms
from solver_core.proof.curve_gradients import CurveTerms
from solver_core.proof.injections import Injections
from solver_core.proof.region import Region

# Range. A limit is *tight* where a margin would take most of its headroom. The margin is about this
# share of what its customers can put on it: half the swing of a voltage between usual limits.
MARGIN_SHARE = 0.025
# Range. In minimum headrooms: a limit with less than 0.0002 pu is always tight, and one with over
# 0.004 pu never is, as narrowing a cohort's members then costs less.
TIGHT_HEADROOMS = (10, 200)
# Range against speed. A step leaves up to a third of the error with members, and a tenth without.
# Volt-var's feedback calls for shorter steps, and as many as make up this many whole ones.
STEPS, WHOLE_STEPS_WITH_CURVES = 2, 5
MOST_STEPS = 30
SETTLING = 0.3  # Range. The later half of those steps shorten at this rate, which stills a cycle
ROOM_TO_GROW = 0.03  # Range. With curves, they are chosen for this share more of each voltage range
# Range. The planes are chosen this far toward the largest totals, so that ties go idle's way, and
# blend within half a box of a tie, so that they don't jump between rounds.
TOWARD_TOTALS, BLEND = 0.8, 0.5
TIGHT_TILT = 1.3  # Range. A tight limit's planes tilt further, as they have no margin for curvature


def is_tight(point: OperatingPoint, quantity: Indices, headroom: Reals) -> Flags:
    """It goes by the capabilities, so that it stays the same from round to round."""
    least, most = np.outer(TIGHT_HEADROOMS, point.min_headroom[quantity])
    tight: Flags = headroom < most
    if tight.any():
        customers = point.customers
        size_kva = np.hypot(customers.max_kw.max(axis=0), customers.max_kvar.max(axis=0))
        size_a = (
            1000 * size_kva[point.model.customer] * point.model.share / np.abs(point.base.volts[0])
        )
        margin = MARGIN_SHARE * point.model.transfer_sizes(quantity[tight]) @ size_a
        tight[tight] = headroom[tight] < np.maximum(margin, least[tight])
    return tight


def choose_multipliers(injections: Injections, region: Region, sides: HalfPlanes) -> Multipliers:
    point = injections.point
    if point.has_curves:
        region = _with_room_to_grow(point, region)
    centre = region.centre
    model, target = point.model, (sides.quantity, sides.turn)
    headroom = sides.limit - (sides.turn * point.base_values[sides.quantity]).real
    if point.is_disturbed:
        headroom -= point.linear_margin(*target, point.sensitivities(*target))
    tight = is_tight(point, sides.quantity, headroom)
    mu = direct = in_ports_terms(point, sides)
    is_priced = ~tight | injections.sets.are_one_sided
    planes = _MembersPlanes(injections, region, direct, is_priced, tight)
    curves = CurveTerms(injections, region, sides) if point.has_curves else None
    swing_rad, may_rest = model.per_customer(region.half_widths[1]), np.ones(1, dtype=bool)

    lam, coupling = np.zeros_like(direct), point.coupling.astype(np.complex64)
    damping = point.response_gain[1] if point.has_curves else 1.0
    steps = round(WHOLE_STEPS_WITH_CURVES / damping) if point.has_curves else STEPS + planes.exist
    for step in range(steps := min(steps, MOST_STEPS)):
        slopes = mu * (1 / np.conj(centre))
        sensitivities = point.model.per_customer(slopes)
        flexible_kva = best_kva = injections.cores.middle_of_best(
            sensitivities, np.exp(1j * swing_rad)
        )
        is_running = best_kva != 0
        beside_kva = point.error.worst_in_budget(sensitivities) if point.error.has_budget else None
        if injections.outcomes is not None:
            # The worst outcome seldom changes with the multipliers, and takes long to find.
            if step in (0, steps // 4, steps // 2):
                anchors = injections.outcomes.worst(sensitivities, swing_rad)
            beside_kva = anchors.move_kva + (0 if beside_kva is None else beside_kva)
            is_running = best_kva + anchors.move_kva - anchors.error_kva != 0
            flexible_kva, may_rest = best_kva + anchors.running_kw, anchors.may_rest
        wanted = planes.multipliers(slopes, best_kva, beside_kva)
        if tight.any():
            # The worst point is idle, so a term that bends down should touch it there. One that
            # bends up in magnitude bends down in angle, and the other way round.
            size, own = np.abs(centre), wanted[tight]
            wanted[tight] = own * np.where(own.real > 0, size, centre / size) ** 2
        if curves is not None:
            added_kva = best_kva if beside_kva is None else best_kva + beside_kva
            curves.move_toward(added_kva, sensitivities.imag, is_running)
            wanted += curves.terms(slopes, flexible_kva, may_rest)
            wanted = lam + damping / (1 + SETTLING * max(step - steps // 2, 0)) * (wanted - lam)
        lam = wanted
        mu = direct + lam.astype(np.complex64) @ coupling  # the bound works out its own, exactly
    sensitivities = point.model.per_customer(planes.tilted(mu * (1 / np.conj(centre))))
    return Multipliers(sides.key, *target, sides.limit, lam, sensitivities, is_priced, tight)


def _with_room_to_grow(point: OperatingPoint, region: Region) -> Region:
    """Past the end of a range that it was chosen for, a curve's term climbs steeply."""
    of_port = point.monitored.of_port
    limits = np.stack([point.low[of_port], point.high[of_port]]) / np.abs(
        point.base_values[of_port]
    )
    wider = np.clip(region.widened(ROOM_TO_GROW, 0).magnitude, *limits)
    return Region.around(np.vstack([wider, region.magnitude]), region.angle_rad)


class _MembersPlanes:
    """McCormick's planes, on the sides where members are priced.

    With power and `1 / x` counted from their middles, in half-widths, a term has four products
    `k X Y`. Each is at most `|k| + tau (|k| X - k Y)` for any `tau` in [-1, 1].
    """

    def __init__(
        self,
        injections: Injections,
        region: Region,
        direct: Complexes,
        is_priced: Flags,
        is_tight: Flags,
    ) -> None:
        point = self._point = injections.point
        owner, share, self._centre = point.model.customer, point.model.share, region.centre
        self._ports = np.flatnonzero(injections.is_member[owner])
        self.exist = len(self._ports) > 0
        sides = np.zeros((2, len(point.customers.ids)), dtype=complex)
        for polytope in injections.sets.polytopes.values():
            sides[:, polytope.members] = polytope.sides.copy().view(complex)
        high, low = sides[:, owner] * share
        self._middle_kva, half_kva = (high - low) / 2, (high + low) / 2
        self._half_widths = np.stack([half_kva.real, half_kva.imag, *region.half_widths])

        # The points at which planes are chosen: toward each of the largest totals, and idle.
        at_kva = np.zeros((3, len(owner)), dtype=complex)
        if self.exist:
            at_kva[:2] = TOWARD_TOTALS * injections.largest_totals[:, owner] * share
        power = at_kva - self._middle_kva
        inverse = self._centre / (1 + np.conj(at_kva) @ point.coupling.T) - 1
        at = np.stack([power.real, power.imag, inverse.real, inverse.imag], axis=1)
        self._at = at / (BLEND * self._half_widths + 1e-12)
        self._at[2, 2:] = 0  # so that the planes pass through a box's corner, if idle is one
        nearest = np.where(is_tight, 2, (direct @ np.conj(at_kva.T)).real.argmax(axis=1))
        self._chosen, self._tilt = (
            np.where(is_priced, nearest, -1),
            np.where(is_tight, TIGHT_TILT, 1),
        )

    def multipliers(
        self, slopes: Complexes, best_kva: Complexes, beside_kva: Complexes | None
    ) -> Complexes:
        """(sides, ports) `lam`, for polygons at `best_kva` and members under their planes."""
        model = self._point.model
        injection_kva = best_kva + self._point.customers.fixed_kva
        if beside_kva is not None:
            injection_kva += beside_kva
        lam = np.conj(slopes)
        lam *= injection_kva.take(model.customer, axis=1)
        lam *= -model.share / self._centre
        if self.exist:
            ports = self._ports
            moved_kva = (
                self._middle_kva[ports] - best_kva[:, model.customer[ports]] * model.share[ports]
            )
            moved_kva[self._chosen < 0] = 0
            own = slopes[:, ports]
            lam[:, ports] -= (np.conj(own) * moved_kva + self._gradients(own)[1]) / self._centre[
                ports
            ]
        return lam

    def tilted(self, slopes: Complexes) -> Complexes:
        """The (sides, ports) slopes, with the members' made those of their planes."""
        slopes[:, self._ports] += self._tilt[:, None] * self._gradients(slopes[:, self._ports])[0]
        return slopes

    def _gradients(self, slopes: Complexes) -> tuple[Complexes, Complexes]:
        own = (
            np.ascontiguousarray(each[..., self._ports]) for each in (self._half_widths, self._at)
        )
        return _plane_gradients(np.ascontiguousarray(slopes), self._chosen, *own)


@kernel("UniTuple(c16[:, ::1], 2)(c16[:, ::1], i8[::1], f8[:, ::1], f8[:, :, ::1])")
def _plane_gradients(
    slopes: Complexes, chosen: Indices, half_widths: Reals, at: Reals
) -> tuple[Complexes, Complexes]:
    """(sides, ports) the planes' gradient in power, and its conjugate in `1 / x`.

    The four coordinates are p, q, and the magnitude and angle of `1 / x`.
    """
    by_power, by_voltage = np.zeros_like(slopes), np.zeros_like(slopes)
    for side in range(len(slopes)):
        point = chosen[side]
        for i in range(slopes.shape[1] if point >= 0 else 0):
            real, imag = slopes[side, i].real, slopes[side, i].imag
            p, q, size, angle = at[point, 0, i], at[point, 1, i], at[point, 2, i], at[point, 3, i]
            p_size = min(max((size if real > 0 else -size) - p, -1.0), 1.0)
            q_size = min(max((size if imag > 0 else -size) - q, -1.0), 1.0)
            p_angle = min(max((angle if imag > 0 else -angle) - p, -1.0), 1.0)
            q_angle = min(max((-angle if real > 0 else angle) - q, -1.0), 1.0)
            wide_p, wide_q = half_widths[0, i], half_widths[1, i]
            wide_size, wide_angle = half_widths[2, i], half_widths[3, i]
            by_power[side, i] = complex(
                p_size * abs(real) * wide_size + p_angle * abs(imag) * wide_angle,
                q_size * abs(imag) * wide_size + q_angle * abs(real) * wide_angle,
            )
            by_voltage[side, i] = complex(
                -p_size * real * wide_p - q_size * imag * wide_q,
                p_angle * imag * wide_p - q_angle * real * wide_q,
            )
    return by_power, by_voltage
