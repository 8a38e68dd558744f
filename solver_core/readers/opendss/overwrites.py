"""Figures that a script gives, and that OpenDSS then loses through the order they come in."""

from collections.abc import Iterator, Mapping

from solver_core.readers.opendss.impedances import IMPEDANCE_PROPERTIES
from solver_core.readers.opendss.objects import Definition

CODES = ("linecode", "xfmrcode")
OF_A_CABLE = ("r1", "x1", "r0", "x0", "rmatrix", "xmatrix", "normamps")
OF_WINDINGS = ("kv", "kvs", "kva", "kvas", "conn", "conns", "tap", "taps", "%r", "%rs", "%loadloss")
OVERWRITTEN_BY = {
    "linecode": OF_A_CABLE,
    "geometry": OF_A_CABLE,
    "wires": OF_A_CABLE,
    "windings": OF_WINDINGS,
    "xfmrcode": (*OF_WINDINGS, "xhl"),
    "like": (*OF_A_CABLE, *OF_WINDINGS, "xhl", "length", "linecode", "phases"),
}


def lost_figures(name: str, definitions: Mapping[str, Definition]) -> Iterator[str]:
    """Each as what was lost, and how."""
    made = definitions[name]
    turns = made.turns
    for later, turn in turns.items():
        for key in OVERWRITTEN_BY.get(later, ()):
            if turns.get(key, turn) < turn:
                yield f"{key} of {name} (put it after {later})"
    for kind in CODES:
        code_name = f"{kind}.{made.stated.get(kind, '').lower()}"
        if not (code := definitions.get(code_name)):
            continue
        copied_turn = max(turns.get(kind, 0), turns.get("like", 0))
        if code.changed_turn > copied_turn:
            yield f"the change to {code_name} (make it before the code is used)"
        if _loses_conversion(made, code, copied_turn):
            yield f"the units of {name} (give its length in those of {code_name})"


def _loses_conversion(line: Definition, code: Definition, copied_turn: int) -> bool:
    """A line's own impedance ends the conversion from its code's units, and `like` omits it."""
    units = {made.stated.get("units", "none") for made in (line, code)}
    if len(units - {"none"}) < 2:
        return False
    like, *converting = (line.turns.get(key, 0) for key in ("like", "units", "linecode"))
    own = max(line.turns.get(key, 0) for key in IMPEDANCE_PROPERTIES)
    return own > copied_turn or like > min(converting)
