"""The bound: weak duality on the network's equations.

At each port let `x = V / V_base_case`, `S` be its injection and `w = S / x - S_base_case`, which
is the change of its current, in kVA. With the sources at `sigma` in [-1, 1] across their band, the
network is exactly linear in these:

    x = 1 + M conj(w) + sigma d              quantity = base + C conj(w) + sigma e

`M` and `C` are the impedance and transfer matrices in those units, and `d` and `e` what the band
does with no load. A half-plane's unit `turn` picks a direction. Add any multiple `lam` of the first
equation to `Re(turn * quantity)`, and let `mu = turn C + lam M`. What is left is a sum over ports,

    Re(turn * base) + sum of Re(conj(mu) w - lam (x - 1)) + sigma Re(turn e + lam . d),

so each customer's term can be maximised by itself, over its corners and its ports' region. A
cohort's members are charged a `price` for their power, and the polytope's support gives it back.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, as_pairs
from solver_core.envelopes.polygons import Polygons
from solver_core.envelopes.support import support_bounds
from solver_core.kernels import kernel
from solver_core.limits.forecast_error import ForecastError
from solver_core.limits.half_planes import HalfPlanes
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.injections import Injections
from solver_core.proof.outcomes import Anchors
from solver_core.proof.region import Region

# Safety. Added to every bound, in per unit or shares of a rating. The sums here round by about
# 1e-15, and the port model is within 1e-8 of OpenDSS's own solutions.
ROUNDING_ALLOWANCE = 1e-7
SIDES_PER_BATCH = 192  # Speed. A batch's work arrays stay in the first-level cache


@dataclass(frozen=True)
class Multipliers(HalfPlanes):
    """Half-planes, each with any multipliers at all. Good ones make its bound tight."""

    lam: Complexes  # (sides, ports)
    sensitivities: Complexes  # (sides, customers) of the bound; the members' are their prices
    is_priced: Flags  # false where members are taken over their outlines alone
    is_tight: Flags  # for the design, which has no headroom there for a margin


def in_ports_terms(point: OperatingPoint, sides: HalfPlanes) -> Complexes:
    """(sides, ports) `turn C`, per kVA."""
    per_kva = 1000 / np.conj(point.base.volts[0])
    direct = point.model.transfer(sides.quantity)
    direct *= sides.turn[:, None]
    direct *= per_kva
    return direct


class Bound:
    """Bounds on `Re(turn * quantity)`, for every solution whose ports' voltages are in a region."""

    def __init__(self, injections: Injections, multipliers: Multipliers) -> None:
        self._injections, self._multipliers, point = injections, multipliers, injections.point
        lam, quantity, turn = multipliers.lam, multipliers.quantity, multipliers.turn
        self._mu, self._has_lam = in_ports_terms(point, multipliers), bool(lam.any())
        per_source_pu = turn * point.model.open_values[quantity, 1]
        if self._has_lam:
            self._mu += lam @ point.coupling
            per_source_pu += lam @ (point.model.open_port_v[:, 1] / point.base.volts[0])
        band = point.source_error_pu * np.abs(per_source_pu.real)
        self._constant: Reals = (
            (turn * point.base_values[quantity]).real + band + ROUNDING_ALLOWANCE
        )
        self._anchors: Anchors | None = None  # any will do, so the first region's are kept

    def over(self, region: Region) -> Reals:
        """(sides,) anywhere in the sets."""
        return self.without_cohorts(region) + self._cohorts_support

    def without_cohorts(self, region: Region) -> Reals:
        """(sides,) the same, but for what the polytopes reach along the members' prices."""
        return self._sum(self._injections, region)

    def at_idle(self, region: Region) -> Reals:
        """(sides,) with no flexible power, and in no scenario."""
        return self._sum(self._injections.idle, region)

    @cached_property
    def _cohorts_support(self) -> Reals:
        multipliers, total = self._multipliers, np.zeros(len(self._multipliers))
        priced = np.flatnonzero(multipliers.is_priced)
        for polytope in self._injections.sets.polytopes.values() if len(priced) else ():
            prices = multipliers.sensitivities[np.ix_(priced, polytope.members)]
            total[priced] += support_bounds(polytope, prices)
        return total

    def _sum(self, injections: Injections, region: Region) -> Reals:
        point, multipliers, outcomes = injections.point, self._multipliers, injections.outcomes
        responses = injections.responses(region)
        controls = _control_points(region.magnitude, responses.knee, responses.kvar, self._has_lam)

        def maxima(corners: Polygons, responding: Indices, move_kva: Complexes) -> Reals:
            return _maxima(
                self._mu,
                multipliers.lam,
                multipliers.sensitivities,
                multipliers.is_priced,
                injections.is_member,
                move_kva,
                point.customers.fixed_kva,
                corners.corners,
                corners.counts,
                responding,
                np.argsort(point.model.customer, kind="stable"),
                injections.port_count,
                *controls,
                region.angle_rad,
            )

        whole = injections.corners, injections.cores.counts
        if outcomes is None and not point.error.has_budget:
            return self._constant + _total(maxima(*whole, np.zeros((0, 0), dtype=complex)))

        gain, doubt = _gain_and_doubt(point, region, self._mu)
        error_kva, other_errors = _budgeted_error(point.error, gain, doubt)
        if outcomes is None:
            return self._constant + other_errors + _total(maxima(*whole, error_kva))
        if self._anchors is None:
            swing_rad = point.model.per_customer(region.half_widths[1])
            self._anchors = (
                outcomes.worst(gain, swing_rad) if self._has_lam else outcomes.rough(gain)
            )
        terms = maxima(*whole, error_kva + self._anchors.move_kva)
        at_rest = np.full(terms.shape, -np.inf)
        if (resting := injections.at_rest) is not None:
            at_rest = maxima(resting, 0 * resting.counts, error_kva + self._anchors.error_kva)
        largest = outcomes.largest_sum(terms, at_rest, gain, doubt, self._anchors)
        return self._constant + other_errors + largest


