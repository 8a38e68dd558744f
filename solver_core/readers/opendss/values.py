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
FLAGS = ("enabled", "switch", "kron", "reduce")
# OpenDSS goes by the first letter, so it takes "1" and "on" for no.
CLEAR_FLAG = re.compile(r"[ytnf].*|0|off", re.IGNORECASE)
BUS_PROPERTIES = ("bus", "bus1", "bus2", "buses")
# OpenDSS takes a node that is not a number for the next in line, so "end.b" is phase 1.
NAMED_NODE = re.compile(r"\.\d*[^\d.\s,\"')\]}]")
MATRIX_PROPERTIES = ("rmatrix", "xmatrix", "cmatrix")
COMMA_NUMBER = re.compile(r"-?\d+,\d+")


def checked(argument: Argument) -> Argument:
    name, value = argument.name, argument.value
    if name in UNIT_PROPERTIES:
        if (symbol := UNITS_IN_WORDS.get(value.lower(), value.lower())) not in UNITS:
            raise ScriptError(f"{argument} is not one of {', '.join(UNITS)}")
        return Argument(name, symbol)
    if argument.quoted and _has_decimal_commas(value):
        raise ScriptError(f"{str(argument)[:60]} has a decimal comma: use a point")
    if name in FLAGS and not CLEAR_FLAG.fullmatch(value):
        raise ScriptError(f"{argument} would count as no: write yes or no")
    if name in BUS_PROPERTIES and NAMED_NODE.search(value):
        raise ScriptError(f"in {argument}, only node numbers may follow a dot, as in bus.1.2.3")
    if name in MATRIX_PROPERTIES and _lacks_lower_triangle(value):
        raise ScriptError(f"{name} must give its lower triangle, as in [11 | 21 22 | 31 32 33]")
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


def _lacks_lower_triangle(matrix: str) -> bool:
    rows = [row.replace(",", " ").split() for row in matrix.split("|")]
    return any(0 < len(row) <= number for number, row in enumerate(rows))


def _has_decimal_commas(array: str) -> bool:
    """As in `[11 0,4]`: spaces already separate the numbers, and none has a point."""
    rows = [row.split() for row in array.split("|")]
    if "." in array or any(word.endswith(",") for row in rows for word in row):
        return False
    return any(len(row) > 1 and any(map(COMMA_NUMBER.fullmatch, row)) for row in rows)
