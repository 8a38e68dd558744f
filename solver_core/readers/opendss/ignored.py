"""Figures that a script gives, and that have no effect in whatever order they come."""

from collections.abc import Iterator

from solver_core.readers.circuit import SET_IN_POLICY, USUAL_RANGE_PU, Circuit, Element
from solver_core.readers.opendss.objects import Objects

SAME_IMPEDANCE = 0.05


def is_tight_limit(pu: str | None) -> bool:
    """Whether a voltage limit is one that a usual policy could pass."""
    return USUAL_RANGE_PU[0] < _number(pu, 0) < USUAL_RANGE_PU[1]


def ignored_figures(circuit: Circuit, objects: Objects) -> Iterator[str]:
    """Each with its mend."""
    for element in circuit.elements:
        if element.kind == "line" and len(element.nodes) == 2:
            yield from _zero_sequence_of_one_phase(element, objects)
        elif element.kind == "transformer":
            yield from _lower_rating(element, objects)
    for name, made in objects.definitions.items():
        if is_tight_limit(made.stated.get("vminnorm")):
            yield f"vminnorm of {name} ({SET_IN_POLICY})"


def _zero_sequence_of_one_phase(line: Element, objects: Objects) -> Iterator[str]:
    """OpenDSS gives a one-phase line Z1, where one phase of three would have (2 Z1 + Z0) / 3."""
    for name in (line.name, f"linecode.{line.line_code}"):
        stated = made.stated if (made := objects.definitions.get(name)) else {}
        if stated.keys() & {"rmatrix", "geometry", "spacing", "switch"}:
            return
        if stated.keys() & {"r0", "x0"}:
            held = objects.engine.Lines if name == line.name else objects.engine.LineCodes
            held.Name(name.partition(".")[2])
            positive = complex(held.R1(), held.X1())
            # The engine has overwritten the zero sequence, so only the script still has it.
            zero = complex(
                _number(stated.get("r0"), held.R1()), _number(stated.get("x0"), held.X1())
            )
            if abs(zero - positive) > SAME_IMPEDANCE * abs(positive):
                yield (
                    f"r0 and x0 of {name} on a one-phase line (give the loop's impedance, "
                    "(2 Z1 + Z0) / 3, as both)"
                )
            return


def _lower_rating(transformer: Element, objects: Objects) -> Iterator[str]:
    stated = objects.definitions[transformer.name].stated
    code = objects.definitions.get(f"xfmrcode.{stated.get('xfmrcode', '').lower()}")
    if "normhkva" in stated or (code and "normhkva" in code.stated):
        objects.engine.Circuit.SetActiveElement(transformer.name)
        if 0 < float(objects.engine.Properties.Value("normhkva")) < (transformer.rating_kva or 0):
            yield f"normhkva of {transformer.name} (lower its kVA, and its impedances with it)"


def _number(text: str | None, default: float) -> float:
    try:
        return float(text or default)
    except ValueError:
        return default
