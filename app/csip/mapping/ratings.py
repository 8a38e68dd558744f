"""DERCapability and DERSettings as a declared capability."""

from envoy_schema.server.schema.sep2.der import DERCapability, DERSettings, DERType

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW

# With generation beside the storage, the rate of discharge is not the whole output.
_STORAGE_ALONE = (DERType.OTHER_STORAGE_SYSTEM, DERType.ELECTRIC_VEHICLE, DERType.EVSE)
_MULTIPLIERS = range(-9, 10)
_VALUES = range(-32_768, 65_536)  # an int16 for W and var, a uint16 for VA


def capability_of(
    ratings: DERCapability | None, settings: DERSettings | None
) -> dict[str, float | None]:
    """The figures of a `Capability`. A setting can lower a rating, but never raise it."""

    def least(*names: str) -> float | None:
        figures = [
            figure
            for prefix, document in (("rtg", ratings), ("set", settings))
            for name in names
            if (figure := _kilo(document, prefix + name)) is not None
        ]
        return min(figures, default=None)

    is_storage = ratings is not None and ratings.type_ in _STORAGE_ALONE
    export_kw = least("MaxW", "MaxDischargeRateW") if is_storage else least("MaxW")
    absorb_kvar = least("MaxVarNeg")
    return {
        "max_export_kw": export_kw or 0.0,
        "max_import_kw": least("MaxChargeRateW") or 0.0,
        "max_inject_kvar": least("MaxVar") or 0.0,
        "max_absorb_kvar": (least("MaxVar") or 0.0) if absorb_kvar is None else absorb_kvar,
        "rating_kva": least("MaxVA") or None,
    }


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
