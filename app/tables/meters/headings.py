"""Telling what each column of a meter table is, by its heading in any of a few languages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC
from typing import Literal

from app.schemas.tables import MeterOptions
from app.tables.evidence import direction_in, units_in, vocabulary, without_units, words
from app.tables.header import is_remark, same_heading
from app.tables.meters.labels import QUALIFIERS
from app.tables.meters.sites import Site, Sites
from app.tables.periods import END_WORDS, START_WORDS
from app.tables.sheets import Cell
from app.tables.time_ranges import CLOCK_ALONE
from app.tables.times import looks_like_time
from app.tables.zones import zone_in

TimeRole = Literal["date", "start", "end_date", "end", "zone", "period", "length"]
OwnerRole = Literal["customer", "meter", "serial"]
Role = TimeRole | OwnerRole | Literal["value", "unit", "label", "quality", "remark", "unknown"]
OWN_FIGURES = ("site_kw", "site_kvar", "voltage_v")

_DATE = vocabulary("date day datum jour dag fecha settlementdate")
_TIME = vocabulary(
    "time timestamp datetime hour heure horodate horodatage tijd tijdstip uur zeit uhrzeit "
    "zeitstempel hora ts tstp dt"
)
_AROUND_TIMES = vocabulary(
    "interval period periode reading read meter settlement trading half hh local of and at the de "
    "du et pas iso stamp utc gmt standard nem in"
)
_NOT_THE_PERIOD = vocabulary(
    "update updated created modified loaded load received extract extracted export exported "
    "billing bill use type mise last"
)
_NUMBERING = vocabulary("id ids number no nr num code identifier identifiant name ref reference")
_CUSTOMER = vocabulary("customer client klant site household home premise premises")
_METER = vocabulary(
    "nmi mprn mpan ean prm pdl icp cups esiid esi lclid malo metering connection point service "
    "account usage sp livraison de mesure supply"
)
_SERIAL = vocabulary("meter serial compteur zahler zaehler zahlernummer meternummer device msn")
_UNIT = vocabulary("unit units uom eenheid unite einheit unidad")
_QUALITY = vocabulary(
    "quality status validatiestatus validation flag estimated estimate substituted statut qualite "
    "nature kwaliteit qualitat"
)
_LABEL = vocabulary(
    "register registre channel type category direction flow suffix grandeur richting sens obis "
    "kanal tariff rate tou quantity commodity stream phase"
)
_VALUE = vocabulary(
    "value values valeur volume waarde wert valor energy energie power puissance vermogen "
    "leistung reading quantity amount net voltage tension spanning spannung"
)
# Numbers that stand beside readings, and are none.
_ASIDE = vocabulary(
    "cost costs price charge charges credit capacity max maximum min minimum temperature weather "
    "co2 emissions postcode zip factor pf current frequency omschrijving metertype etape "
    "vraisemblance complementaire ec tc feeder transformer acorn reason method"
)
_LENGTH = vocabulary("duration length pas resolution minutes duree")
_NUMBERED_PERIOD = re.compile(r"([^\d]*?)0*(\d{1,3})")
_FEWEST_NUMBERED = 23


@dataclass(frozen=True)
class Heading:
    """A `value` column has a `site` in a wide table, and a `period` where each row is a day."""

    text: Cell
    role: Role
    site: Site | None = None
    period: str | int | None = None  # a time of day, or its number from 1
    is_named: bool = False  # by the user, in ?column=

    @property
    def own_figure(self) -> str | None:
        """If it is one of the API's own names, however it is written."""
        letters = "".join(words(self.text))
        return next((name for name in OWN_FIGURES if name.replace("_", "") == letters), None)

    @property
    def evidence(self) -> str:
        """What it says of its values. A customer's name says nothing, even if it is `load`."""
        if self.site and (qualified := _qualified(self.text)):
            return qualified[1]
        return "" if self.site else str(self.text)


def read_headings(cells: Sequence[Cell], sites: Sites, options: MeterOptions) -> list[Heading]:
    named = [(role, text) for role, _, text in (each.partition(":") for each in options.column)]
    headings = []
    for cell in cells:
        role = next((role for role, text in named if same_heading(cell, text)), None)
        headings.append(
            Heading(cell, _as_role(role, cell) if role else role_of(cell), is_named=bool(role))
        )
    has_owners = any(each.role in ("customer", "meter", "serial") for each in headings)
    if not has_owners:
        headings = [_as_customers(each, sites) for each in headings]
    if not any(each.site for each in headings):
        headings = _with_periods(headings)
    if (
        headings[0].text == ""
        and any(each.site for each in headings)
        and not any(each.role in ("date", "start", "end") for each in headings)
    ):
        headings[0] = Heading("", "start")  # data frames write their index with no heading
    return headings


def recognise(headings: Sequence[Heading]) -> tuple[int, bool]:
    """How many are known, and whether they include a time and a value."""
    unknown = [each.text for each in headings if each.role == "unknown"]
    if any(looks_like_time(text) and not str(text).isdigit() for text in unknown):
        return 0, False  # a row of data, or of a preamble
    roles = [each.role for each in headings]
    has_time = bool({"date", "start", "end", "end_date", "period"}.intersection(roles))
    known = sum(each.role not in ("unknown", "remark") and each.text != "" for each in headings)
    return known, has_time and "value" in roles


