"""An OpenDSS model as a `Circuit`, with what was skipped or assumed on the way."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import isfinite
from pathlib import Path

from opendssdirect import DSSException

from solver_core.errors import Fault, InputError
from solver_core.formats.result import Notice
from solver_core.readers.circuit import Circuit, Element
from solver_core.readers.folder import Folder
from solver_core.readers.limits import ReadLimits
from solver_core.readers.notices import some_of
from solver_core.readers.opendss.elements import copy_circuit
from solver_core.readers.opendss.files import ScriptFiles
from solver_core.readers.opendss.script import SOURCE, Definition, Script
from solver_core.readers.opendss.syntax import ScriptError

DEFAULT_RATING_A = 400.0
CONDUCTOR_CLASSES = ("wiredata.", "cndata.", "tsdata.", "linegeometry.")
ACTING_ON_SOLVE = ("regcontrol.", "capcontrol.", "swtcontrol.")
# An object that states none of these runs on OpenDSS's made-up figures.
ESSENTIALS: dict[str, dict[str, tuple[str, ...]]] = {
    "line": {
        "impedance": ("linecode", "geometry", "spacing", "r1", "rmatrix", "xmatrix", "switch"),
        "length": ("length", "switch", "r1", "rmatrix"),
    },
    "linecode": {"impedance": ("r1", "x1", "rmatrix", "xmatrix")},
    "transformer": {"kVA": ("kva", "kvas", "xfmrcode"), "kV": ("kv", "kvs", "xfmrcode")},
    "load": {"power": ("kw", "kva", "xfkva", "kwh", "daily", "yearly")},
    "vsource": {"voltage": ("basekv",)},
}
REMARKS = {
    "circuit_assumed": "The model has no New Circuit, so one was started for it, at {}.",
    "commands_skipped": "Skipped commands for display, export or time series: {}.",
    "objects_skipped": "Skipped load shapes or meters that can't be read, which envelopes don't "
    "need. Loads keep the kW that they state: {}.",
    "coordinates_skipped": "Skipped bus coordinates, which only serve for drawing: {}.",
    "paths_relocated": "Full paths from another computer were matched to files here: {}.",
    "encoding_assumed": "Read as Windows-1252, since it is not UTF-8: {}. If names with accents "
    "look wrong, save the file as UTF-8.",
    "unknown_targets": "These commands did nothing, because the model has no such object: {}.",
    "controls_unsettled": "The controls were still moving when Solve gave up, at {}. Taps and "
    "capacitors stay where they were then.",
    "defaults_used": "The model leaves out figures, and OpenDSS's defaults stand in for them: {}.",
    "phases_assumed": "These have more phases than their bus lists, and OpenDSS fills in the rest. "
    "Was phases=1 meant? {}.",
    "zero_sequence_assumed": "These give R1 but no R0, so OpenDSS's default is used, which "
    "misstates the voltage change of single-phase customers: {}.",
    "controls_never_solved": "The model has no Solve, so these never act, and taps and capacitors "
    "stay as written. End the model with Solve to have them set: {}.",
    "fault_in_service": "The model has short circuits in service, and they are kept: {}.",
    "neutral_earthing_ignored": "A load's Rneut has no effect on OpenDSS's power flow, and none "
    "here. Earth a neutral with a Reactor instead: {}.",
    "constant_power_assumed": "Loads that depend on voltage are taken as constant power: {}.",
}
LONG_REMARKS = ("objects_skipped", "paths_relocated", "coordinates_skipped")


def read_opendss(master: Path, folder: Folder, scratch: Path, limits: ReadLimits) -> Circuit:
    script = Script(ScriptFiles(folder, scratch, limits.size_mb, master.parent))
    label = folder.label(master)
    try:
        script.run(master)
        if SOURCE not in script.definitions:
            raise InputError(Fault(label, "defines no circuit. Is it the master file?"))
        defined_at = {name: made.where for name, made in script.definitions.items()}
        circuit = copy_circuit(script.engine, defined_at)
    except ScriptError as error:
        raise InputError(Fault(label, str(error))) from error
    except DSSException as error:
        raise InputError(script.fault(error, label)) from error
    in_use = {e.name for e in circuit.elements} | {s.element.name for s in circuit.sources}
    in_use |= {f"{device.kind}.{device.name}" for device in circuit.devices}
    in_use |= {f"linecode.{element.line_code}" for element in circuit.elements}
    for name, definition in script.definitions.items():
        for code, remark in _omissions(name, definition.stated) if name in in_use else ():
            script.remarks[code].append(remark)
    script.remarks["phases_assumed"] += _lines_with_unlisted_phases(circuit, script.definitions)
    if not script.was_solved:
        waiting = [name for name in script.definitions if name.startswith(ACTING_ON_SOLVE)]
        script.remarks["controls_never_solved"] += waiting
    notices = [
        Notice(code=code, message=text.format(some_of(remarks, 2 if code in LONG_REMARKS else 10)))
        for code, text in REMARKS.items()
        if (remarks := script.remarks.get(code))
    ]
    return replace(
        circuit,
        elements=_mark_default_ratings(circuit.elements, script.definitions),
        coordinates={bus: xy for bus, xy in script.coordinates.items() if isfinite(sum(xy))},
        warnings=[*notices, *circuit.warnings],
    )


def _omissions(name: str, stated: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    kind = name.partition(".")[0]
    for figure, properties in ESSENTIALS.get(kind, {}).items():
        if not any(key in stated for key in properties):
            yield "defaults_used", f"the {figure} of {name}"
    phases = stated.get("phases", stated.get("nphases", "3"))
    if kind in ("load", "generator", "pvsystem", "storage"):
        if phases.isdigit() and 0 < len(
            set(stated.get("bus1", "").split(".")[1:]) - {"0", "4"}
        ) < int(phases):
            yield "phases_assumed", name
        if kind == "load" and stated.get("model", "1") != "1":
            yield "constant_power_assumed", name
        if kind == "load" and not stated.get("rneut", "-").startswith("-"):
            yield "neutral_earthing_ignored", name
    if kind == "fault":
        yield "fault_in_service", name
    has_return = any(key in stated for key in ("r0", "rmatrix", "linecode", "switch"))
    if kind in ("line", "linecode") and "r1" in stated and phases != "1" and not has_return:
        yield "zero_sequence_assumed", name


def _lines_with_unlisted_phases(
    circuit: Circuit, definitions: Mapping[str, Definition]
) -> Iterator[str]:
    """A line code overrides `phases`, so `bus1=a.2` can come to mean nodes 2, 2 and 3."""
    for line in (element for element in circuit.elements if element.kind == "line"):
        listed = (definitions[line.name].stated.get(end, "").count(".") for end in ("bus1", "bus2"))
        if any(0 < count < min(len(line.ratings_a), 3) for count in listed):
            yield line.name


def _mark_default_ratings(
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
