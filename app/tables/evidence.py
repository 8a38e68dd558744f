"""What a heading, a title or a label says of units and of the direction of power."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from app.tables.sheets import Cell

Direction = Literal["import", "export"]

TITLE_CELLS_APART = " | "
_LONGEST = 2000


@dataclass(frozen=True)
class Unit:
    name: str
    figure: str  # what it measures: site_kw, site_kvar, voltage_v or other
    scale: float = 1.0  # to kW, kvar or V, or to kWh or kvarh
    is_energy: bool = False


UNITS = {
    f"{prefix}{base}{hours}".lower(): Unit(f"{prefix}{base}{hours}", figure, scale, bool(hours))
    for base, figure in (("W", "site_kw"), ("var", "site_kvar"), ("VA", "other"))
    for prefix, scale in (("", 1e-3), ("k", 1.0), ("M", 1e3))
    for hours in ("", "h")
} | {"v": Unit("V", "voltage_v"), "kv": Unit("kV", "voltage_v", 1e3)}
KW = UNITS["kw"]

_UNIT = re.compile(
    r"(?:(?<![a-z])(?P<prefix>kilo[ -]?|mega[ -]?|k[ _]?|m)?|(?P<glued>k)(?=wh|varh|w$))"
    r"(?P<base>watts?|w|var|va|volts?|v)"
    r"(?P<hours>[ .*\u00b7\u22c5-]?(?:h|hrs?|hours?|heures?|uur|stunden?))?(?![a-z])(?P<rate>/h\b)?"
)
_AFTER_AN_AMOUNT = re.compile(r"(?:\d ?|/ ?|per )$")
_INTRODUCES_A_UNIT = re.compile(r"(?:^|[(\[|:=]|\b(?:in|en|units?|unite))[ _]*$")
_ENDS_A_UNIT = re.compile(r" *(?:$|[)\]|,;]|per\b)")


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# What crosses the meter, which is more exact than the words for what a home uses and makes.
_AT_THE_METER: dict[Direction, frozenset[str]] = {
    "import": vocabulary(
        "import imports imported offtake afname levering prelevement soutirage soutiree bezug "
        "netzbezug prelievo delivered forward fromgrid inductive inductief pri"
    ),
    "export": vocabulary(
        "export exports exported injection injectie injectee teruglevering einspeisung immissione "
        "received returned reverse togrid feedin surplus excedente capacitive capacitief prc"
    ),
}
_IN_THE_HOME: dict[Direction, frozenset[str]] = {
    "import": vocabulary(
        "consumption consumed usage load loads demand consommation consommee conso cons verbruik "
        "verbrauch consumo gc controlled cl general generalusage controlledload"
    ),
    "export": vocabulary(
        "generation generated production produced prod productie erzeugung solar pv gg"
    ),
}
DIRECTION_WORDS = frozenset[str]().union(*_AT_THE_METER.values(), *_IN_THE_HOME.values())
_PHRASES = re.compile(r"\b(?:(from|to) (?:the )?(grid)|(feed) (in))\b")
# Registers as IEC 62056 numbers them (1.8.0, 2.29.0), and as it names them (A+, -P).
_OBIS = re.compile(r"(?<![\d.])([1-4])[.:](?:[5-9]|29)[.:]\d(?![\d.])")
_SIGNED_REGISTER = re.compile(r"(?<![\w+-])(?:[APRQ]([-+])|([-+])[APRQ])(?![\w+-])")
_SIGN = r"(?:is |are |as |values? )*(positive|negative)"
_SIGN_RULES = (
    re.compile(rf"\b(?P<word>\w+) {_SIGN}\b"),
    re.compile(r"\b(positive|negative) (?:values? |numbers? |is |are |means? |for )*(?P<word>\w+)"),
)
# In a title, these are as likely to be about the file, the panels or a letter.
_IDLE_IN_TITLES = vocabulary(
    "export exports exported import imports imported generated produced received returned "
    "delivered forward reverse solar pv prod cl gc gg pri prc general"
)
_ENERGY_WORDS = vocabulary("energy power kw kwh wh w active grid")


def plain(text: Cell) -> str:
    """In lower case, without accents, and with `EndTime` as two words."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", str(text)[:_LONGEST])
    letters = unicodedata.normalize("NFKD", spaced.lower())
    return "".join(each for each in letters if not unicodedata.combining(each))


