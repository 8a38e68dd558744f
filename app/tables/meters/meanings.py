"""The unit and the direction of a meter table's values, from all that speaks of them.

A row's own labels come first, then its column's heading, the title, the options and the caller's
defaults. Where two of the first four disagree, the table is refused. The exception is the heading
`site_kw`, which people gave to any column while no other was accepted.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from app.schemas.tables import MeterOptions
from app.tables.evidence import (
    KW,
    UNITS,
    Direction,
    Unit,
    direction_in,
    direction_in_title,
    sign_rule_in,
    units_in,
    without_units,
    words,
)
from app.tables.faults import CellError
from app.tables.meters.channels import POWER_FLOWS, Flow
from app.tables.meters.findings import Findings
from app.tables.meters.headings import Heading
from app.tables.meters.labels import (
    NOT_ELECTRICITY,
    SHARES,
    is_controlled,
    is_running_total,
    label_direction,
)
from app.tables.sheets import Cell, shown

NOT_PERIODS = "are running totals, and not the energy of each period: export the intervals"

_OWN_UNITS = {"site_kw": KW, "site_kvar": UNITS["kvar"], "voltage_v": UNITS["v"]}
_VOLTAGE = frozenset(("voltage", "tension", "spanning", "spannung"))
_IN_THE_HOME, _AT_THE_METER, _TOTAL, _NAMED = range(4)


@dataclass(frozen=True)
class Defaults:
    """What a table means where neither it nor the options say. Without them, it is refused."""

    unit: Literal["kw", "w", "kwh", "wh"] | None = None
    positive: Direction | None = None


@dataclass(frozen=True)
class Meaning:
    """Of one column, in the rows that have certain labels."""

    column: int
    flow: Flow
    name: str  # of its channel
    described: str = field(compare=False)
    unit: Unit | None
    positive: Direction | None
    rank: int = _IN_THE_HOME  # of several for one flow, the highest count
    is_share: bool = False  # of its flow, such as a tariff's or a phase's


class Meanings:
    def __init__(
        self, title: str, options: MeterOptions, defaults: Defaults, findings: Findings
    ) -> None:
        self._options, self._defaults, self._findings = options, defaults, findings
        self._title_units = {u for u in units_in(title, is_title=True) if u.figure != "other"}
        self._title_rule, self._title_subject = sign_rule_in(title), direction_in_title(title)
        self._title_has_totals = is_running_total(title)
        self.has_labelled_directions = self.has_directed_columns = self.has_one_value = False
        self.are_all_positive = False  # the values under `site_kw`

    def of(
        self,
        column: int,
        heading: Heading,
        more_units: Collection[Unit],
        labels: Sequence[Cell],
        unit_cells: Sequence[Cell],
    ) -> Meaning | None:
        """None for what is neither power nor voltage. Raises `CellError` at a contradiction."""
        evidence = "" if heading.period else heading.evidence
        texts = [text for text in (evidence, *labels, *unit_cells) if text != ""]
        said = {word for text in texts for word in words(text)}
        described = ", ".join(map(shown, texts)) or "the values"
        in_rows = {unit for text in (*labels, *unit_cells) for unit in units_in(text)}
        in_heading = units_in(heading.text if heading.period else evidence) | {*more_units}
        if not in_heading and said & _VOLTAGE and not in_rows & {UNITS["kv"]}:
            in_heading = {UNITS["v"]}
        is_strange = any(cell != "" and not units_in(cell) for cell in unit_cells)
        unit = None if is_strange else self._unit(heading, in_heading, in_rows)
        if is_strange or said & NOT_ELECTRICITY or (unit and unit.figure == "other"):
            self._findings.name("left_out", f"the values of {described}")
            return None
        if any(map(is_running_total, texts)) or (
            self._title_has_totals and unit and unit.is_energy
        ):
            raise CellError(f"the values of {described} {NOT_PERIODS}")
        known = [
            text
            for text in labels
            if label_direction(text)[0] or SHARES & {*words(text)} - {*"123abc"}
        ]
        name = " ".join(word for text in (evidence, *known) for word in without_units(text))
        meaning = Meaning(column, "voltage", name, described, unit, "export")
        if unit and unit.figure == "voltage_v":
            phase = " ".join(map(str, labels))
            return replace(meaning, name=f"{name} {phase}", is_share=True)
        positive, is_part, rank = self._direction(heading, evidence, labels)
        is_controlled_load = positive == "import" and any(map(is_controlled, texts))
        flow: Flow = positive if positive and is_part and "net" not in said else "net"
        if "reactive" in said or (unit and unit.figure == "site_kvar"):
            flow = "reactive"
        return replace(
            meaning,
            flow="controlled" if is_controlled_load and flow == "import" else flow,
            positive=positive,
            rank=_NAMED
            if heading.is_named or heading.own_figure
            else max(rank, _TOTAL * ("total" in said)),
            is_share=heading.is_named or bool(SHARES & {*words(evidence)}) or is_controlled_load,
        )

    def _unit(self, heading: Heading, in_heading: set[Unit], in_rows: set[Unit]) -> Unit | None:
        own = _OWN_UNITS.get(heading.own_figure or "")
        in_heading = in_heading - {own}
        figures = {unit.figure for unit in in_heading | {own} if unit}
        if figures and not self.has_one_value:
            in_rows = {unit for unit in in_rows if unit.figure in figures}
        if len(exact := in_rows | in_heading) > 1:
            both = " and ".join(sorted(unit.name for unit in exact))
            raise CellError(f"the values under {shown(heading.text)} are said to be in both {both}")
        unit = next(iter(exact), None)
        if (unit or own or KW).figure != "site_kw":
            return unit or own
        stated = UNITS.get(self._options.unit or "")
        titled = {each for each in self._title_units if each.figure == "site_kw"}
        if stated:
            allowed = exact | (set() if in_rows else titled) | ({own} if own and titled else set())
            if allowed and stated not in allowed:
                names = " or ".join(sorted(each.name for each in allowed if each))
                raise CellError(f"?unit= is {stated.name}, but the file says {names}")
            return stated
        if in_rows or (unit or own) in titled or not (titled or self._title_units):
            return unit or own or UNITS.get(self._defaults.unit or "")
        if not titled:
            return unit or own or (min(self._title_units, key=str) if self.has_one_value else None)
        if unit or len(titled) > 1:
            names = " and ".join(sorted(each.name for each in titled | exact))
            raise CellError(f"the file speaks of both {names}: say which is meant in ?unit=")
        (unit,) = titled
        if own:
            self._findings.name("read_as", f"the title's word that the values are in {unit.name}")
        return unit

    def _direction(
        self, heading: Heading, evidence: str, labels: Iterable[Cell]
    ) -> tuple[Direction | None, bool, int]:
        """What is positive, whether the values are of that direction alone, and their rank."""
        stated = self._options.positive
        said = [each for each in map(label_direction, labels) if each[0]]
        by_label, label_is_exact = max(said, key=lambda each: each[1], default=(None, False))
        by_heading, heading_is_exact = direction_in(evidence)
        heading_leads = self.has_directed_columns or heading_is_exact > label_is_exact
        if by_label and not (by_heading and heading_leads):
            return by_label, True, int(label_is_exact)
        if by_heading:
            is_alone = self.has_one_value and not self.has_labelled_directions
            if stated and stated != by_heading and is_alone:
                raise CellError(f"?positive= is {stated}, but the heading is {shown(heading.text)}")
            return by_heading, not sign_rule_in(evidence), int(heading_is_exact)
        if self.has_labelled_directions:
            return stated, True, _AT_THE_METER
        if rule := self._title_rule:
            if stated and stated != rule:
                raise CellError(f"?positive= is {stated}, but the title says {rule} is positive")
            if heading.own_figure == "site_kw" and rule == "import":
                self._findings.name("read_as", "the title's word that import is positive")
            return rule, False, _IN_THE_HOME
        if stated:
            return stated, stated == self._title_subject, _IN_THE_HOME
        if not heading.own_figure:
            return self._title_subject or self._defaults.positive, bool(self._title_subject), 0
        if self._title_subject == "import" and self.are_all_positive:
            raise CellError(
                f"the title speaks of consumption, but under {shown(heading.text)} export is "
                "positive: say which is, with ?positive=import or ?positive=export"
            )
        return "export", False, _IN_THE_HOME


def chosen(meanings: Collection[Meaning], layout: str, findings: Findings) -> set[Meaning]:
    """Those of a site that count. A file may give its power twice, or also what the home made."""
    wanted = [each for each in meanings if each.flow not in POWER_FLOWS]
    powers = [each for each in meanings if each.flow in POWER_FLOWS]
    powers = [each for each in powers if each.rank == _NAMED] or powers
    labelled = {each.column for each in powers if each.positive}
    for each in powers:
        if each.column in labelled and not each.positive:  # its label is not understood
            raise CellError(_unsaid(each, layout))
    parts = [each for each in powers if each.flow != "net"]
    flows = {each.flow for each in parts}
    nets = [m for m in powers if m.flow == "net" and (m.positive or "import" not in flows)]
    has_both = {"import", "export"} <= flows
    are_named = any(each.rank == _NAMED for each in powers)
    if nets and parts and "import" not in flows and not are_named:
        raise _doubled(nets[0], parts[0])
    wanted += powers if are_named else parts if has_both or not nets else nets
    by_flow: defaultdict[tuple[Flow, Direction | None], list[Meaning]] = defaultdict(list)
    for each in wanted:
        by_flow[each.flow, each.positive].append(each)
    kept: set[Meaning] = set()
    for (flow, _), own in by_flow.items():
        best = max(each.rank for each in own)
        own = [each for each in own if each.rank == best]
        own = [each for each in own if each.unit] or own
        energies = {each.column for each in own if each.unit and each.unit.is_energy}
        own = [each for each in own if each.column in energies or not energies]
        if len({each.column for each in own}) > 1 and not all(each.is_share for each in own):
            if flow not in POWER_FLOWS:
                continue
            raise _doubled(own[0], own[-1])
        kept.update(own)
    positives = {each.positive for each in kept if each.flow in POWER_FLOWS}
    for each in sorted(kept, key=str):
        if each.flow == "reactive" and not (each.unit and (each.positive or len(positives) == 1)):
            kept.remove(each)
        elif each.flow != "reactive" and not (each.unit and each.positive):
            raise CellError(_unsaid(each, layout))
    for each in meanings:
        if each not in kept:
            findings.name("left_out", f"the values of {each.described}")
    return kept


def _doubled(one: Meaning, other: Meaning) -> CellError:
    return CellError(
        f"{one.described} and {other.described} may be the same power: name the column to read, "
        "or each of those that add up, in ?column=value:HEADING"
    )


def _unsaid(meaning: Meaning, layout: str) -> str:
    lacking = {"unit": "?unit=kw, w, kwh or wh"} if not meaning.unit else {}
    lacking |= {"direction": "?positive=import or export"} if not meaning.positive else {}
    return (
        f"the table has {layout}, but nothing in it gives the {' or the '.join(lacking)} of "
        f"{meaning.described}. Say so with {', and '.join(lacking.values())}"
    )
