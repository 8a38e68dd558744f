"""Several loads as one customer, where a model has a load for each leg or each kind of use."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from unicodedata import normalize

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MergeLoads
from solver_core.formats.result import Notice
from solver_core.notices import PROBLEMS_SHOWN, count_of, some_of
from solver_core.readers.assembly.supply import Supply
from solver_core.readers.circuit import LOW_VOLTAGE_V, Device, NodePair

# The last word of a name, or a letter after a number: home_1, bt_204_m2, 4711a.
ENDING = re.compile(r"(?<=[^\W_])[_\-. ]+[^\W_]+$|(?<=\d)[a-z]$")

Groups = dict[str, list[Device]]  # by customer id


def merge_loads(
    loads: list[Device], setting: MergeLoads | None, supply: Supply
) -> tuple[list[Device], list[Notice]]:
    """Each group as one load, in the place of its first, on all the ports that its loads have."""
    if setting is None:
        return loads, list(_suggestions(loads, supply))
    if isinstance(setting, str):
        groups = _with_free_ids(_by_bus(loads) if setting == "bus" else _by_name(loads), loads)
    else:
        groups = _as_listed(loads, setting)
    merged = {name: _as_one(name, group) for name, group in groups.items()}
    owner_of = {load.name: merged[name] for name, group in groups.items() for load in group}
    owners = {owner.name: owner for load in loads for owner in [owner_of.get(load.name, load)]}
    message = f"merge_loads made {count_of(len(groups), 'customer')}: {_listed(groups) or 'none'}."
    notices = [Notice(code="loads_merged", message=message)]
    if uneven := [n for n, group in groups.items() if not supply.draw_alike(group, [merged[n]])]:
        message = (
            "A customer's power is spread equally over its phases, which the merged loads of these "
            f"don't do in the model: {some_of(uneven, 5)}."
        )
        notices.append(Notice(code="phases_evened", message=message))
    return list(owners.values()), notices


def _as_one(name: str, group: list[Device]) -> Device:
    ports: dict[frozenset[str], NodePair] = {}
    for port in (port for load in group for port in load.ports):
        ports.setdefault(frozenset(port), port)
    load_kva = sum(load.load_kva for load in group)
    return replace(group[0], name=name, ports=tuple(ports.values()), load_kva=load_kva)


def _by_bus(loads: list[Device]) -> Groups:
    groups = defaultdict(list)
    for load in loads:
        groups[load.bus].append(load)
    return {bus: group for bus, group in groups.items() if len(group) > 1}


def _by_name(loads: list[Device]) -> Groups:
    """A name that also turns up at another bus, as "load" does in load_1, is no premises'."""
    groups = defaultdict(list)
    for load in loads:
        groups[ENDING.sub("", _plain(load.name))].append(load)
    return {
        name: group
        for name, group in groups.items()
        if len(group) > 1 and len({load.bus for load in group}) == 1
    }


def _with_free_ids(groups: Groups, loads: list[Device]) -> Groups:
    """Where a load already has the name, the group goes by its first load's."""
    taken = {load.name for load in loads}
    return {
        name
        if name not in taken or any(load.name == name for load in group)
        else group[0].name: group
        for name, group in groups.items()
    }


def _as_listed(loads: list[Device], listed: Mapping[str, list[str]]) -> Groups:
    by_name = {_plain(load.name): load for load in loads}
    apart = by_name.keys() - {_plain(name) for names in listed.values() for name in names}
    groups, problems = {}, []
    for customer, names in listed.items():
        where = f"merge_loads.{customer}"
        for name in (name for name in names if _plain(name) not in by_name):
            near = get_close_matches(_plain(name), by_name, n=1)
            hint = f"; did you mean {near[0]}?" if near else ""
            problems.append(InputProblem(where, f"the model has no load {name} in service{hint}"))
        group = [by_name[_plain(name)] for name in names if _plain(name) in by_name]
        if len({load.bus for load in group}) > 1:
            buses = some_of(load.bus for load in group)
            problems.append(
                InputProblem(where, f"a customer has one bus, and these loads are at {buses}")
            )
        if _plain(customer) in apart:
            problems.append(
                InputProblem(where, "another load has this name: list it too, or choose another")
            )
        if len(problems) >= PROBLEMS_SHOWN:
            break
        groups[customer.lower()] = group
    if problems:
        raise InputError(*problems[:PROBLEMS_SHOWN])
    return groups


def _suggestions(loads: list[Device], supply: Supply) -> Iterator[Notice]:
    loads = [load for load in loads if supply.volts_across(load.ports[0]) < LOW_VOLTAGE_V]
    groups, setting = _by_name(loads), "name"
    if not groups:
        at_bus, setting = _by_bus(loads), "bus"
        groups = {bus: group for bus, group in at_bus.items() if _is_one_per_leg(group, supply)}
    if groups:
        message = (
            f"At {count_of(len(groups), 'place')}, several loads look like one premises, but each "
            f"is a customer with an envelope of its own: {_listed(groups)}. If they share a meter, "
            f'set merge_loads to "{setting}".'
        )
        yield Notice(code="loads_share_premises", message=message)


def _is_one_per_leg(group: list[Device], supply: Supply) -> bool:
    """Whether they are on a split-phase service, and no two on the same leg or pair of legs."""
    ports = [frozenset(port) for load in group for port in load.ports]
    nodes = [node for port in ports for node in port]
    return len(set(ports)) == len(ports) and supply.is_split_phase(nodes)


def _listed(groups: Groups) -> str:
    return some_of((f"{n} ({some_of(load.name for load in g)})" for n, g in groups.items()), 3)


def _plain(name: str) -> str:
    """macOS may store an accent apart from its letter, where a keyboard gives the two as one."""
    return normalize("NFC", name.lower())
