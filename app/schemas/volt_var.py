"""Volt-var curves as users give them: points, or the name of a standard's default."""

import re
from itertools import pairwise
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, Discriminator, Field, Strict, Tag

from app.schemas.common import Answer, IntervalEnd, IntervalStart
from solver_core.formats.case import (
    MAX_CURVE_POINTS,
    MAX_POWER_KW,
    Positive,
    SignedAmount,
    falling_with_voltage,
)

OFF = "off"  # the inverter has no volt-var response


class Preset(NamedTuple):
    """A standard's default curve. docs/volt-var.md says what the figures rest on."""

    voltages: tuple[float, float, float, float]  # where the two slopes begin and end
    for_nominal_v: float | None  # the phase voltage that they are for, or None if in per unit
    inject: float  # the most, as a share of the rating
    absorb: float


_VDE_VOLTAGES = (213.9, 223.1, 236.9, 246.1)  # 0.93, 0.97, 1.03 and 1.07 of 230 V
PRESETS = {
    "as4777_australia_a": Preset((207, 220, 240, 258), 230, 0.44, 0.6),
    "as4777_australia_b": Preset((205, 220, 235, 255), 230, 0.3, 0.4),
    "as4777_australia_c": Preset((215, 230, 240, 255), 230, 0.44, 0.6),
    "as4777_new_zealand": Preset((207, 220, 235, 244), 230, 0.6, 0.6),
    "ieee1547_a": Preset((0.9, 1, 1, 1.1), None, 0.25, 0.25),
    "ieee1547_b": Preset((0.92, 0.98, 1.02, 1.08), None, 0.44, 0.44),
    "vde4105": Preset(_VDE_VOLTAGES, 230, 0.436, 0.436),  # a power factor of 0.90
}
_VDE_SMALL_KVA = 4.6
_VDE_SMALL = Preset(_VDE_VOLTAGES, 230, 0.312, 0.312)  # a power factor of 0.95


def preset_for(name: str, rating_kva: float) -> Preset:
    return _VDE_SMALL if name == "vde4105" and rating_kva <= _VDE_SMALL_KVA else PRESETS[name]


def _known_name(name: str) -> str:
    """Case, spaces and punctuation don't matter."""
    for known in (*PRESETS, OFF):
        if known.replace("_", "") == re.sub(r"[\W_]", "", name.lower()):
            return known
    raise ValueError(f"must be points of volts and kvar, or one of {', '.join((*PRESETS, OFF))}")


def _falling(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Standards' tables repeat a point where there is no dead band."""
    points = [points[0], *(ahead for here, ahead in pairwise(points) if ahead != here)]
    return falling_with_voltage(points)


_Name = Annotated[str, Field(examples=[*PRESETS, OFF]), AfterValidator(_known_name)]
_Points = Annotated[
    list[Annotated[tuple[Positive, SignedAmount], Strict(False)]],  # JSON has no tuples
    Field(min_length=1, max_length=MAX_CURVE_POINTS),
    AfterValidator(_falling),
]
VoltVar = Annotated[
    Annotated[_Name, Tag("name")] | Annotated[_Points, Tag("points")],
    Discriminator(lambda given: "name" if isinstance(given, str) else "points"),
]
Rating = Annotated[float, Field(gt=0, le=MAX_POWER_KW)]


class CurveInForce(Answer):
    """What designs take one customer's inverter to do in one interval."""

    id: str
    """The customer's id."""
    start: IntervalStart
    end: IntervalEnd
    points: list[tuple[float, float]] | None
    """`[volts, kvar]` across its terminals, injection positive. Null if it has no response."""
    trusted: bool
    """Whether designs count on the curve, and don't just allow for it."""
    basis: Literal["register", "declaration", "both"] | None
    """Where the curve comes from. With `both`, the two differ and the points allow for either. Null
    if neither gives one."""
    nominal_v: float | None
    """The nominal voltage across its terminals in the model. Null if that is not known."""
    ports: int
    """How many pairs of terminals it is connected across, such as 3 for three phases."""
