"""What volt-var curves add to the multipliers. A mistake here loses range, and never safety."""

import numpy as np

from solver_core.arrays import Complexes, Flags, Reals, as_pairs
from solver_core.kernels import kernel
from solver_core.limits.clustering import clusters
from solver_core.limits.half_planes import HalfPlanes
from solver_core.proof.injections import Injections
from solver_core.proof.region import Region

# Range. A gradient is taken this far each side of the worst point, which rounds the curve's knees.
CURVE_WINDOW_PU = 0.005
BLEND = 0.5  # Range. Two planes blend this near a tie, in half-widths, so that they do not jump
WORST_POINT_ALIKE = 0.995  # Speed. Sides whose sensitivities have this cosine share a power flow


class CurveTerms:
    """For these sides, with each curve at the voltage that the side's worst point gives it."""

    def __init__(self, injections: Injections, region: Region, sides: HalfPlanes) -> None:
        self._injections, self._region = injections, region
        self._responses, point = injections.responses(region), injections.point
        sensitivities = point.sensitivities(sides.quantity, sides.turn)
        chosen, nearest = clusters(as_pairs(sensitivities), WORST_POINT_ALIKE)
        aim = sides.quantity[chosen], sides.turn[chosen], sensitivities[chosen]
        flexible_kva, error_kva = injections.worst(sensitivities[chosen])
        states = point.solve_disturbed(*aim, flexible_kva, CURVE_WINDOW_PU / 10, error_kva)
        x = states.volts / point.base.volts
        self._worst_x = np.clip(np.abs(x), *region.magnitude)[nearest]
        half_rad = region.half_widths[1]
        self._worst_angle = np.clip(np.angle(x / region.centre) / (half_rad + 1e-12), -1, 1)[
            nearest
        ]

    def terms(self, slopes: Complexes, flexible_kva: Complexes, may_rest: Flags) -> Complexes:
        """(sides, ports) to add to `lam`: for the curves' own power, and for their gradients."""
        model, is_counted_on = self._injections.point.model, self._injections.is_counted_on
        region, responses, sensitivities = self._region, self._responses, model.per_customer(slopes)
        gain = np.maximum((np.conj(sensitivities) * flexible_kva).real, 0)
        gain = np.where(is_counted_on, np.where(may_rest, gain, np.inf), 0)
        per_kva, gain = sensitivities.take(model.customer, 1), gain.take(model.customer, 1)
        worst = self._worst_x, self._worst_angle, region.magnitude, region.half_widths[1].copy()
        added: Complexes = _curve_terms(per_kva, gain, *worst, responses.knee, responses.kvar)
        added *= 1 / region.centre
        return added


@kernel(f"c16[:, ::1](c16[:, ::1], {'f8[:, ::1], ' * 4}f8[::1], f8[:, ::1], f8[:, :, ::1])")
def _curve_terms(
    sensitivities: Complexes,
    gain: Reals,
    worst_x: Reals,
    worst_angle: Reals,
    magnitude: Reals,
    half_rad: Reals,
    knee: Reals,
    kvar: Reals,
) -> Complexes:
    """(sides, ports) each curve's effect's gradient in `|x|`, less `j` times that in the angle.

    A trusted inverter that rests forgoes the `gain` of its flexible power. The gradient in `|x|` is
    that of the least concave function above the effect. Turning the voltage makes the curve's power
    act as active power, and that product is put under the lower of McCormick's two planes.
    """
    added = np.zeros(sensitivities.shape, dtype=np.complex128)
    for port in range(len(knee)):
        if not np.any(kvar[:, port] != 0):
            continue
        low, high = magnitude[0, port], magnitude[1, port]
        m = np.unique(np.minimum(np.maximum(np.append(knee[port], [low, high]), low), high))
        first = np.interp(m, knee[port], kvar[0, port])
        second = np.interp(m, knee[port], kvar[1, port])
        middle, half = (second.max() + second.min()) / 2, (second.max() - second.min()) / 2
        effect = np.empty(len(m))
        for side in range(len(added)):
            per_kw, per_kvar = sensitivities[side, port].real, sensitivities[side, port].imag
            x, forgone, at = worst_x[side, port], gain[side, port], 0
            while at < len(m) - 2 and m[at + 1] < x:
                at += 1
            after = min(at + 1, len(m) - 1)
            given = second[at] + (second[after] - second[at]) * (x - m[at]) / max(
                m[after] - m[at], 1e-12
            )
            slope = per_kvar
            if per_kvar * first[at] - forgone > per_kvar * given:
                given = turned = first[at]
            else:
                angle = worst_angle[side, port] if per_kw > 0 else -worst_angle[side, port]
                tau = min(max((angle - (given - middle) / max(half, 1e-12)) / BLEND, -1.0), 1.0)
                slope, turned = per_kvar + tau * abs(per_kw) * half_rad[port], middle - tau * half

            for k in range(len(m)):
                effect[k] = max(slope * second[k], slope * first[k] - forgone)
            below, above = max(x - CURVE_WINDOW_PU, low), min(x + CURVE_WINDOW_PU, high)
            at_below = at_above = -np.inf
            for i in range(len(m)):
                for j in range(i + 1, len(m)):
                    rise = (effect[j] - effect[i]) / (m[j] - m[i])
                    if m[i] <= below <= m[j]:
                        at_below = max(at_below, effect[i] + rise * (below - m[i]))
                    if m[i] <= above <= m[j]:
                        at_above = max(at_above, effect[i] + rise * (above - m[i]))
            gradient = (at_above - at_below) / (above - below) if above > below else 0.0
            added[side, port] = complex(
                gradient * (low + high) / 2 - per_kvar * given, -per_kw * turned
            )
    return added
