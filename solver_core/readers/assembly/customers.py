"""Turn a model's loads, generators and batteries into customers with ports."""

from collections import defaultdict
from dataclasses import dataclass, replace

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW, MergeLoads
from solver_core.formats.result import Notice
from solver_core.notices import PROBLEMS_SHOWN, count_of, some_of
from solver_core.readers.assembly.levels import Levels
from solver_core.readers.assembly.premises import merge_loads
from solver_core.readers.assembly.supply import Supply
from solver_core.readers.circuit import EARTH_NODE, Device, NodePair

LIVE_PORT_PU = 0.05


@dataclass(frozen=True)
class Connection:
    """A customer: a load with the generators and batteries at its connection."""

    id: str
    bus: str
    ports: tuple[NodePair, ...]  # those with supply
    load_kva: complex


def find_customers(
    devices: list[Device], supply: Supply, levels: Levels, merging: MergeLoads | None
) -> tuple[list[Connection], list[Notice]]:
    if not devices:
        raise InputError(
            InputProblem("", "the model has no loads or generators, so it has no customers")
        )
    loads, warnings = merge_loads([d for d in devices if d.is_load], merging, supply)
    units = [device for device in devices if not device.is_load]
    owners, unit_warnings = _merge_generators(loads, units, supply, levels)
    warnings += unit_warnings
    problems = [problem for owner in owners if (problem := _wiring_problem(owner, supply, levels))]
    if problems:
        raise InputError(*problems[:PROBLEMS_SHOWN])
    customers, partial = [], []
    for owner in owners:
        ports = tuple(port for port in owner.ports if _is_supplied(port, supply, levels))
        customers.append(Connection(owner.name, owner.bus, ports, owner.load_kva))
        if 0 < len(ports) < len(owner.ports):
            partial.append(owner.name)
    cut_off = [customer.id for customer in customers if not customer.ports]
    if len(cut_off) == len(customers):
        message = f"no customer is connected to a source: check the buses of {some_of(cut_off, 3)}"
        raise InputError(InputProblem(owners[0].where, message))
    if cut_off:
        message = (
            f"No supply reaches {count_of(len(cut_off), 'customer')}, whose envelopes will be "
            f"zero: {some_of(cut_off, 200)}. Look for an open switch or a missing line."
        )
        warnings.append(Notice(code="no_supply", message=message))
    if partial:
        message = (
            f"Only some phases have supply at {some_of(partial)}. All of such a customer's power "
            "is put on its live phases."
        )
        warnings.append(Notice(code="missing_phases", message=message))
    return customers, warnings


def _merge_generators(
    loads: list[Device], units: list[Device], supply: Supply, levels: Levels
) -> tuple[list[Device], list[Notice]]:
    def phases(device: Device) -> set[str]:
        nodes = {node for port in device.ports for node in port} - {EARTH_NODE}
        return {node for node in nodes if levels.base_v[supply.position(node)]} or nodes

    def wired_alike(load: Device, unit: Device) -> bool:
        first, second = ([replace(device, load_kva=1)] for device in (load, unit))
        return phases(load) == phases(unit) and supply.draw_alike(first, second)

    owners = {load.name: load for load in loads}
    at_bus = defaultdict(list)
    for load in owners.values():
        at_bus[load.bus].append(load)
    merged, rephased, ambiguous = [], [], []
    for unit in units:
        label = f"{unit.kind}.{unit.name}"
        touching = [load for load in at_bus[unit.bus] if phases(load) & phases(unit)]
        alike = [load for load in touching if wired_alike(load, unit)]
        if not touching:
            name = label if unit.name in owners else unit.name
            owners[name] = replace(unit, name=name)
            at_bus[unit.bus].append(owners[name])
            continue
        candidates = alike or touching
        namesakes = [load for load in candidates if load.name == unit.name]
        owner = owners[(namesakes or candidates)[0].name]
        owners[owner.name] = replace(owner, load_kva=owner.load_kva + unit.load_kva)
        merged.append(f"{label} in {owner.name}")
        if not alike:
            rephased.append(merged[-1])
        elif len(alike) > 1 and not namesakes:
            ambiguous.append(merged[-1])
    findings = {
        "generators_merged": (
            merged,
            f"{len(merged):,} generators or batteries count as part of the customer at their "
            "connection",
        ),
        "generator_phases_differ": (
            rephased,
            "These units are on other phases than their customer's load, or wired otherwise, star "
            "or between phases. Envelopes hold only for power that flows as the load's does. Wire "
            "them alike, or give a unit its own bus to keep it apart",
        ),
        "generator_owner_assumed": (
            ambiguous,
            "Several loads share these units' connection, so each went to the first. Give a unit "
            "its load's name to choose",
        ),
    }
    return list(owners.values()), [
        Notice(code=code, message=f"{text}: {some_of(names, 5)}.")
        for code, (names, text) in findings.items()
        if names
    ]


def _can_carry_current(node: str, supply: Supply, levels: Levels) -> bool:
    known = node == EARTH_NODE or node in supply.index
    return known and bool(levels.carries_current[supply.position(node)])


def _is_supplied(port: NodePair, supply: Supply, levels: Levels) -> bool:
    base_v = max(levels.base_v[supply.position(node)] for node in port)
    closed = all(_can_carry_current(node, supply, levels) for node in port)
    return bool(closed and base_v and supply.volts_across(port) > LIVE_PORT_PU * base_v)


def _wiring_problem(device: Device, supply: Supply, levels: Levels) -> InputProblem | None:
    """A live phase with no way back is a slip in the model, not a customer with no supply."""
    label = f"{device.kind}.{device.name}"
    if not abs(device.load_kva) <= MAX_POWER_KW:
        problem = f"{label} has a power of {abs(device.load_kva):g} kVA: check its kW and kvar"
        return InputProblem(device.where, problem)
    for phase, back in device.ports:
        if not levels.base_v[supply.position(phase)]:
            continue
        if phase == back:
            return InputProblem(device.where, f"{label} has both ends on node {phase}")
        is_phase_number = back.rpartition(".")[2] in ("1", "2", "3")
        if not is_phase_number and not _can_carry_current(back, supply, levels):
            problem = (
                f"{label} returns its current through node {back}, which leads to no transformer "
                "and no earth. Connect that neutral, or use node 0 in a three-wire model"
            )
            return InputProblem(device.where, problem)
    return None
