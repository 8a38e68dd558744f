"""Where the voltages and currents can be: their extents, and the region of the ports' voltages."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table
from solver_core.envelopes.clipping import clip_ring
from solver_core.kernels import kernel
from solver_core.limits.half_planes import HalfPlanes

# Safety. The bound's geometry needs every voltage away from zero, and within a quarter turn.
LEAST_MAGNITUDE, MOST_ANGLE_RAD = 0.2, 1.0


@dataclass(frozen=True)
class Extents(Table):
    """What is known of each quantity, with angles counted from its base case's."""

    low: Reals  # of its part along the base case, and so of its magnitude
    high: Reals  # of its magnitude
    lag_rad: Reals  # the least angle; only meaningful where `low` is positive
    lead_rad: Reals

    @classmethod
    def of_discs(cls, base: Complexes, radius: Reals) -> Self:
        size = np.abs(base)
        angle_rad = np.arcsin(np.minimum(radius / np.maximum(size, 1e-300), 1))
        return cls(size - radius, size + radius, -angle_rad, angle_rad)

    def with_also(self, other: Self) -> Self:
        """What is known of a quantity that keeps to either."""
        low, lag_rad = np.minimum([self.low, self.lag_rad], [other.low, other.lag_rad])
        high, lead_rad = np.maximum([self.high, self.lead_rad], [other.high, other.lead_rad])
        return type(self)(low, high, lag_rad, lead_rad)

    def within(
        self, base: Complexes, quantities: Indices, sides: HalfPlanes, bounds: Reals
    ) -> Self:
        """These, cut by `Re(turn * quantity) <= bounds`. All are in the quantities' order."""
        starts = np.r_[np.searchsorted(sides.quantity, quantities), len(sides)]
        radial = np.exp(1j * np.angle(base[sides.quantity]))
        angles_rad = np.where(
            self.low > 0, [self.lag_rad, self.lead_rad], [[-np.pi / 2], [np.pi / 2]]
        )
        sines = np.sin(np.clip(angles_rad, -np.pi / 2, np.pi / 2))
        across = self.high * np.stack([np.minimum(sines[0], 0), np.maximum(sines[1], 0)])
        rectangles = np.vstack([np.maximum(self.low, -self.high), self.high, across])
        low, high, lag_rad, lead_rad = _cut(
            rectangles, starts, np.conj(sides.turn * radial), bounds
        )
        return type(self)(
            np.maximum(low, self.low),
            np.minimum(high, self.high),
            np.maximum(lag_rad, self.lag_rad),
            np.minimum(lead_rad, self.lead_rad),
        )


