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
        self._worst_x = np.clip(np.abs(states.volts / point.base.volts), *region.magnitude)[nearest]

    def terms(self, slopes: Complexes, flexible_kva: Complexes, may_rest: Flags) -> Complexes:
        """(sides, ports) to add to `lam`: for the curves' own power, and for their gradients."""
        model, is_counted_on = self._injections.point.model, self._injections.is_counted_on
        region, responses, sensitivities = self._region, self._responses, model.per_customer(slopes)
        gain = np.maximum((np.conj(sensitivities) * flexible_kva).real, 0)
        gain = np.where(is_counted_on, np.where(may_rest, gain, np.inf), 0)
        per_kvar, gain = (each.take(model.customer, axis=1) for each in (sensitivities.imag, gain))
        kvar, gradient = _curve_terms(
            per_kvar, gain, self._worst_x, region.magnitude, responses.knee, responses.kvar
        )
        added: Complexes = gradient * np.abs(region.centre) - np.conj(slopes) * 1j * kvar
        added *= 1 / region.centre
        return added


@kernel(f"UniTuple(f8[:, ::1], 2)({'f8[:, ::1], ' * 5}f8[:, :, ::1])")
def _curve_terms(
    per_kvar: Reals, gain: Reals, worst_x: Reals, magnitude: Reals, knee: Reals, kvar: Reals
) -> tuple[Reals, Reals]:
    """(sides, ports) the curve's power at the worst point, and the gradient of its effect in `|x|`.

    A trusted inverter that rests forgoes the `gain` of its flexible power. The gradient is that of
    the least concave function above the effect.
    """
    given, gradient = np.zeros(per_kvar.shape), np.zeros(per_kvar.shape)
    for port in range(len(knee)):
        if not np.any(kvar[:, port] != 0):
            continue
        low, high = magnitude[0, port], magnitude[1, port]
        m = np.unique(np.minimum(np.maximum(np.append(knee[port], [low, high]), low), high))
        first, second = (
            np.interp(m, knee[port], kvar[0, port]),
            np.interp(m, knee[port], kvar[1, port]),
        )
        effect = np.empty(len(m))
        for side in range(len(per_kvar)):
            slope, x = per_kvar[side, port], worst_x[side, port]
            for k in range(len(m)):
                effect[k] = max(slope * second[k], slope * first[k] - gain[side, port])
            below, above = max(x - CURVE_WINDOW_PU, low), min(x + CURVE_WINDOW_PU, high)
            at_below = at_above = -np.inf
            for i in range(len(m)):
                for j in range(i + 1, len(m)):
                    rise = (effect[j] - effect[i]) / (m[j] - m[i])
                    if m[i] <= below <= m[j]:
                        at_below = max(at_below, effect[i] + rise * (below - m[i]))
                    if m[i] <= above <= m[j]:
                        at_above = max(at_above, effect[i] + rise * (above - m[i]))
                    if j == i + 1 and m[i] <= x <= m[j]:
                        part = (x - m[i]) / (m[j] - m[i])
                        responding = second[i] + part * (second[j] - second[i])
                        rests = slope * first[i] - gain[side, port] > slope * responding
                        given[side, port] = first[i] if rests else responding
            if above > below:
                gradient[side, port] = (at_above - at_below) / (above - below)
    return given, gradient
