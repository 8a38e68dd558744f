"""Tell phases from neutrals, and give each phase the volts that are 1 pu there.

A *wire* is a set of nodes joined by metal. A wire on a live winding takes that winding's nameplate
voltage, unless the model declares a base that is close to it.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.formats.result import Notice
from solver_core.network.model import EARTH
from solver_core.notices import some_of
from solver_core.readers.assembly.supply import Supply, label_groups
from solver_core.readers.circuit import EARTH_NODE, LOW_VOLTAGE_V, Circuit, Winding, bus_of

LIVE_WINDING_PU = 0.02
# A winding's end stands at one of these shares of its voltage: star, delta, centre tap, high leg.
END_SHARES = np.array([1, 1 / np.sqrt(3), 1 / 2, np.sqrt(3) / 2])
END_SHARE_TOLERANCE = 0.06
NEUTRAL_SHARE = 0.25
# Wide enough for 400 V declared on a 433 V winding, too narrow for 240 / sqrt(3) on a 120 V one.
DECLARED_BASE_TOLERANCE = 0.12
ROUNDING_TOLERANCE = 0.02
SAME_BASE_TOLERANCE = 0.1


@dataclass(frozen=True)
class Levels:
    """What each node of a `Supply` is. Each array has a last entry for `EARTH`."""

    wire: Indices  # (nodes + 1,)
    base_v: Reals  # (nodes + 1,) zero unless the node is a live phase
    carries_current: Flags  # (nodes + 1,) false on a wire that leads to no winding and no earth
    centre_v: Complexes  # (nodes + 1,) on an unearthed level, its star point's volts with no load
    doubtful_bases_v: list[float]  # those that the warnings name
    warnings: list[Notice]


def find_levels(circuit: Circuit, supply: Supply) -> Levels:
    size = len(supply.index)
    joins = [
        (supply.position(first), supply.position(second))
        for element in circuit.elements
        for first, second in element.joins
    ]
    wire = label_groups(size + 1, [pair for pair in joins if EARTH not in pair])
    earthed = [wire[max(pair)] for pair in joins if EARTH in pair]
    windings = [
        winding
        for element in [*(source.element for source in circuit.sources), *circuit.elements]
        for winding in element.windings
        if supply.volts_across(winding.nodes) > LIVE_WINDING_PU * winding.rated_v
    ]
    ends_at = defaultdict(set)
    for node in (node for winding in windings for node in winding.nodes if node != EARTH_NODE):
        ends_at[bus_of(node)].add(node)
    wound = [wire[supply.position(node)] for winding in windings for node in winding.nodes]
    to_earth = [max(port) for d in circuit.devices for port in d.ports if EARTH_NODE in port]
    held = [*earthed, wire[EARTH], *(wire[supply.position(node)] for node in to_earth)]
    centre_v = _centres(windings, list(ends_at.values()), held, supply, wire)
    supply = replace(supply, no_load_v=supply.no_load_v - centre_v)

    declared_v = defaultdict(list)
    for node, position in supply.index.items():
        if volts := circuit.declared_base_v.get(bus_of(node)):
            declared_v[wire[position]].append(volts)
    base_v, doubts = np.zeros(size + 1), set()
    for label, (rated_v, bus) in _nameplates(windings, supply, wire).items():
        declared = median_low(declared_v[label] or [0.0])
        below, above = _tolerances(ends_at[bus], supply)
        fits = -below <= declared / rated_v - 1 <= above
        base_v[label] = declared if fits else rated_v
        if not fits:
            doubts.add((float(rated_v), float(declared)))
    # No limit holds at a level without customers, so its base is immaterial.
    used = [supply.position(node) for d in circuit.devices for port in d.ports for node in port]
    used_v = np.unique(base_v[wire[used]])
    doubtful = sorted(d for d in doubts if (abs(used_v / d[0] - 1) < SAME_BASE_TOLERANCE).any())
    return Levels(
        wire=wire,
        base_v=base_v[wire],
        carries_current=np.isin(wire, [*wound, *earthed, wire[EARTH]]),
        centre_v=centre_v,
        doubtful_bases_v=sorted({round(volts, 2) for both in doubtful for volts in both if volts}),
        warnings=_base_warnings(doubtful),
    )


def _centres(
    windings: list[Winding], ends: list[set[str]], held: list[int], supply: Supply, wire: Indices
) -> Complexes:
    """Where no wire is `held` to earth, only stray capacitance sets the voltages to earth.

    `ends` has the windings' nodes, by bus.
    """
    pairs = [tuple(wire[supply.position(node)] for node in w.nodes) for w in windings]
    level = label_groups(len(wire), [*pairs, *((label, wire[EARTH]) for label in held)])[wire]
    centre_v = np.zeros(len(wire), dtype=complex)
    for nodes in sorted(ends, key=len):
        at = np.array(sorted(map(supply.position, nodes)))
        for floating in set(level[at]) - {level[EARTH]}:
            centre_v[level == floating] = supply.no_load_v[at[level[at] == floating]].mean()
    return centre_v


def _nameplates(
    windings: list[Winding], supply: Supply, wire: Indices
) -> dict[int, tuple[float, str]]:
    """The rated phase voltage of each live phase wire, and the bus of the winding that gives it."""
    ratings = defaultdict(list)
    for winding in windings:
        for node in winding.nodes:
            end = supply.position(node)
            share = abs(supply.no_load_v[end]) / supply.volts_across(winding.nodes)
            if share > NEUTRAL_SHARE:
                rated_v = winding.rated_v * _usual_share(share)
                ratings[int(wire[end])].append((rated_v, bus_of(node)))
    return {label: sorted(found)[(len(found) - 1) // 2] for label, found in ratings.items()}


def _tolerances(ends: set[str], supply: Supply) -> tuple[float, float]:
    """How far below and above the rated voltage a declared base may be, at a bus's windings.

    OpenDSS takes every base for three-phase, and gives a bus the nearest in its list. So a service
    that isn't three-phase easily gets one that was meant for another, such as 127 V for 120 V.
    """
    volts = np.abs(supply.no_load_v[[supply.position(node) for node in ends]])
    if supply.is_split_phase(ends):
        return ROUNDING_TOLERANCE, ROUNDING_TOLERANCE
    is_alone = np.count_nonzero(volts > NEUTRAL_SHARE * volts.max()) == 1
    is_service = is_alone and volts.max() < LOW_VOLTAGE_V
    return DECLARED_BASE_TOLERANCE, ROUNDING_TOLERANCE if is_service else DECLARED_BASE_TOLERANCE


def _usual_share(share: float) -> float:
    nearest = END_SHARES[np.abs(END_SHARES - share).argmin()]
    return float(nearest if abs(share / nearest - 1) < END_SHARE_TOLERANCE else share)


def _base_warnings(doubtful: list[tuple[float, float]]) -> list[Notice]:
    """From each rated voltage that was used, and the declared base or zero."""
    assumed = [f"{rated:,.1f} V" for rated, declared in doubtful if not declared]
    overruled = [
        f"{v:,.1f} V in place of {declared:,.1f} V" for v, declared in doubtful if declared
    ]
    advice = "Set nominal_voltage_v to the voltage that the customers' limits refer to."
    warnings = []
    if assumed:
        message = (
            "The model sets no voltage base, so 1 pu is the rated phase voltage of the "
            f"transformer or source: {some_of(assumed)}. {advice}"
        )
        warnings.append(Notice(code="voltage_bases_assumed", message=message))
    if overruled:
        message = (
            "A voltage base of the model doesn't fit the transformer or source that feeds it, so "
            f"the rated phase voltage is used: {some_of(overruled)}. {advice}"
        )
        warnings.append(Notice(code="voltage_bases_replaced", message=message))
    return warnings
