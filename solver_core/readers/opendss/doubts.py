"""What a script leaves to OpenDSS's defaults, or states in a way that may not be meant."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from solver_core.readers.circuit import LOW_VOLTAGE_V, Circuit, Element
from solver_core.readers.opendss.elements import DEVICES
from solver_core.readers.opendss.ignored import ignored_figures
from solver_core.readers.opendss.objects import Definition, Objects
from solver_core.readers.opendss.overwrites import CODES, lost_figures
from solver_core.readers.opendss.script import Script

DEFAULT_RATING_A = 400.0
CONDUCTOR_CLASSES = ("wiredata.", "cndata.", "tsdata.", "linegeometry.")
ACTING_ON_SOLVE = ("regcontrol.", "capcontrol.", "swtcontrol.")
REGULATING_MODEL = "3"
FROM_ELSEWHERE = ("linecode", "geometry", "spacing", "switch")
OF_A_TRANSFORMER = {
    "kVA": ("kva", "kvas", "xfmrcode"),
    "kV": ("kv", "kvs", "xfmrcode"),
    "resistance": ("%r", "%rs", "%loadloss", "xfmrcode"),
    "reactance": ("xhl", "x12", "xscarray", "xfmrcode"),
}
SOURCE_ZERO_SEQUENCE = ("mvasc1", "isc1", "r0", "x0", "z0", "puz0")
# An object that states none of these runs on OpenDSS's made-up figures.
ESSENTIALS: dict[str, dict[str, tuple[str, ...]]] = {
    "line": {
        "resistance": ("r1", "rmatrix", *FROM_ELSEWHERE),
        "reactance": ("x1", "xmatrix", *FROM_ELSEWHERE),
        "length": ("length", "switch", "r1", "rmatrix"),
    },
    "linecode": {"resistance": ("r1", "rmatrix"), "reactance": ("x1", "xmatrix")},
    "transformer": OF_A_TRANSFORMER,
    "xfmrcode": OF_A_TRANSFORMER,
    "load": {"power": ("kw", "kva", "xfkva", "kwh", "daily", "yearly")},
    "vsource": {
        "voltage": ("basekv",),
        "impedance": ("mvasc3", "isc3", "r1", "x1", "z1", "puz1"),
    },
}

Doubt = tuple[str, str]  # a warning's code, and what it is about


def find_doubts(circuit: Circuit, script: Script) -> Iterator[Doubt]:
    definitions = script.objects.definitions
    in_use = {e.name for e in circuit.elements} | {s.element.name for s in circuit.sources}
    in_use |= {f"{device.kind}.{device.name}" for device in circuit.devices}
    in_use |= {code for e in circuit.elements for code in _codes(definitions[e.name].stated)}
    for name, definition in definitions.items():
        if name in in_use:
            yield from _omissions(name, definition.stated)
            yield from (("figures_ignored", lost) for lost in lost_figures(name, definitions))
            if name.partition(".")[0] in DEVICES:
                yield from _device_doubts(name, definition.stated)
        if name.startswith(ACTING_ON_SOLVE) and not script.was_solved:
            yield "controls_never_solved", name
    yield from (("figures_ignored", text) for text in ignored_figures(circuit, script.objects))
    for source in circuit.sources:
        if _lacks_earth_return(source.element, definitions[source.element.name].stated):
            yield "zero_sequence_assumed", source.element.name
    for element in circuit.elements:
        if _has_other_frequency(element, script.objects):
            yield "defaults_used", f"the base frequency of {element.name}"
        if element.kind == "fault":
            yield "fault_in_service", element.name
        if element.kind != "line":
            continue
        if _has_unlisted_phases(element, definitions[element.name].stated):
            yield "phases_assumed", element.name
        if element.name in script.opened and 2 * len(element.joins) == len(element.nodes):
            yield "switches_reclosed", element.name


def mark_default_ratings(
    elements: list[Element], definitions: Mapping[str, Definition]
) -> list[Element]:
    """400 A is OpenDSS's default, so it counts as a rating only where the model says 400."""
    stating = {
        name
        for name, definition in definitions.items()
        if re.fullmatch(r"400(\.0*)?", definition.stated.get("normamps", ""))
    }
    by_conductor = any(name.startswith(CONDUCTOR_CLASSES) for name in stating)

    def is_default(line: Element) -> bool:
        inherited = f"linecode.{line.line_code}" in stating if line.line_code else by_conductor
        return line.ratings_a[0] == DEFAULT_RATING_A and not (line.name in stating or inherited)

    return [
        replace(e, rating_is_assumed=True) if e.kind == "line" and is_default(e) else e
        for e in elements
    ]


