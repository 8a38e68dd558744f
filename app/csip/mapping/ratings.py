"""DERCapability and DERSettings as a declared capability.

A rating that is left out is unknown, not zero. Taking it for zero would leave the device's default
unreserved.
"""

from typing import NamedTuple

from envoy_schema.server.schema.sep2.der import (
    DERCapability,
    DERControlType,
    DERSettings,
    DERType,
    DOESupportedMode,
)

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW

_GENERATORS = (
    DERType.RECIPROCATING_ENGINE,
    DERType.FUEL_CELL,
    DERType.PHOTOVOLTAIC_SYSTEM,
    DERType.COMBINED_HEAT_POWER,
    DERType.OTHER_GENERATION_SYSTEM,
)
_CHARGERS = (DERType.ELECTRIC_VEHICLE, DERType.EVSE)
# With generation beside the storage, the rate of discharge is not the whole output.
_STORAGE_ALONE = (DERType.OTHER_STORAGE_SYSTEM, *_CHARGERS)
_LIMIT_BY_DIRECTION = {
    "export": DOESupportedMode.OP_MOD_EXPORT_LIMIT_W,
    "import": DOESupportedMode.OP_MOD_IMPORT_LIMIT_W,
}
_MULTIPLIERS = range(-9, 10)
_VALUES = range(-32_768, 65_536)  # an int16 for W and var, a uint16 for VA


class Rated(NamedTuple):
    figures: dict[str, float | None]  # of a `Capability`
    ignored_limits: list[str]  # the directions in which it has power, but follows no limit
    never_exports: bool  # it is a charger that shows no sign of discharging


def rated(ratings: DERCapability | None, settings: DERSettings | None) -> Rated:
    """A setting can lower a rating, but never raise it."""

    def least(*names: str) -> float | None:
        figures = [
            figure
            for prefix, document in (("rtg", ratings), ("set", settings))
            for name in names
            if (figure := _kilo(document, prefix + name)) is not None
        ]
        return min(figures, default=None)

    kind = ratings.type_ if ratings else None
    modes = _bits(ratings, "modesSupported") or 0
    discharges = least("MaxDischargeRateW") is not None or modes & DERControlType.DISCHARGE_MODE
    never_exports = kind in _CHARGERS and not discharges
    export_kw = least("MaxW", "MaxDischargeRateW") if kind in _STORAGE_ALONE else least("MaxW")
    import_kw = least("MaxChargeRateW")
    if import_kw is None and (kind not in _GENERATORS or modes & DERControlType.CHARGE_MODE):
        # setMaxW is about output, so it stands in only where there is no rating.
        import_kw = least("MaxChargeRateVA") or _kilo(ratings, "rtgMaxW") or least("MaxW")
    power_kw = {"export": 0.0 if never_exports else export_kw or 0.0, "import": import_kw or 0.0}
    stated = (_bits(ratings, "doeModesSupported"), _bits(settings, "doeModesEnabled"))
    ignored = [
        direction
        for direction, limit in _LIMIT_BY_DIRECTION.items()
        if power_kw[direction] and any(bits is not None and not bits & limit for bits in stated)
    ]
    power_kw |= dict.fromkeys(ignored, 0.0)
    inject_kvar, absorb_kvar = least("MaxVar"), least("MaxVarNeg")
    if ignored and not any(power_kw.values()):
        inject_kvar = absorb_kvar = 0.0
    figures = {
        "max_export_kw": power_kw["export"],
        "max_import_kw": power_kw["import"],
        "max_inject_kvar": inject_kvar or 0.0,
        "max_absorb_kvar": (inject_kvar or 0.0) if absorb_kvar is None else absorb_kvar,
        "rating_kva": least("MaxVA") or None,
    }
    return Rated(figures, ignored, never_exports)


def _bits(document: DERCapability | DERSettings | None, name: str) -> int | None:
    digits = None if document is None else getattr(document, name)
    try:
        return None if digits is None else int(digits, 16)
    except ValueError:
        raise InputError(InputProblem(name, "must be hexadecimal digits")) from None


def _kilo(document: DERCapability | DERSettings | None, name: str) -> float | None:
    """The size of a rating. Makers differ on the sign of those for charging and absorbing."""
    figure = None if document is None else getattr(document, name)
    if figure is None:
        return None
    if figure.multiplier not in _MULTIPLIERS or figure.value not in _VALUES:
        raise InputError(
            InputProblem(name, "must have a 16-bit value and a multiplier from -9 to 9")
        )
    if figure.value < 0 and not name.endswith(("VarNeg", "ChargeRateW")):
        raise InputError(InputProblem(name, "must not be negative"))
    kilo: float = round(abs(figure.value) * 10.0 ** (figure.multiplier - 3), 12)
    if kilo > MAX_POWER_KW:
        raise InputError(InputProblem(name, "is too large to be true: check the multiplier"))
    return kilo
