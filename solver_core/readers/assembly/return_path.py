"""Lines whose figures leave out the resistance of the neutral, or can't be right about it."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.sparse.linalg import splu

from solver_core.arrays import Flags, Reals
from solver_core.formats.result import Notice
from solver_core.notices import count_of, some_of
from solver_core.readers.assembly.levels import Levels
from solver_core.readers.assembly.supply import Supply
from solver_core.readers.circuit import EARTH_NODE, LOW_VOLTAGE_V, Circuit, Element

# A neutral like the phases makes R0 four times R1. No earth return gets it near the first of these,
# and no thin sheath near the second.
R0_PER_R1_RANGE = (1.05, 20.0)
SWITCH_OHM = 0.001  # what OpenDSS gives one
NEGLIGIBLE_OHM = 0.002
FEW = 0.05
# R1 times the customers fed, as in 25 m of a thick main with ten behind it.
SHARED_OHM = 0.05
MANY_CUSTOMERS = 4.5


def check_return_path(circuit: Circuit, supply: Supply, levels: Levels) -> Iterator[Notice]:
    """Many models give service cables an R0 like their R1, so a mixture is warned of only where
    those lines are nearly all, are odd ones out, or feed many customers."""

    def is_phase(node: str) -> bool:
        return bool(0 < levels.base_v[supply.position(node)] < LOW_VOLTAGE_V)

    unbalanced = [device for device in circuit.devices if len(device.ports) < 3]
    earthed = [a for d in unbalanced for a, b in d.ports if b == EARTH_NODE and is_phase(a)]
    lines = [
        element
        for element in circuit.elements
        if element.kind == "line" and 4 <= len(element.nodes) == 2 * len(element.joins)
        if all(map(is_phase, element.nodes))
    ]
    ohms = np.reshape([_sequence_ohms(line) for line in lines], (-1, 2))
    is_cable = ~np.isclose(ohms, SWITCH_OHM).all(axis=1)
    if not (earthed and is_cable.any()):
        return
    lines, (r1, r0) = list(compress(lines, is_cable)), ohms[is_cable].T
    least, most = R0_PER_R1_RANGE
    lacking, odd = r0 < least * r1, r0 > np.maximum(most * r1, NEGLIGIBLE_OHM)
    few = max(1, int(FEW * len(lines)))
    # The few that have the most to spare could make up for all the others.
    if np.sort(r0 - least * r1)[: max(1, len(lines) - few)].sum() < 0:
        if np.count_nonzero(~lacking) <= few < len(lines) / 4:
            odd |= ~lacking
    elif np.count_nonzero(lacking) > few:
        fed = _customers_fed(lines, earthed, supply)
        lacking &= fed > MANY_CUSTOMERS
        lacking &= (r1 * fed)[lacking].sum() > SHARED_OHM

    def named(chosen: Flags) -> str:
        return some_of((lines[line].name for line in np.flatnonzero(chosen)), 5)

    if r1[lacking].sum() > NEGLIGIBLE_OHM:
        message = (
            f"R0 is about R1 or less in {count_of(int(lacking.sum()), 'low-voltage line')}, as if "
            "the neutral had no resistance. That hides up to half of the voltage change that a "
            "single-phase customer causes. Enter the real R0 and X0 (with a neutral like the "
            f"phases, R0 is 4 times R1): {named(lacking)}."
        )
        yield Notice(code="neutral_missing", message=message)
    if odd.any():
        message = (
            "R0 is far higher in these lines, for their R1, than in the others or in a real "
            f"cable. Check their figures and units: {named(odd)}."
        )
        yield Notice(code="suspect_zero_sequence", message=message)


def _sequence_ohms(line: Element) -> tuple[float, float]:
    """R1 and R0, as of a three-phase line with the same own and mutual resistances."""
    width = len(line.joins)
    ohms = np.linalg.pinv(-line.admittance_s[:width, width:]).real
    own, mutual = ohms.trace() / width, (ohms.sum() - ohms.trace()) / (width * (width - 1))
    return own - mutual, own + 2 * mutual


def _customers_fed(lines: list[Element], earthed: list[str], supply: Supply) -> Reals:
    """Each line's return current when one ampere, all in phase, enters at each of `earthed`."""
    amps = np.bincount([supply.position(node) for node in earthed], minlength=len(supply.index))
    volts = splu(supply.admittance_s).solve(amps.astype(complex))
    ends_v = (volts[[supply.position(node) for node in line.nodes]] for line in lines)
    return np.abs(
        [(e.admittance_s[: len(e.joins)] @ v).sum() for e, v in zip(lines, ends_v, strict=True)]
    )