def _phases(stated: Mapping[str, str]) -> str:
    return stated.get("phases", stated.get("nphases", "3"))


def _codes(stated: Mapping[str, str]) -> list[str]:
    return [f"{kind}.{stated[kind].lower()}" for kind in CODES if kind in stated]


def _lacks_earth_return(source: Element, stated: Mapping[str, str]) -> bool:
    """A source at a higher voltage is behind a transformer, which has its own zero sequence."""
    feeds_customers = source.windings[0].rated_v < LOW_VOLTAGE_V and len(source.windings) > 1
    return feeds_customers and not any(key in stated for key in SOURCE_ZERO_SEQUENCE)


def _has_other_frequency(element: Element, objects: Objects) -> bool:
    """`Set Frequency=50` alone takes reactances as given at 60 Hz, and shrinks them."""
    engine = objects.engine
    engine.Circuit.SetActiveElement(element.name)
    if float(engine.Properties.Value("basefreq")) == engine.Solution.Frequency():
        return False
    names = element.name, f"linecode.{element.line_code}"
    known = (objects.definitions[name] for name in names if name in objects.definitions)
    return not any("basefreq" in made.stated for made in known)


def _omissions(name: str, stated: Mapping[str, str]) -> Iterator[Doubt]:
    kind = name.partition(".")[0]
    for figure, properties in ESSENTIALS.get(kind, {}).items():
        if not any(key in stated for key in properties):
            yield "defaults_used", f"the {figure} of {name}"
    has_third = stated.get("windings") == "3" and not stated.keys() & {"xscarray", "xfmrcode"}
    if has_third and not all(stated.keys() & names for names in ({"xht", "x13"}, {"xlt", "x23"})):
        yield "defaults_used", f"the reactances to the third winding of {name}"
    if kind == "line" and stated.keys() & {"geometry", "spacing"} and "units" not in stated:
        yield "defaults_used", f"the unit of length of {name}"
    has_return = stated.keys() >= {"r0", "x0"} or stated.keys() & {"rmatrix", *FROM_ELSEWHERE}
    is_complete = has_return or _phases(stated) == "1"
    if kind in ("line", "linecode") and "r1" in stated and not is_complete:
        yield "zero_sequence_assumed", name


def _device_doubts(name: str, stated: Mapping[str, str]) -> Iterator[Doubt]:
    kind, phases, model = name.partition(".")[0], _phases(stated), stated.get("model", "1")
    listed = len(set(stated.get("bus1", "").split(".")[1:]) - {"", "0", "4"})
    # One more than its phases is the way back, as in a load between two phases.
    if listed and phases.isdigit() and not 0 <= listed - int(phases) <= 1:
        yield "phases_assumed", name
    if kind == "generator" and model == REGULATING_MODEL:
        yield "voltage_control_not_modelled", name
    if kind == "load" and model != "1":
        yield "constant_power_assumed", name
    if kind == "load" and not stated.get("rneut", "-").startswith("-"):
        yield "neutral_earthing_ignored", name


def _has_unlisted_phases(line: Element, stated: Mapping[str, str]) -> bool:
    """A line code overrides `phases`, so `bus1=a.2` can come to mean nodes 2, 2 and 3."""
    listed = (stated.get(end, "").count(".") for end in ("bus1", "bus2"))
    return any(0 < count < min(len(line.ratings_a), 3) for count in listed)
