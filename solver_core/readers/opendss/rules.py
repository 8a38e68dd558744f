"""What Leeway does with each OpenDSS command, option and property. Anything unlisted is skipped."""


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
    "numallociterations longlinecorrection year %growth"
)
VOLTAGE_LIMITS = _words("normvminpu normvmaxpu vminnorm")

SHAPE_CLASSES = _words("loadshape tshape priceshape growthshape spectrum")
# A model reads the same without these, so a problem in one is only a warning.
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
