"""Fill in the import report: counts, voltage levels, and how the network fares under its loads."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.formats.case import MAX_CUSTOMERS, NetworkSettings
from solver_core.formats.report import (
    SAME_LEVEL,
    ImportReport,
    UnratedLines,
    VoltageLevel,
    settings_warnings,
)
from solver_core.formats.result import Notice
from solver_core.network.model import Network
from solver_core.notices import some_of
from solver_core.readers.assembly.supply import label_groups
from solver_core.readers.circuit import USUAL_RANGE_PU, Circuit
from solver_core.readers.load_flow import point_volts, solve_node_volts


def survey(network: Network, circuit: Circuit, settings: NetworkSettings) -> ImportReport:
    """The network's report so far, completed."""
    constant_power_v = solve_node_volts(network, network.model_load_kva, settings.source_pu)
    node_v = constant_power_v
    if circuit.solved_v and settings.source_pu is None:
        node_v = np.array([*(circuit.solved_v[node] for node in network.node_names), 0])
    base_v = _bases(network, settings)
    voltage_pu = None if node_v is None else point_volts(network, node_v) / base_v
    warnings = [*network.report.warnings, *_extent_warnings(network)]
    supplied = set(network.ports.customer.tolist())
    figures: dict[str, object] = {
        "lines": sum(element.kind == "line" for element in circuit.elements),
        "transformers": sum(element.kind == "transformer" for element in circuit.elements),
        "sources": len(circuit.sources),
        "loops": _loops(network),
        "generators": sum(not device.is_load for device in circuit.devices),
        "customers_without_supply": [
            name for position, name in enumerate(network.customer_ids) if position not in supplied
        ],
        "load_kw": round(sum(d.load_kva.real for d in circuit.devices if d.is_load), 3),
        "generation_kw": round(sum(-d.load_kva.real for d in circuit.devices if not d.is_load), 3),
        "voltage_levels": _levels(network, base_v, voltage_pu),
        "customer_bases_v": [
            level.base_v
            for level in _levels(network, network.voltage_points.base_v, None)
            if level.customers
        ],
        "line_codes": sorted(set(network.conductors.line_codes) - {""}),
        "unrated_lines": _unrated_lines(circuit),
    }
    if node_v is not None and voltage_pu is not None:
        watched_pu = voltage_pu[network.voltage_points.serves_customers]
        loading = _loading(network, settings, node_v)
        figures["v_min_pu"] = round(float(watched_pu.min()), 5)
        figures["v_max_pu"] = round(float(watched_pu.max()), 5)
        figures["max_loading"] = round(float(loading.max(initial=0)), 4)
        warnings += [*_voltage_warnings(network, voltage_pu, base_v), *_overload(network, loading)]
    if constant_power_v is None:
        message = (
            "The network can't carry the model's own loads at constant power: the voltage "
            "collapses. Check the loads and line lengths. No envelopes fit on top of such loads."
        )
        warnings.append(Notice(code="loads_not_carried", message=message))
    report = network.report.model_copy(update=figures)
    return report.model_copy(update={"warnings": [*warnings, *settings_warnings(report, settings)]})


def _bases(network: Network, settings: NetworkSettings) -> Reals:
    base_v = network.voltage_points.base_v
    if (nominal_v := settings.nominal_voltage_v) is None:
        return base_v
    return np.where(np.abs(base_v / nominal_v - 1) < SAME_LEVEL, nominal_v, base_v)


def _levels(network: Network, base_v: Reals, voltage_pu: Reals | None) -> list[VoltageLevel]:
    bus = network.node_bus[network.voltage_points.nodes[:, 0]]
    rounded_v, levels = base_v.round(2), []
    for level_v in np.unique(rounded_v)[::-1]:
        at_level = rounded_v == level_v
        buses = np.unique(bus[at_level])
        level_pu = None if voltage_pu is None else voltage_pu[at_level].round(5)
        levels.append(
            VoltageLevel(
                base_v=level_v,
                buses=len(buses),
                customers=sum(len(network.geometry.buses[b].customers) for b in buses),
                v_min_pu=None if level_pu is None else level_pu.min(),
                v_max_pu=None if level_pu is None else level_pu.max(),
            )
        )
    return levels


