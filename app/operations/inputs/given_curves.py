"""Turning a curve as it was given into volts across one customer's terminals, and kvar."""

from functools import lru_cache
from statistics import median
from typing import NamedTuple, Self

from app.operations.inputs.curves import Points, peak_kvar
from app.schemas.volt_var import OFF, PRESETS, preset_for
from app.store.tables import StoredCurve
from solver_core.formats.report import SAME_LEVEL

# Wide enough for a 230 V system that is modelled at 250 V, too narrow for a 277 V one.
_SAME_SYSTEM = 0.12
# How far the middle of a curve may be from nominal. 240 V is further than this from 208 V.
_MOST_OFF_CENTRE = 0.15
# Every standard's curve in per cent goes beyond this, and no home's inverter does.
_MOST_WITHOUT_RATING_KVAR = 20.0
_SHARES = {(each.inject, -each.absorb) for each in PRESETS.values()}


class CurveError(ValueError):
    """Its message follows the name of the field."""


class Terminals(NamedTuple):
    """What is across a customer's ports at 1 pu: `multiple` times the phase voltage."""

    phase_v: float
    multiple: float
    ports: int

    @property
    def nominal_v(self) -> float:
        return self.phase_v * self.multiple

    def with_nominal(self, nominal_voltage_v: float | None) -> Self:
        """The setting is 1 pu at its own level only."""
        if nominal_voltage_v and abs(self.phase_v / nominal_voltage_v - 1) < SAME_LEVEL:
            return self._replace(phase_v=nominal_voltage_v)
        return self


class GivenCurve(NamedTuple):
    volt_var: str | Points
    rating_kva: float | None

    @classmethod
    def of(cls, given: StoredCurve, rating_kva: float | None) -> Self:
        return cls(given if isinstance(given, str) else tuple((v, q) for v, q in given), rating_kva)

    @property
    def is_preset(self) -> bool:
        return self.volt_var in PRESETS


@lru_cache(4096)  # a feeder has few different ones, and each interval asks again
def points_of(given: GivenCurve, terminals: Terminals) -> Points:
    """Raises `CurveError` if it can't be meant for these terminals."""
    if given.volt_var == OFF:
        return ((terminals.nominal_v, 0.0),)
    if isinstance(given.volt_var, str):
        assert given.rating_kva is not None
        return _from_preset(given.volt_var, given.rating_kva, terminals)
    _check_volts(given.volt_var, terminals)
    return given.volt_var


def check_size(given: GivenCurve, rating_field: str, plausible_kw: float) -> None:
    """Raises `CurveError` if the reactive power can't be worked out, or is plainly not in kvar."""
    curve, rating_kva = given
    if given.is_preset and rating_kva is None:
        raise CurveError(f"{curve} is in shares of the inverter's rating: give {rating_field}")
    if curve != OFF and rating_kva and rating_kva > plausible_kw:
        raise CurveError(
            f"its {rating_field} of {rating_kva:g} looks like VA, being over {plausible_kw:g}. "
            "If it is right, the register needs the customer's export_limit_kw"
        )
    if isinstance(curve, str):
        return
    peak, ends = peak_kvar(curve), (curve[0][1], curve[-1][1])
    unit = "var" if peak > 100 else "per cent"
    if rating_kva is None and peak > _MOST_WITHOUT_RATING_KVAR:
        raise CurveError(f"{peak:g} looks like {unit}: give kvar or, if it is, {rating_field} too")
    if rating_kva and peak > rating_kva:
        raise CurveError(
            f"{peak:g} is over the rating of {rating_kva:g} kVA, and may be in {unit}: give kvar"
        )
    if ends in _SHARES and rating_kva != 1:
        raise CurveError(
            f"{ends[0]:g} and {ends[1]:g} look like shares of the rating: give kvar, or a preset"
        )


def _from_preset(name: str, rating_kva: float, terminals: Terminals) -> Points:
    preset, scale = preset_for(name, rating_kva), terminals.nominal_v
    if preset.for_nominal_v:
        if abs(terminals.phase_v / preset.for_nominal_v - 1) > _SAME_SYSTEM:
            raise CurveError(
                f"{name} is for {preset.for_nominal_v:g} V phase to neutral, and this customer's "
                f"supply has {terminals.phase_v:.0f} V: give points"
            )
        scale = terminals.multiple
    shares = (preset.inject, 0, 0, -preset.absorb)
    kvar_by_volts = {
        round(float(voltage * scale), 3): round(share * rating_kva, 6)
        for voltage, share in zip(preset.voltages, shares, strict=True)
    }
    return tuple(kvar_by_volts.items())


def _check_volts(points: Points, terminals: Terminals) -> None:
    middle_v, nominal_v = median(volts for volts, _ in points), terminals.nominal_v
    if middle_v < 2:
        doubt = "look like per unit"
    elif abs(middle_v - 100) < min(abs(middle_v - nominal_v), 100 * _MOST_OFF_CENTRE):
        doubt = "look like per cent"
    elif abs(middle_v / nominal_v - 1) > _MOST_OFF_CENTRE:
        doubt = f"are around {middle_v:g} V"
    else:
        return
    where = "its terminals" if terminals.ports == 1 else f"its {terminals.ports} ports, on average"
    raise CurveError(
        f"the voltages {doubt}, and this customer has {nominal_v:.0f} V across {where}: "
        "give those volts"
    )
