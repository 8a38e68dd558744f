"""What volt-var curves add to the multipliers. A mistake here loses range, and never safety."""

import numpy as np

from solver_core.arrays import Complexes, Flags, Reals
from solver_core.kernels import kernel
from solver_core.limits.half_planes import HalfPlanes
from solver_core.proof.injections import Injections
from solver_core.proof.region import Region

# Range. A gradient is taken this far each side of the worst point, which rounds the curve's knees.
CURVE_WINDOW_PU = 0.005
BLEND = 0.5  # Range. Two planes blend this near a tie, in half-widths, so that they do not jump


class CurveTerms:
    """For these sides, with each curve at the voltage that the side's worst point gives it.

    The curves' feedback changes which point is worst, so that is found beside the multipliers.
    """

    def __init__(self, injections: Injections, region: Region, sides: HalfPlanes) -> None:
        self._injections, self._region = injections, region
        self._responses, point = injections.responses(region), injections.point
        self._base_v = np.abs(point.base.volts[0])
        self._kvar_range = point.customers.curves.between(
            *point.terminal_v(region.magnitude * self._base_v)
        )
        side = np.where((sides.turn * point.source_effect[sides.quantity]).real < 0, -1, 1)
        per_source_pu = point.model.open_port_v[:, 1] / point.base.volts[0]
        self._unloaded_x = 1 + np.outer(side * point.source_error_pu, per_source_pu)
        self._x = self._unloaded_x
        self._kvar = np.zeros((len(sides), len(point.customers.ids)))

    def move_toward(self, added_kva: Complexes, per_kvar: Reals, is_running: Flags) -> None:
        """One step of the power flow, with (sides, customers) injections beside the fixed load."""
        point, curves = self._injections.point, self._injections.point.customers.curves
        owner, share, fixed_kva = point.model.customer, point.model.share, point.customers.fixed_kva
        whole_kva = (fixed_kva + added_kva + 1j * self._kvar).take(owner, axis=1)
        x = (
            self._unloaded_x
            + np.conj((whole_kva / self._x - fixed_kva[owner]) * share) @ point.coupling.T
        )
        self._size = np.clip(np.abs(x), *self._region.magnitude)
        self._angle_rad = np.clip(np.angle(x), *self._region.angle_rad)
        self._x = self._size * np.exp(1j * self._angle_rad)
        self._wanted_kvar = curves.kvar(point.model.per_customer(self._size * self._base_v))
        responds = (curves.is_trusted & is_running) | (self._wanted_kvar * per_kvar > 0)
        self._kvar += point.response_gain[1] * (self._wanted_kvar * responds - self._kvar)

    def terms(self, slopes: Complexes, flexible_kva: Complexes, may_rest: Flags) -> Complexes:
        """(sides, ports) to add to `lam`: for the curves' own power, and for their gradients.

        `flexible_kva` and `may_rest` are those of the worst outcome, before any roof drops out.
        """
        model, is_counted_on = self._injections.point.model, self._injections.is_counted_on
        region, responses, sensitivities = self._region, self._responses, model.per_customer(slopes)
        own = (np.conj(sensitivities) * flexible_kva).real
        as_dropout = self._forgone_by_dropouts(own, sensitivities.imag, may_rest)
        gain = np.where(is_counted_on, np.where(may_rest, np.maximum(own, 0), as_dropout), 0)
        per_kva, gain = sensitivities.take(model.customer, 1), gain.take(model.customer, 1)
        half_rad = region.half_widths[1].copy()
        across = (self._angle_rad - region.angle_rad.mean(axis=0)) / (half_rad + 1e-12)
        worst = self._size, across, region.magnitude, half_rad
        added: Complexes = _curve_terms(per_kva, gain, *worst, responses.knee, responses.kvar)
        added *= 1 / region.centre
        return added

    def _forgone_by_dropouts(self, gain: Reals, per_kvar: Reals, may_rest: Flags) -> Reals:
        """(sides, customers) the gain, plus a price at which no more roofs drop out than may.

        The bound lets a roof drop out where its curve would have helped most. One that is worth
        dropping only there counts as the share of that help which it gives at the worst point.
        """
        injections, outcomes = self._injections, self._injections.outcomes
        if outcomes is None or not outcomes.dropouts:
            return np.full(gain.shape, np.inf)
        most = np.maximum(-per_kvar * self._kvar_range[0], -per_kvar * self._kvar_range[1])
        given = np.clip(-per_kvar * self._wanted_kvar, 0, most)
        share, is_roof = given / np.maximum(most, 1e-300), outcomes.moves.is_solar & ~may_rest
        loss = np.c_[
            most * injections.is_counted_on - gain, given * injections.is_counted_on - gain
        ]
        count = np.c_[share * is_roof, (1 - share) * is_roof]
        order = np.argsort(-loss, axis=1)
        is_over = np.take_along_axis(count, order, 1).cumsum(axis=1) > outcomes.dropouts
        price = (np.take_along_axis(loss, order, 1) * is_over).max(axis=1, initial=0)
        return np.where(is_roof, gain + price[:, None], np.inf)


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
