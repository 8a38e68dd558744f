"""Build the `Network` from a `Circuit`."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from solver_core.arrays import Indices
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import Branch, Bus, Geometry, ImportReport
from solver_core.formats.result import Notice
from solver_core.network.implied_limits import with_points_between_phases, with_return_currents
from solver_core.network.model import EARTH, Conductors, Network, Ports, VoltagePoints
from solver_core.notices import some_of
from solver_core.readers.assembly.customers import Connection, find_customers
from solver_core.readers.assembly.levels import SAME_BASE_TOLERANCE, Levels, find_levels
from solver_core.readers.assembly.plausibility import check_plausibility, devices_fit_their_buses
from solver_core.readers.assembly.return_path import check_return_path
from solver_core.readers.assembly.supply import Supply, find_supply, stack_rows
from solver_core.readers.assembly.survey import survey
from solver_core.readers.circuit import Circuit, Element, bus_of

NEUTRAL_NUMBER = "4"
OFF_CENTRE_PU = 0.01


def assemble(circuit: Circuit, settings: NetworkSettings, master: str) -> Network:
    """The live part of the circuit with its import report, or an `InputError`."""
    supply = find_supply(circuit)
    levels = find_levels(circuit, supply)
    customers, customer_warnings = find_customers(
        circuit.devices, supply, levels, settings.merge_loads
    )
    doubts = check_plausibility(circuit, supply, levels)
    doubts += check_return_path(circuit, supply, levels)
    ports = _ports(customers, supply)
    geometry = _geometry(circuit, customers)
    bus_position = {bus.id: position for position, bus in enumerate(geometry.buses)}
    node_bus = np.array([bus_position[bus_of(node)] for node in supply.index], dtype=np.int64)
    points = _voltage_points(supply, levels, ports, node_bus)
    doubts += _bypassed_neutrals(customers, ports, points)
    network = Network(
        node_names=tuple(supply.index),
        node_bus=node_bus,
        admittance_s=supply.admittance_s,
        source_a=supply.source_a,
        source_a_per_pu=supply.source_a_per_pu,
        customer_ids=tuple(customer.id for customer in customers),
        model_load_kva=np.array([customer.load_kva for customer in customers], dtype=complex),
        ports=ports,
        voltage_points=_with_pairs(points, ports, supply, levels, node_bus),
        conductors=with_return_currents(_conductors(circuit, supply)),
        geometry=geometry,
        report=ImportReport(
            customers=len(customers),
            buses=len(geometry.buses),
            warnings=[*circuit.warnings, *levels.warnings, *customer_warnings, *doubts],
            errors=[],
            master=master,
            doubtful_bases_v=levels.doubtful_bases_v,
        ),
    )
    if not devices_fit_their_buses(circuit, supply):
        # OpenDSS's own solution then has loads that draw far from the power that they state.
        circuit = replace(circuit, solved_v=None)
    return replace(network, report=survey(network, circuit, settings))


def _ports(customers: list[Connection], supply: Supply) -> Ports:
    owners = [i for i, customer in enumerate(customers) for _ in customer.ports]
    nodes = [[supply.position(n) for n in port] for c in customers for port in c.ports]
    # A port is the same either way round, and users of it expect a real node first.
    nodes = [pair[::-1] if pair[0] == EARTH else pair for pair in nodes]
    return Ports(np.array(owners, dtype=np.int64), np.array(nodes, dtype=np.int64))


def _voltage_points(
    supply: Supply, levels: Levels, ports: Ports, node_bus: Indices
) -> VoltagePoints:
    is_phase = levels.base_v[:-1] > 0
    carries_return = np.isin(levels.wire[:-1], levels.wire[ports.nodes])
    numbered_neutral = np.array([node.endswith(f".{NEUTRAL_NUMBER}") for node in supply.index])
    neutral_of_bus = np.full(node_bus.max() + 1, EARTH)
    for marked in (numbered_neutral & levels.carries_current[:-1], carries_return):
        neutrals = np.flatnonzero(marked & ~is_phase)
        neutral_of_bus[node_bus[neutrals]] = neutrals
    phases = np.flatnonzero(is_phase)
    base_v = levels.base_v[phases]
    customer_base_v = np.setdiff1d(levels.base_v[ports.nodes], [0])
    mismatch = np.abs(base_v[:, None] / customer_base_v - 1).min(axis=1)
    return VoltagePoints(
        nodes=np.column_stack([phases, neutral_of_bus[node_bus[phases]]]),
        base_v=base_v,
        base_multiple=np.ones(len(phases)),
        is_between_phases=np.zeros(len(phases), dtype=bool),
        serves_customers=mismatch < SAME_BASE_TOLERANCE,
    )


def _with_pairs(
    points: VoltagePoints, ports: Ports, supply: Supply, levels: Levels, node_bus: Indices
) -> VoltagePoints:
    """Add the pairs of phases at customers. Where the voltage to earth means nothing, all the
    pairs at a bus take the place of its phases."""
    phase, reference = points.nodes.T
    adrift = (np.abs(levels.centre_v[phase]) > OFF_CENTRE_PU * points.base_v) & (reference == EARTH)
    at_bus = defaultdict(list)
    for node in phase[adrift].tolist():
        at_bus[node_bus[node]].append(node)
    ends = np.vstack(
        [ports.nodes, *(p for nodes in at_bus.values() for p in combinations(nodes, 2))]
    )
    points = with_points_between_phases(points, ends, supply.no_load_v - levels.centre_v)
    kept = np.delete(np.arange(len(points.nodes)), np.flatnonzero(adrift))
    return VoltagePoints(**{name: values[kept] for name, values in vars(points).items()})


def _bypassed_neutrals(
    customers: list[Connection], ports: Ports, points: VoltagePoints
) -> list[Notice]:
    with_neutral = points.nodes[points.nodes[:, 1] != EARTH, 0]
    bypassing = np.isin(ports.nodes[:, 0], with_neutral) & (ports.nodes[:, 1] == EARTH)
    if not bypassing.any():
        return []
    message = (
        "These return their current through earth, though their bus has a neutral, which hides "
        "the voltage lost along it. Name the neutral, as in bus1=house.1.4: "
        f"{some_of(customers[owner].id for owner in ports.customer[bypassing])}."
    )
    return [Notice(code="neutral_bypassed", message=message)]


def _conductors(circuit: Circuit, supply: Supply) -> Conductors:
    live = [e for e in circuit.elements if any(node in supply.index for node in e.nodes)]
    live += [_inside_delta(element) for element in live if element.is_delta_delta]
    return Conductors(
        elements=tuple(e.name for e in live for _ in e.ratings_a),
        line_codes=tuple(e.line_code for e in live for _ in e.ratings_a),
        rating_a=np.array([amps for e in live for amps in e.ratings_a.values()], dtype=float),
        amps_per_volt=stack_rows(live, (list(e.ratings_a) for e in live), supply.index),
        is_return=np.zeros(sum(len(e.ratings_a) for e in live), dtype=bool),
    )


def _inside_delta(transformer: Element) -> Element:
    """The same transformer, with the currents in its windings in place of those at its terminals.

    A customer between two phases can overload one winding before any terminal.
    """
    terminals = np.reshape(list(transformer.ratings_a), (-1, 3))
    outer_s, inner_s = transformer.admittance_s, transformer.admittance_s.copy()
    inner_s[terminals] = (outer_s[terminals] - outer_s[np.roll(terminals, -1, axis=1)]) / 3
    ratings_a = {row: amps / np.sqrt(3) for row, amps in transformer.ratings_a.items()}
    return replace(transformer, admittance_s=inner_s, ratings_a=ratings_a)


def _geometry(circuit: Circuit, customers: list[Connection]) -> Geometry:
    sources = [bus for source in circuit.sources for bus in source.element.buses]
    served = defaultdict(list)
    for customer in customers:
        served[customer.bus].append(customer.id)
    buses = []
    for bus in dict.fromkeys([*sources, *(b for e in circuit.elements for b in e.buses), *served]):
        x, y = circuit.coordinates.get(bus, (None, None))
        buses.append(Bus(id=bus, x=x, y=y, is_source=bus in sources, customers=served.get(bus, [])))
    branches = [
        Branch(id=element.name, from_bus=element.buses[0], to_bus=far_bus)
        for element in circuit.elements
        if element.joins or element.windings
        for far_bus in element.buses[1:]
    ]
    return Geometry(buses=buses, branches=branches)