@dataclass(frozen=True)
class Region:
    """`E`: a range of magnitude and of angle for each port's `x = V / V_base_case`.

    Each array is (2, ports), with the lower ends first. A region always holds the base case.
    """

    magnitude: Reals
    angle_rad: Reals
    parts: "tuple[Region, ...]" = ()  # none, or one inside it for each of `Injections.parts`

    @classmethod
    def of(cls, extents: Extents, base: Complexes) -> Self:
        magnitude = np.stack([extents.low, extents.high]) / np.abs(base)
        return cls.around(magnitude, np.stack([extents.lag_rad, extents.lead_rad]))

    @classmethod
    def around(cls, magnitude: Reals, angle_rad: Reals) -> Self:
        """The smallest that holds the base case and these (points, ports) voltages."""
        return cls(
            np.stack([magnitude.min(axis=0, initial=1), magnitude.max(axis=0, initial=1)]),
            np.stack([angle_rad.min(axis=0, initial=0), angle_rad.max(axis=0, initial=0)]),
        )

    @property
    def is_usable(self) -> bool:
        """False for NaN too."""
        is_far = self.magnitude.min() > LEAST_MAGNITUDE and self.magnitude.max() < np.inf
        return bool(is_far and np.abs(self.angle_rad).max() < MOST_ANGLE_RAD)

    @property
    def centre(self) -> Complexes:
        """(ports,) the voltage whose inverse is in the middle of the inverses."""
        centre: Complexes = np.exp(1j * self.angle_rad.mean(axis=0)) / (1 / self.magnitude).mean(0)
        return centre

    @property
    def half_widths(self) -> Reals:
        """(2, ports) of `1 / |x|` as a share of its middle, and of the angle."""
        (low, high), (lag_rad, lead_rad) = self.magnitude, self.angle_rad
        return np.stack([(high - low) / (high + low), (lead_rad - lag_rad) / 2])

    @property
    def size(self) -> float:
        return float(self.half_widths.sum())

    def distance(self, other: "Region") -> float:
        gaps = self.magnitude - other.magnitude, self.angle_rad - other.angle_rad
        return float(np.abs(gaps).max(initial=0))

    def holds_strictly(self, other: "Region") -> bool:
        outward = np.array([[-1.0], [1.0]])
        gaps = np.stack([self.magnitude - other.magnitude, self.angle_rad - other.angle_rad])
        return bool((gaps * outward > 0).all())

    def with_also(self, other: "Region") -> Self:
        magnitudes, angles = (self.magnitude, other.magnitude), (self.angle_rad, other.angle_rad)
        return self.around(np.vstack(magnitudes), np.vstack(angles))

    def within(self, magnitude: Reals) -> Self:
        """With its magnitudes cut to (2, ports) ends."""
        parts = tuple(part.within(magnitude) for part in self.parts)
        return type(self)(np.clip(self.magnitude, *magnitude), self.angle_rad, parts)

    def toward(self, other: "Region", part: float) -> Self:
        return type(self)(
            self.magnitude + part * (other.magnitude - self.magnitude),
            self.angle_rad + part * (other.angle_rad - self.angle_rad),
        )

    def widened(self, share: float, least: float) -> Self:
        """Each end moves out by a share of half its range, and by `least` more."""
        steps = np.array([[[-1.0], [1.0]]]) * (share * self.half_widths[:, None] + least)
        return type(self)(self.magnitude + steps[0], self.angle_rad + steps[1])


@kernel("f8[:, ::1](f8[:, ::1], i8[::1], c16[::1], f8[::1])")
def _cut(rectangles: Reals, starts: Indices, normals: Complexes, bounds: Reals) -> Reals:
    """(4, quantities) the extents of each one's rectangle, once its half-planes have cut it."""
    extents, most = (
        np.empty((4, len(starts) - 1)),
        2 * (np.diff(starts).max() if len(starts) > 1 else 0) + 8,
    )
    ring, spare = np.empty(most, np.complex128), np.empty(most, np.complex128)
    for k in range(len(starts) - 1):
        left, right, bottom, top = (
            rectangles[0, k],
            rectangles[1, k],
            rectangles[2, k],
            rectangles[3, k],
        )
        ring[0], ring[1] = complex(right, top), complex(left, top)
        ring[2], ring[3], count = complex(left, bottom), complex(right, bottom), 4
        for side in range(starts[k], starts[k + 1]):
            # A bound that is not a number, or that leaves nothing, tells nothing.
            if np.isfinite(bounds[side]):
                kept = clip_ring(ring, count, normals[side], bounds[side], spare)
                if kept:
                    ring, spare, count = spare, ring, kept
        low, size, lag, lead = np.inf, 0.0, np.inf, -np.inf
        for corner in ring[:count]:
            low, size = min(low, corner.real), max(size, corner.real**2 + corner.imag**2)
            lag, lead = min(lag, corner.imag / corner.real), max(lead, corner.imag / corner.real)
        extents[0, k], extents[1, k] = low, np.sqrt(size)
        extents[2, k] = np.arctan(lag) if low > 0 else -np.pi
        extents[3, k] = np.arctan(lead) if low > 0 else np.pi
    return extents