def _loops(network: Network) -> int:
    """Independent cycles among the buses. Branches side by side count as one."""
    position = {bus.id: i for i, bus in enumerate(network.geometry.buses)}
    edges = list(
        {
            (min(ends), max(ends))
            for branch in network.geometry.branches
            if (ends := (position[branch.from_bus], position[branch.to_bus]))
        }
    )
    return len(edges) - len(position) + len(set(label_groups(len(position), edges)))


def _loading(network: Network, settings: NetworkSettings, node_v: Complexes) -> Reals:
    conductors = network.conductors
    given_a = {code.lower(): amps for code, amps in settings.line_ratings_a.items() if code}
    own = zip(conductors.line_codes, conductors.rating_a, strict=True)
    rating_a = np.array([given_a.get(code, amps) for code, amps in own])
    return np.asarray(np.abs(conductors.amps_per_volt @ node_v[:-1]) / rating_a)


def _unrated_lines(circuit: Circuit) -> list[UnratedLines]:
    names: dict[tuple[str, float | None], list[str]] = defaultdict(list)
    for line in (element for element in circuit.elements if element.kind == "line"):
        if line.rating_is_assumed:
            names[line.line_code, line.ratings_a[0]].append(line.name)
        elif line.ratings_a[0] == np.inf:
            names[line.line_code, None].append(line.name)
    return [
        UnratedLines(line_code=code, default_a=amps, count=len(lines), examples=lines[:5])
        for (code, amps), lines in names.items()
    ]


def _extent_warnings(network: Network) -> Iterator[Notice]:
    live = set(network.node_bus[network.voltage_points.nodes[:, 0]].tolist())
    if dead := [bus.id for i, bus in enumerate(network.geometry.buses) if i not in live]:
        message = (
            f"No source reaches {len(dead):,} of the buses, which are left out: {some_of(dead)}."
        )
        yield Notice(code="islands", message=message)
    if len(network.customer_ids) > MAX_CUSTOMERS:
        message = (
            f"The model has {len(network.customer_ids):,} customers, and a design takes at most "
            f"{MAX_CUSTOMERS:,}. Split it into feeders."
        )
        yield Notice(code="too_many_customers", message=message)


def _voltage_warnings(network: Network, voltage_pu: Reals, base_v: Reals) -> Iterator[Notice]:
    points = network.voltage_points
    watched = np.flatnonzero(points.serves_customers)
    lowest, highest = watched[voltage_pu[watched].argmin()], watched[voltage_pu[watched].argmax()]
    for code, verb, point, is_unusual in (
        ("low_voltage", "falls", lowest, voltage_pu[lowest] < USUAL_RANGE_PU[0]),
        ("high_voltage", "rises", highest, voltage_pu[highest] > USUAL_RANGE_PU[1]),
    ):
        if is_unusual:
            volts = voltage_pu[point] * base_v[point] * points.base_multiple[point]
            message = (
                f"Under the model's own loads the voltage {verb} to {volts:,.0f} V "
                f"({voltage_pu[point]:.3f} pu) at node {network.point_name(point)}. Check the "
                "loads, taps and lengths."
            )
            yield Notice(code=code, message=message)


def _overload(network: Network, loading: Reals) -> Iterator[Notice]:
    worst_first = np.argsort(-loading)[: np.count_nonzero(loading > 1)]
    if names := [network.conductors.elements[conductor] for conductor in worst_first]:
        message = (
            f"The model's own loads take these past their ratings, the first to "
            f"{loading.max():.0%}: {some_of(names, 5)}."
        )
        yield Notice(code="overloaded", message=message)
