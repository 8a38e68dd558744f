"""An OpenDSS model as a `Circuit`, with what was skipped or assumed on the way."""

from dataclasses import replace
from math import isfinite
from pathlib import Path

from opendssdirect import DSSException

from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import some_of
from solver_core.readers.circuit import Circuit
from solver_core.readers.folder import Folder
from solver_core.readers.limits import ReadLimits
from solver_core.readers.opendss.doubts import find_doubts, mark_default_ratings
from solver_core.readers.opendss.elements import copy_circuit
from solver_core.readers.opendss.files import ScriptFiles
from solver_core.readers.opendss.impedances import refuse_lost_impedances
from solver_core.readers.opendss.objects import SOURCE
from solver_core.readers.opendss.script import Script
from solver_core.readers.opendss.syntax import ScriptError

REMARKS = {
    "circuit_assumed": "The model has no New Circuit, so one was started for it, at {}.",
    "commands_skipped": "Skipped commands for display, export or time series: {}.",
    "objects_skipped": "Skipped load shapes or meters that can't be read, which envelopes don't "
    "need. Loads keep the kW that they state: {}.",
    "coordinates_skipped": "Skipped bus coordinates, which only serve for drawing: {}.",
    "paths_relocated": "Full paths from another computer were matched to files here: {}.",
    "encoding_assumed": "Read as Windows-1252 where it is not UTF-8: {}. If names with accents "
    "look wrong, save the file as UTF-8.",
    "unknown_targets": "These commands did nothing, because the model has no such object: {}.",
    "controls_unsettled": "The controls were still moving when Solve gave up, at {}. Taps and "
    "capacitors stay where they were then.",
    "defaults_used": "The model leaves out figures, and OpenDSS's defaults stand in for them: {}.",
    "phases_assumed": "The number of phases of these doesn't fit the nodes that their bus lists, "
    "and OpenDSS adds or drops nodes to suit. Check phases: {}.",
    "figures_ignored": "The model gives these, but they have no effect on OpenDSS's power flow or "
    "on Leeway's limits: {}.",
    "zero_sequence_assumed": "These don't give both R0 and X0, so OpenDSS's default is used, which "
    "misstates the voltage change of single-phase customers: {}.",
    "controls_never_solved": "The model has no Solve, so these never act, and taps and capacitors "
    "stay as written. End the model with Solve to have them set: {}.",
    "switches_reclosed": "The model opens these, but a control closes them again, as it does in "
    "OpenDSS at each Reset or Set Mode. Open them afterwards if they should be open: {}.",
    "voltage_control_not_modelled": "These generators regulate their voltage in OpenDSS, and have "
    "a fixed reactive power here: {}.",
    "fault_in_service": "The model has short circuits in service, and they are kept: {}.",
    "neutral_earthing_ignored": "A load's Rneut has no effect on OpenDSS's power flow, and none "
    "here. Earth a neutral with a Reactor instead: {}.",
    "constant_power_assumed": "Loads that depend on voltage are taken as constant power: {}.",
}
LONG_REMARKS = ("objects_skipped", "paths_relocated", "coordinates_skipped")


def read_opendss(master: Path, folder: Folder, scratch: Path, limits: ReadLimits) -> Circuit:
    script = Script(ScriptFiles(folder, scratch, limits.size_mb, master.parent))
    objects, label = script.objects, folder.label(master)
    try:
        script.run(master)
        if SOURCE not in objects.definitions:
            raise InputError(InputProblem(label, "defines no circuit. Is it the master file?"))
        defined_at = {name: made.where for name, made in objects.definitions.items()}
        circuit = copy_circuit(objects.engine, defined_at)
        refuse_lost_impedances(circuit, objects)
    except ScriptError as error:
        raise InputError(InputProblem(label, str(error))) from error
    except DSSException as error:
        raise InputError(objects.problem(error, label)) from error
    for code, remark in find_doubts(circuit, script):
        script.remarks[code].append(remark)
    notices = [
        Notice(code=code, message=text.format(some_of(remarks, 2 if code in LONG_REMARKS else 10)))
        for code, text in REMARKS.items()
        if (remarks := script.remarks.get(code))
    ]
    return replace(
        circuit,
        elements=mark_default_ratings(circuit.elements, objects.definitions),
        coordinates={bus: xy for bus, xy in script.coordinates.items() if isfinite(sum(xy))},
        warnings=[*notices, *circuit.warnings],
    )