def role_of(cell: Cell) -> Role:
    said = set(words(cell))
    if not said or len(said) > 12:
        return "unknown"
    if said in ({"time", "zone"}, {"timezone"}, {"tz"}, {"utc", "offset"}):
        return "zone"
    if role := _time_role(cell, said):
        return role
    core = said - _NUMBERING
    if said == {"id"} or (core and core <= _CUSTOMER and said != {"site", "name"}):
        return "remark" if "name" in said else "customer"
    if core and core <= _METER | _SERIAL and core not in ({"usage"}, {"service"}, {"de"}):
        return "serial" if core & _SERIAL and not core & _METER else "meter"
    if said & _UNIT and not said & _ASIDE and not units_in(cell):
        return "unit"
    if (
        is_remark(cell)
        or said & _ASIDE
        or said >= {"meter", "type"}
        or (said & _DATE and said & _NOT_THE_PERIOD)
    ):
        return "remark"
    if units := units_in(cell):
        return "value" if any(unit.figure != "other" for unit in units) else "remark"
    if said & _QUALITY:
        return "quality"
    if said & _LENGTH:
        return "length"
    if said <= _NUMBERING | {"period", "interval", "settlement", "trading"} and core:
        return "period"
    if said & _LABEL and said != {"quantity"} and not said & (_VALUE - _LABEL):
        return "label"
    if said == {"import", "export"}:
        return "label"
    return "value" if said & _VALUE or direction_in(cell)[0] else "unknown"


def _time_role(cell: Cell, said: set[str]) -> Role | None:
    is_end = bool(said & END_WORDS and not said & START_WORDS)
    has_date, has_time = said & _DATE, said & _TIME
    if (
        said & _NOT_THE_PERIOD
        or units_in(cell)
        or (direction_in(cell)[0] and not said & {"date", "time"})  # `Afname dag` is a register
        or said & _LENGTH - {"pas"}
    ):
        return None
    if not (has_date or has_time):
        rest = said - START_WORDS - END_WORDS - _AROUND_TIMES
        has_zone = zone_in(str(cell).upper(), UTC) or zone_in(str(cell), UTC)
        is_time = said & (START_WORDS | END_WORDS) and not said & {"read", "reading", "meter"}
        if not is_time or (rest and not has_zone):
            return None
    elif said & {"week", "weekday", "month", "year"}:
        return "remark"
    if has_date and not has_time:
        return "end_date" if is_end else "date"
    return "end" if is_end else "start"


def _as_role(named: str, cell: Cell) -> Role:
    """A date and a time of day can both be named as the start, or as the end."""
    if named in ("start", "end") and role_of(cell) in ("date", "end_date"):
        return "date" if named == "start" else "end_date"
    roles: dict[str, Role] = {"customer": "customer", "start": "start", "end": "end"}
    return roles.get(named, "value")


def _as_customers(heading: Heading, sites: Sites) -> Heading:
    if heading.role in ("date", "start", "end_date", "end") and not sites.matches(heading.text):
        return heading
    found = sites.matches(heading.text) if heading.text != "" else []
    if not found and (qualified := _qualified(heading.text)):
        found = sites.matches(qualified[0])
    return Heading(heading.text, "value", found[0]) if len(found) == 1 else heading


def _qualified(text: Cell) -> tuple[str, str] | None:
    """A name, and the words after it that tell its unit or direction: `ash export (kWh)`."""
    whole = str(text)[:200]
    for gap in re.finditer(r"[ _:]+[(\[]?|[(\[]", whole):
        name, rest = whole[: gap.start()], whole[gap.start() :]
        if name and words(rest) and QUALIFIERS.issuperset(without_units(rest)):
            return name, rest
    return None


def _with_periods(headings: list[Heading]) -> list[Heading]:
    """A row for each day has a column for each period, headed by its time or its number."""
    texts = [re.sub(r" ?[(\[].*", "", str(each.text)[:60]) for each in headings]
    periods: dict[int, str | int] = {at: t for at, t in enumerate(texts) if CLOCK_ALONE.match(t)}
    if len(periods) < 2:
        numbered = {at: m for at, t in enumerate(texts) if (m := _NUMBERED_PERIOD.fullmatch(t))}
        prefixes = [match[1] for match in numbered.values()]
        prefix = max(set(prefixes[:400]), key=prefixes.count, default="")
        numbers = {at: int(match[2]) for at, match in numbered.items() if match[1] == prefix}
        first = min(numbers.values(), default=0)
        is_run = first <= 1 and list(numbers.values()) == list(range(first, first + len(numbers)))
        if not is_run or len(numbers) < _FEWEST_NUMBERED:
            return headings
        periods = {at: number - first + 1 for at, number in numbers.items()}
    return [
        Heading(each.text, "value", period=periods[at]) if at in periods else each
        for at, each in enumerate(headings)
    ]
