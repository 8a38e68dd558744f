"""The words that label a meter's rows: its registers, and the quality of its values."""

import re
from typing import Literal

from app.tables.evidence import (
    DIRECTION_WORDS,
    Direction,
    direction_in,
    vocabulary,
    without_units,
    words,
)
from app.tables.sheets import Cell

Quality = Literal["measured", "estimated", "null", "zero"]

# Registers that share a direction between them, so that they add up.
SHARES = vocabulary(
    "day night peak off offpeak shoulder high low normal dag nacht dal piek hp hc pleines creuses "
    "ht nt t1 t2 t3 l1 l2 l3 a b c 1 2 3 inductive capacitive inductief capacitief"
)
CONTROLLED = vocabulary("controlled controlledload cl cl1 cl2")
QUALIFIERS = DIRECTION_WORDS | vocabulary(
    "net site power energy voltage active reactive interval per hh"
)
NOT_ELECTRICITY = vocabulary("gas gaz aardgas water therm therms m3 ccf mcf gal gallons mj gj")
RUNNING_TOTALS = vocabulary("cumulative cumul index meterstand zahlerstand odometer accumulated")

_NEM_SUFFIX = re.compile(r"([EBQK])([1-9])")
_QUALITIES: dict[Quality, frozenset[str]] = {
    "null": vocabulary("n null missing invalid ontbrekend absent manquant manquante nodata"),
    "estimated": vocabulary(
        "e s f na est estimate estimated substitute substituted interpolated calculated projected "
        "geschat schatting estime estimee reconstitue reconstituee geschatzt ersatzwert estimada "
        "estimado suspect questionable"
    ),
    "measured": vocabulary(
        "a r b c ok act actual measured metered read real valid validated unvalidated verified "
        "good final provisional raw gevalideerd uitgelezen gemeten voorlopig reel reelle brut "
        "mesure valide validee lu gemessen 0"
    ),
}
_NO_CONSUMPTION = ("geen verbruik", "no consumption", "pas de consommation", "aucune consommation")
_NO_DATA = ("geen gegevens", "geen data", "no data", "no read", "pas de donnees", "not available")
_YES, _NO = vocabulary("true yes y t 1 x"), vocabulary("false no n f 0")


def label_direction(label: Cell) -> tuple[Direction | None, bool]:
    """As `direction_in`, and also for the suffixes of NEM12, such as E1 and B1."""
    if suffix := _NEM_SUFFIX.fullmatch(str(label).partition(" ")[0]):
        return "import" if suffix[1] in "EQ" else "export", True
    return direction_in(label)


def is_bare_label(cell: Cell) -> bool:
    """Whether it names a register and nothing else, as `Import (kWh)` does and prose doesn't."""
    return QUALIFIERS.union(SHARES).issuperset(without_units(cell))


def is_running_total(text: Cell) -> bool:
    """ESB's are labelled `Active Import Register (kWh)`."""
    said = words(text)
    return not RUNNING_TOTALS.isdisjoint(said) or said[-3:] in (
        [direction, "register", "kwh"] for direction in ("import", "export")
    )


def is_controlled(label: Cell) -> bool:
    return str(label).partition(" ")[0] == "E2" or not CONTROLLED.isdisjoint(words(label))


def quality_of(cell: Cell, heading: Cell) -> Quality | None:
    """None if the word is not known. `zero` is for a value left empty because nothing flowed."""
    said = words(cell)
    text = " ".join(said)
    if not said:
        return "measured"
    if {"estimated", "estimate", "substituted"} & set(words(heading)) and text in _YES | _NO:
        return "estimated" if text in _YES else "measured"
    if text in _NO_CONSUMPTION:
        return "zero"
    if text in _NO_DATA:
        return "null"
    # NEM12's flags have their method after them, as in S14.
    said = [text[0]] if re.fullmatch(r"[a-z]\d\d", text) else said
    telling = {word for word in said if len(word) > 2 or len(said) == 1}
    return next((quality for quality, own in _QUALITIES.items() if telling & own), None)