def _total(terms: Reals) -> Reals:
    total: Reals = terms.sum(axis=1)
    return total


def _gain_and_doubt(
    point: OperatingPoint, region: Region, mu: Complexes
) -> tuple[Complexes, Complexes]:
    """(sides, customers) what a further kW and kvar add mid-region, and how far off that can be.

    Each has the kW's as its real part, and the kvar's as its imaginary part.
    """
    gain, (size, angle_rad) = mu * (1 / np.conj(region.centre)), region.half_widths
    # `centre / x` is within these of one, in its real and its imaginary part.
    along, across = (
        np.maximum(size, 1 - (1 - size) * np.cos(angle_rad)),
        (1 + size) * np.sin(angle_rad),
    )
    per_kw, per_kvar = np.abs(gain.real), np.abs(gain.imag)
    doubt = per_kw * along + per_kvar * across + 1j * (per_kvar * along + per_kw * across)
    return point.model.per_customer(gain), point.model.per_customer(doubt)


def _budgeted_error(
    error: ForecastError, middle: Complexes, doubt: Complexes
) -> tuple[Complexes, Reals]:
    """The (sides, customers) error that is worst mid-region, and the most that another can add.

    Each of the 2N components, as a share `t` of its bound, adds `gain * (t - t_worst)`, and its
    gain is within `doubt` of the middle one. The budget goes to those that add most.
    """
    worst_kva, bounds = error.worst_in_budget(middle), error.bounds.T.ravel()
    if not error.has_budget:
        return worst_kva, np.zeros(len(middle))
    gain, unsure = as_pairs(middle) * bounds, as_pairs(doubt) * bounds
    worst = as_pairs(worst_kva) / np.where(bounds > 0, bounds, 1)
    at_zero, *at_ends = (gain * (t - worst) + unsure * np.abs(t - worst) for t in (0, 1, -1))
    added = np.sort(np.maximum(np.maximum(*at_ends) - at_zero, 0), axis=1)[:, ::-1]
    budget = np.clip(error.gamma - np.arange(len(bounds)), 0, 1)
    return worst_kva, at_zero.sum(axis=1) + added @ budget


@kernel("Tuple((f8[:, :, ::1], i8[::1]))(f8[:, ::1], f8[:, ::1], f8[:, :, ::1], b1)")
def _control_points(
    magnitude: Reals, knee: Reals, kvar: Reals, is_curved: bool
) -> tuple[Reals, Indices]:
    """Points whose convex hull holds `(m, 1 / m, q(m) / m)` for every `m` in each port's range.

    Between knees `q / m` is linear in `1 / m`, and the curve `(m, 1 / m)` lies in the triangle of a
    piece's two ends and the meeting of their tangents. So there is no grid, and no gap in one.
    Pieces also end at the base case, where the hull then loses nothing. With no multipliers `m`
    itself plays no part, so the ends are enough.
    Returns (ports, points, 4) with `q / m` for both curves, and each port's count.
    """
    points = np.empty((len(knee), 2 * knee.shape[1] + 5, 4))
    counts = np.zeros(len(knee), dtype=np.int64)
    for port in range(len(knee)):
        low, high = magnitude[0, port], magnitude[1, port]
        knees = knee[port] if np.any(kvar[:, port] != kvar[:, port, :1]) else knee[port, :0]
        ends = np.unique(np.minimum(np.maximum(np.append(knees, [low, 1.0, high]), low), high))
        for k, m in enumerate(ends):
            before = ends[max(k - 1, 0)]
            for is_end in range(k == 0 or not is_curved, 2):
                if is_end and low < m < high and not np.any(knees == m):
                    continue  # it is on the line between its two neighbours
                first = m if is_end else before
                point = points[port, counts[port]]
                point[0], point[1] = 2 * first * m / (first + m), 2 / (first + m)
                for curve in range(2):
                    both = np.interp(np.array([first, m]), knee[port], kvar[curve, port])
                    point[2 + curve] = both.sum() / (first + m)
                counts[port] += 1
    return points, counts


