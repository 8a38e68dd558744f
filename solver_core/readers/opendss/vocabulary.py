"""What Leeway does with each OpenDSS command, option and property. Anything unlisted is skipped."""

from dataclasses import dataclass
from functools import cache
from typing import Any

Engine = Any  # an opendssdirect context, which is typed too loosely to be of use


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These change the circuit and touch no file.
PLAIN_COMMANDS = _words(
    "open close calcvoltagebases setkvbase makebuslist reprocessbuses allocateloads reconductor "
    "setloadandgenkv remove _initsnap _solvenocontrol _samplecontrols _docontrolactions"
)
_REWRITES = "rewrites the circuit. Run it in OpenDSS, use Save Circuit, and give Leeway the result"
REFUSED_COMMANDS = {
    "doscmd": "would run a program, which a model may not do. Remove the line",
    **dict.fromkeys(_words("makeposseq reduce rephase obfuscate estimate"), _REWRITES),
    **dict.fromkeys(_words("newactor clone"), "makes a second circuit, and Leeway reads one"),
}
CIRCUIT_OPTIONS = _words(
    "frequency basefrequency voltagebases loadmult genmult tolerance maxiterations miniterations "
    "maxcontroliter controlmode algorithm earthmodel allocationfactors cfactors loadmodel "
    "numallociterations longlinecorrection"
)

SHAPE_CLASSES = _words("loadshape tshape priceshape growthshape spectrum")
# A model reads the same without these, so a fault in one is only a warning.
OPTIONAL_CLASSES = SHAPE_CLASSES | _words("energymeter sensor")
REDEFINABLE_CLASSES = OPTIONAL_CLASSES | _words(
    "linecode xycurve tcc_curve wiredata cndata tsdata linespacing linegeometry xfmrcode dynamicexp"
)
SHAPE_PROPERTIES = {
    **dict.fromkeys(_words("yearly daily duty cvrcurve"), "loadshape"),
    **dict.fromkeys(_words("tyearly tdaily tduty"), "tshape"),
    "growth": "growthshape",
    "spectrum": "spectrum",
}
BUILT_IN_OBJECTS = _words(
    "loadshape.default growthshape.default spectrum.default spectrum.defaultload "
    "spectrum.defaultgen spectrum.defaultvsource spectrum.linear spectrum.pwm6 spectrum.dc6"
)
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
IGNORED_PROPERTIES = _words("debugtrace memorymapping userdata shaftdata dynadata")


def new_engine() -> Engine:
    """An engine of its own, since the default one is shared by the whole process."""
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine.Basic.AllowEditor(False)
    engine.Basic.AllowDOScmd(False)
    engine.Basic.AllowForms(False)
    return engine


@dataclass(frozen=True)
class Vocabulary:
    """The engine's names, in lower case and in its own order, which settles abbreviations."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    properties: dict[str, tuple[str, ...]]  # by class


@cache
def vocabulary() -> Vocabulary:
    from opendssdirect import DSSException

    engine = new_engine()
    engine.Text.Command("new circuit.names")
    properties = {}
    for kind in engine.Basic.Classes():
        try:
            engine.Text.Command(f"new {kind}.names")
        except DSSException:
            # A control objects to having nothing to control, but it exists by then.
            engine.Basic.SetActiveClass(kind)
            engine.ActiveClass.Name("names")
        properties[kind.lower()] = tuple(name.lower() for name in engine.Element.AllPropertyNames())
    executive = engine.Executive
    return Vocabulary(
        commands=tuple(executive.Command(i + 1).lower() for i in range(executive.NumCommands())),
        options=tuple(executive.Option(i + 1).lower() for i in range(executive.NumOptions())),
        properties=properties,
    )
