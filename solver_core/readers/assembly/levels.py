"""Tell phases from neutrals, and give each phase the volts that are 1 pu there.

A *wire* is a set of nodes joined by metal. A wire on a live winding takes that winding's nameplate
voltage, unless the model declares a base that is close to it.
"""

from collections import defaultdict
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.formats.result import Notice
from solver_core.network.model import EARTH
from solver_core.notices import some_of
from solver_core.readers.assembly.supply import Supply, label_groups
from solver_core.readers.circuit import Circuit, bus_of

LIVE_WINDING_PU = 0.02
# A winding's end stands at one of these shares of its voltage: star, delta, centre tap, high leg.
END_SHARES = np.array([1, 1 / np.sqrt(3), 1 / 2, np.sqrt(3) / 2])
END_SHARE_TOLERANCE = 0.06
NEUTRAL_SHARE = 0.25
# Wide enough for 400 V declared on a 433 V winding, too narrow for 240 / sqrt(3) on a 120 V one.
DECLARED_BASE_TOLERANCE = 0.12


@dataclass(frozen=True)
class Levels:
    """What each node of a `Supply` is. Each array has a last entry for `EARTH`."""

    wire: Indices  # (nodes + 1,)
    base_v: Reals  # (nodes + 1,) zero unless the node is a live phase
    carries_current: Flags  # (nodes + 1,) false on a wire that leads to no winding and no earth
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
    nameplate_v, wound = _nameplates(circuit, supply, wire)
    earthed = [wire[max(pair)] for pair in joins if EARTH in pair]
    declared_v = defaultdict(list)
    for node, position in supply.index.items():
        if volts := circuit.declared_base_v.get(bus_of(node)):
            declared_v[wire[position]].append(volts)
    base_v, assumed, overruled = np.zeros(size + 1), [], []
    doubtful_v: set[float] = set()
    for label, rated_v in nameplate_v.items():
        declared = median_low(declared_v[label] or [0.0])
        fits = abs(declared / rated_v - 1) <= DECLARED_BASE_TOLERANCE
        base_v[label] = declared if fits else rated_v
        if not fits:
            doubtful_v |= {round(float(volts), 2) for volts in (rated_v, declared) if volts}
        if not declared:
            assumed.append(f"{rated_v:,.1f} V")
        elif not fits:
            overruled.append(f"{rated_v:,.1f} V in place of {declared:,.1f} V")
    carries_current = np.isin(wire, [*wound, *earthed, wire[EARTH]])
    warnings = _base_warnings(assumed, overruled)
    return Levels(wire, base_v[wire], carries_current, sorted(doubtful_v), warnings)


def _nameplates(
    circuit: Circuit, supply: Supply, wire: Indices
) -> tuple[dict[int, float], set[int]]:
    """The rated phase voltage of each live phase wire, and all the wires on live windings."""
    ratings_v: dict[int, list[float]] = defaultdict(list)
    wound = set()
    for element in [*(source.element for source in circuit.sources), *circuit.elements]:
        for winding in element.windings:
            across_v = supply.volts_across(winding.nodes)
            if across_v <= LIVE_WINDING_PU * winding.rated_v:
                continue
            for end in map(supply.position, winding.nodes):
                wound.add(int(wire[end]))
                share = abs(supply.no_load_v[end]) / across_v
                if share > NEUTRAL_SHARE:
                    ratings_v[int(wire[end])].append(winding.rated_v * _usual_share(share))
    return {label: median_low(volts) for label, volts in ratings_v.items()}, wound


def _usual_share(share: float) -> float:
    nearest = END_SHARES[np.abs(END_SHARES - share).argmin()]
    return float(nearest if abs(share / nearest - 1) < END_SHARE_TOLERANCE else share)


def _base_warnings(assumed: list[str], overruled: list[str]) -> list[Notice]:
    advice = "Set nominal_voltage_v if the customers' limits refer to another voltage."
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
