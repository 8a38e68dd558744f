"""Values that OpenDSS accepts without a word, and takes for something else."""

import re

from solver_core.readers.opendss.syntax import Argument, ScriptError

UNIT_PROPERTIES = ("units", "gmrunits", "radunits", "runits")
UNITS = ("mi", "kft", "km", "m", "ft", "in", "cm", "mm", "none")
# EPRI's OpenDSS understands these. This engine would take some of them for no unit at all.
UNITS_IN_WORDS = {
    **dict.fromkeys(("mile", "miles"), "mi"),
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("inch", "inches"), "in"),
}
NOT_NEGATIVE = ("length", "kv", "basekv", "r1", "r0")
# The engine crashes where it can't allocate for these.
LARGEST = {**dict.fromkeys(("phases", "nphases", "nconds", "windings"), 100), "npts": 10_000_000}
COMMA_NUMBER = re.compile(r"-?\d+,\d+")


def checked(argument: Argument) -> Argument:
    name, value = argument.name, argument.value
    if name in UNIT_PROPERTIES:
        if (symbol := UNITS_IN_WORDS.get(value.lower(), value.lower())) not in UNITS:
            raise ScriptError(f"{argument} is not one of {', '.join(UNITS)}")
        return Argument(name, symbol)
    if argument.quoted and _has_decimal_commas(value):
        raise ScriptError(f"{str(argument)[:60]} has a decimal comma: use a point")
    try:
        number = float(value)
    except ValueError:
        return argument
    if name == "pf" and not 0 < abs(number) <= 1:
        raise ScriptError(f"{argument} is no power factor: it must be within -1 and 1, and not 0")
    if number > LARGEST.get(name, number):
        raise ScriptError(f"{argument} is over the limit of {LARGEST[name]:,}")
    if name in NOT_NEGATIVE and number < 0:
        raise ScriptError(f"{argument} can't be negative")
    return argument


def _has_decimal_commas(array: str) -> bool:
    """As in `[11 0,4]`: spaces already separate the numbers, and none has a point."""
    rows = [row.split() for row in array.split("|")]
    if "." in array or any(word.endswith(",") for row in rows for word in row):
        return False
    return any(len(row) > 1 and any(map(COMMA_NUMBER.fullmatch, row)) for row in rows)