def words(text: Cell) -> list[str]:
    return re.findall(r"[^\W_]+", plain(text))


def units_in(text: Cell, *, is_title: bool = False) -> set[Unit]:
    """Prices aside. In a title, so are amounts (`5 kW of solar`) and initials (`W Street`)."""
    found, lowered = set(), plain(text)
    for match in _UNIT.finditer(lowered):
        before = lowered[max(match.start() - 12, 0) : match.start()]
        prefix = (match["prefix"] or match["glued"] or "")[:1]
        base = {"wat": "w", "vol": "v"}.get(match["base"][:3], match["base"])
        is_short = match[0] in ("w", "v", "va", "var")
        if before.endswith(("/", "per ")) or (is_title and _AFTER_AN_AMOUNT.search(before)):
            continue
        if is_short and not _ENDS_A_UNIT.match(lowered, match.end()):
            continue
        if is_short and is_title and not _INTRODUCES_A_UNIT.search(before):
            continue
        if unit := UNITS.get(prefix + base + "h" * bool(match["hours"] and not match["rate"])):
            found.add(unit)
    return found


def without_units(text: Cell) -> list[str]:
    return re.findall(r"[^\W_]+", _UNIT.sub(" ", plain(text)))


def direction_in(text: Cell) -> tuple[Direction | None, bool]:
    """The direction of a heading's or a label's positive values, and whether it is at the meter."""
    if stated := sign_rule_in(text):
        return stated, False
    if register := _OBIS.search(str(text)):
        return "import" if register[1] in "13" else "export", True
    if register := _SIGNED_REGISTER.search(str(text)):
        return "import" if "+" in register.groups() else "export", True
    said = set(_joined_words(text))
    for known in (_AT_THE_METER, _IN_THE_HOME):
        if found := [direction for direction, own in known.items() if said & own]:
            return found[0] if len(found) == 1 else None, known is _AT_THE_METER
    return None, False


def sign_rule_in(text: Cell) -> Direction | None:
    """From words such as `import positive` or `negative values are export`."""
    clauses = (" ".join(_joined_words(each)) for each in re.split(r"[,;|]|\. ", plain(text)))
    for clause in clauses:
        for match in (found for rule in _SIGN_RULES for found in rule.finditer(clause)):
            if direction := _direction_of(match["word"]):
                return direction if "positive" in match.groups() else opposite(direction)
    return None


def direction_in_title(title: str) -> Direction | None:
    """What a title says its values are of. `Data export` says nothing, nor do both directions."""
    found = set()
    for said in map(_joined_words, title.split(TITLE_CELLS_APART)):
        for at, word in enumerate(said):
            is_of_energy = _ENERGY_WORDS.intersection(said[max(at - 1, 0) : at + 2])
            if word not in _IDLE_IN_TITLES or (is_of_energy and word.startswith(("ex", "im"))):
                found.add(_direction_of(word))
    found.discard(None)
    return found.pop() if len(found) == 1 else None


def opposite(direction: Direction) -> Direction:
    return "export" if direction == "import" else "import"


def _direction_of(word: str) -> Direction | None:
    pairs = (*_AT_THE_METER.items(), *_IN_THE_HOME.items())
    return next((direction for direction, own in pairs if word in own), None)


def _joined_words(text: Cell) -> list[str]:
    spaced = " ".join(words(text))
    return _PHRASES.sub(lambda match: "".join(filter(None, match.groups())), spaced).split()
