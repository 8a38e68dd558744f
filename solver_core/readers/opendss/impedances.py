"""Line impedances that a script gives, and that OpenDSS drops or pads without a word."""

import re
from collections.abc import Iterator, Mapping
from math import isclose

from solver_core.errors import InputError, InputProblem
from solver_core.notices import PROBLEMS_SHOWN
from solver_core.readers.circuit import Circuit
from solver_core.readers.opendss.objects import Objects

DEFAULT_R1, DEFAULT_R0 = 0.058, 0.1784
# What a conductor's own resistance then is, on one phase and on several.
DEFAULT_SELF_R = (DEFAULT_R1, (2 * DEFAULT_R1 + DEFAULT_R0) / 3)
MATRICES = ("rmatrix", "xmatrix")
IMPEDANCE_PROPERTIES = ("r1", "x1", "r0", "x0", "c1", "c0", "b1", "b0", *MATRICES, "cmatrix")
FIGURE = re.compile(r"\d*\.?\d+(?:[eE][-+]?\d+)?")


def refuse_lost_impedances(circuit: Circuit, objects: Objects) -> None:
    lines = [element for element in circuit.elements if element.kind == "line"]
    codes = dict.fromkeys(f"linecode.{line.line_code}" for line in lines if line.line_code)
    problems = [
        InputProblem(objects.definitions[name].where, f"{name} {problem}")
        for name in (*codes, *(line.name for line in lines))
        for problem in _problems(name, objects)
    ]
    if problems:
        raise InputError(*problems[:PROBLEMS_SHOWN])


def _problems(name: str, objects: Objects) -> Iterator[str]:
    stated = objects.definitions[name].stated
    if not any(key in stated for key in IMPEDANCE_PROPERTIES):
        return
    kind, _, own_name = name.partition(".")
    held = objects.engine.Lines if kind == "line" else objects.engine.LineCodes
    held.Name(own_name)
    self_r = (held.RMatrix() if kind == "line" else held.Rmatrix())[0]
    code = objects.definitions.get(f"linecode.{stated.get('linecode', '').lower()}")
    if _is_default(self_r) and _gives_resistance({**(code.stated if code else {}), **stated}):
        yield (
            "has lost its impedance to OpenDSS's default. Put the number of phases first, and "
            "give either matrices or sequence values: c1 after rmatrix discards the matrix, as "
            "cmatrix does r1"
        )
    elif not any(key in stated for key in ("kron", "linecode", "geometry", "spacing", "switch")):
        for key in (key for key in MATRICES if "=" not in stated.get(key, "=")):
            count = sum(bool(row.strip()) for row in stated[key].split("|"))
            if count != held.Phases():
                yield (
                    f"has {held.Phases()} conductors, but its {key} is for {count}. OpenDSS "
                    "would drop the rest, or fill in zeros: mend the number of phases"
                )
                return


def _is_default(resistance: float) -> bool:
    return any(isclose(resistance, default, rel_tol=1e-7) for default in DEFAULT_SELF_R)


def _gives_resistance(stated: Mapping[str, str]) -> bool:
    """Other than one that happens to be the default, as in a circuit that OpenDSS saved."""
    first = FIGURE.search(stated.get("rmatrix") or stated.get("r1", ""))
    if first:
        return not _is_default(float(first[0]))
    return "geometry" in stated or "spacing" in stated