@kernel(
    "f8[:, ::1](c16[:, ::1], c16[:, ::1], c16[:, ::1], b1[::1], b1[::1], c16[:, ::1], c16[::1],"
    " c16[:, ::1], i8[::1], i8[::1], i8[::1], i8[::1], f8[:, :, ::1], i8[::1], f8[:, ::1])"
)
def _maxima(
    mu: Complexes,
    lam: Complexes,
    prices: Complexes,
    is_priced: Flags,
    is_member: Flags,
    error_kva: Complexes,
    fixed_kva: Complexes,
    corners: Complexes,
    corner_count: Indices,
    responding_count: Indices,
    ports: Indices,
    port_count: Indices,
    points: Reals,
    point_count: Indices,
    angle_rad: Reals,
) -> Reals:
    """(sides, customers) the most that each one's term can be, with `error_kva` on top if given.

    At a corner and a control point, a port's term is a constant and `Re(h exp(j angle))`, with
    `h = mu conj(S) / m - lam m`. Angles count from the middle of their arc, which lies inside the
    polygon of its two ends and three tangents. For a batch of sides, `work` holds the real and
    imaginary parts of `mu`, `lam` and `mu conj(forecast error)`, turned to that middle.
    """
    maxima, size = np.zeros((len(mu), len(fixed_kva))), SIDES_PER_BATCH
    work, price = np.empty((port_count.max(), 6, size)), np.zeros((2, size))
    best, total, peak = np.empty(size), np.empty(size), np.empty(size)
    middle, half = np.exp(0.5j * (angle_rad[0] + angle_rad[1])), (angle_rad[1] - angle_rad[0]) / 2
    cosines, sines, tangents = np.cos(half), np.sin(half), np.tan(half / 2)
    for first in range(0, len(mu), size):
        count, last_port = min(size, len(mu) - first), 0
        for customer in range(len(fixed_kva)):
            first_port, last_port = last_port, last_port + port_count[customer]
            fixed, share = fixed_kva[customer], 1 / max(port_count[customer], 1)
            for i in range(port_count[customer]):
                port = ports[first_port + i]
                for k in range(count):
                    a, b = mu[first + k, port], lam[first + k, port]
                    maxima[first + k, customer] += b.real - share * (a.conjugate() * fixed).real
                    a, b, c = a * middle[port], b * middle[port], 0j
                    if len(error_kva):
                        c = a * share * error_kva[first + k, customer].conjugate()
                    work[i, 0, k], work[i, 1, k], work[i, 2, k] = a.real, a.imag, b.real
                    work[i, 3, k], work[i, 4, k], work[i, 5, k] = b.imag, c.real, c.imag
            for k in range(count):
                price[0, k], price[1, k], best[k] = 0.0, 0.0, -np.inf
            for k in range(count if is_member[customer] else 0):
                if is_priced[first + k]:
                    each = prices[first + k, customer]
                    price[0, k], price[1, k] = each.real, each.imag

            for corner in range(corner_count[customer]):
                s, curve = corners[customer, corner], int(corner < responding_count[customer])
                for k in range(count):
                    total[k] = -price[0, k] * s.real - price[1, k] * s.imag
                for i in range(port_count[customer]):
                    port = ports[first_port + i]
                    cosine, sine, tangent = cosines[port], sines[port], tangents[port]
                    for k in range(count):
                        peak[k] = -np.inf
                    for point in range(point_count[port]):
                        m, inverse = points[port, point, 0], points[port, point, 1]
                        y = (fixed + s) * (share * inverse) + 1j * points[port, point, 2 + curve]
                        for k in range(count):
                            h_re = work[i, 0, k] * y.real + work[i, 1, k] * y.imag
                            h_im = work[i, 1, k] * y.real - work[i, 0, k] * y.imag
                            h_re += work[i, 4, k] * inverse - work[i, 2, k] * m
                            h_im = abs(h_im + work[i, 5, k] * inverse - work[i, 3, k] * m)
                            at_end, between = h_re * cosine + h_im * sine, h_re + h_im * tangent
                            value = at_end if at_end > between else between
                            peak[k] = value if value > peak[k] else peak[k]
                    for k in range(count):
                        total[k] += peak[k]
                for k in range(count):
                    best[k] = total[k] if total[k] > best[k] else best[k]
            for k in range(count):
                maxima[first + k, customer] += best[k]
    return maxima
