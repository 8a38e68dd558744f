"""Copy the circuit out of an engine that has run a model."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from math import inf, isclose, sqrt
from typing import Any

import numpy as np
from opendssdirect import DSSException

from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import some_of
from solver_core.readers.circuit import (
    EARTH_NODE,
    Circuit,
    Device,
    Element,
    NodePair,
    Source,
    Winding,
)
from solver_core.readers.opendss.engine import Engine

DEVICES = ("load", "generator", "pvsystem", "storage")
TWO_ENDED = ("line", "reactor", "capacitor", "fault")
METERS = ("monitor", "energymeter", "sensor")
INVERTER_CONTROLS = (
    "invcontrol",
    "expcontrol",
    "storagecontroller",
    "gendispatcher",
    "espvlcontrol",
)
NETWORK_CONTROLS = ("regcontrol", "capcontrol", "swtcontrol", "relay", "recloser", "fuse")
DEFAULT_BASES_KV = (0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0)
DEFAULT_DEVICE_KV = 12.47
WHOLE_MATRIX = 2
FIXED_KVAR_MODELS = (6, 7)
# The engine takes a reactance of zero for a hundred times its default.
REACTANCES_FOR_ZERO = {"xhl": 700, "xht": 3500, "xlt": 3000}


def copy_circuit(engine: Engine, defined_at: Mapping[str, str]) -> Circuit:
    """The circuit with taps and switches as the script left them."""
    # Not `set mode`, which would close every switch that has a fuse or a control on it.
    engine.Text.Command("set controlmode=off")
    declared_base_v = _declared_bases(engine)
    if engine.Solution.Year():
        # Any edit has a load's admittance worked out again, and so with its growth.
        engine.Text.Command("batchedit load..* numcust=1")
    engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    node_names = [EARTH_NODE, *(node.lower() for node in engine.Circuit.YNodeOrder())]
    elements, sources, devices = [], [], []
    others: dict[str, list[str]] = defaultdict(list)
    for full_name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(full_name)
        name = full_name.lower()
        kind, where = name.partition(".")[0], defined_at.get(name, "")
        if kind in METERS or not engine.CktElement.Enabled():
            continue
        if kind not in (*DEVICES, *TWO_ENDED, "transformer", "vsource"):
            others[kind].append(name)
            continue
        nodes = tuple(node_names[ref] for ref in engine.CktElement.NodeRef())
        if kind in DEVICES:
            devices.append(_device(engine, name, nodes, where))
            continue
        admittance_s = _complexes(engine.CktElement.YPrim()).reshape(len(nodes), -1, order="F")
        element = Element(name, nodes, admittance_s, where=where)
        if kind == "vsource":
            sources.append(_source(engine, element))
        elif kind == "transformer":
            elements.append(_transformer(engine, element))
        else:
            elements.append(_two_ended(engine, element))
    _refuse_unmodelled(others, defined_at)
    warnings = _control_warnings(others)
    return Circuit(elements, sources, devices, declared_base_v, {}, warnings, _solve(engine))


def _solve(engine: Engine) -> dict[str, complex] | None:
    """The voltages that the model's author sees, with loads that give way as the voltage falls."""
    try:
        engine.Text.Command("solve tolerance=1e-7 maxiterations=200")
    except DSSException:
        return None
    volts = _complexes(engine.Circuit.YNodeVArray())
    if not (engine.Solution.Converged() and np.isfinite(volts).all()):
        return None
    return dict(zip(map(str.lower, engine.Circuit.YNodeOrder()), volts.tolist(), strict=True))


def _complexes(interleaved: Any) -> Any:
    return np.array(interleaved, dtype=float).view(complex)


def _declared_bases(engine: Engine) -> dict[str, float]:
    """By bus. OpenDSS's built-in list of bases is nobody's choice, so it doesn't count."""
    built_in = tuple(engine.Settings.VoltageBases()) == DEFAULT_BASES_KV
    unchosen_v = np.array(DEFAULT_BASES_KV if built_in else []) * 1e3 / sqrt(3)
    engine.Text.Command("makebuslist")
    base_v = _bus_bases(engine)
    if not (base_v or built_in):
        engine.Text.Command("calcvoltagebases")
        base_v = _bus_bases(engine)
    return {bus: v for bus, v in base_v.items() if not (np.abs(unchosen_v - v) < 1e-6).any()}


def _bus_bases(engine: Engine) -> dict[str, float]:
    base_v = {}
    for position, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(position)
        if 0 < (volts := engine.Bus.kVBase() * 1e3) < inf:
            base_v[bus.lower()] = volts
    return base_v


def _phase_pairs(nodes: tuple[str, ...], phases: int, is_delta: bool) -> tuple[NodePair, ...]:
    if is_delta:
        ring = nodes[: phases + 1] if phases < 3 else nodes[:phases]
        return tuple((ring[k], ring[(k + 1) % len(ring)]) for k in range(phases))
    return tuple((nodes[k], nodes[-1]) for k in range(phases))


def _device(engine: Engine, name: str, nodes: tuple[str, ...], where: str) -> Device:
    kind, _, own_name = name.partition(".")
    is_open = engine.CktElement.IsOpen(1, 0)
    is_delta = engine.Properties.Value("conn").lower() in ("delta", "ll")
    ports = _phase_pairs(nodes, engine.CktElement.NumPhases(), is_delta)
    if is_open:
        problem = f"{name} has an open terminal. Disable it, or open the line that feeds it"
        raise InputError(InputProblem(where, problem))
    kv = float(engine.Properties.Value("kv"))
    rated_v = 1e3 * kv / (1 if is_delta or len(ports) == 1 else sqrt(3))
    if kind == "load":
        engine.Loads.Name(own_name)
        scale = 1 if engine.Loads.Status() else engine.Solution.LoadMult()
        load_kva = scale * complex(engine.Loads.kW(), engine.Loads.kvar())
        if engine.Solution.Year():
            # The engine tells a load's power after growth only as the admittance across a port.
            port_s = -_complexes(engine.CktElement.YPrim())[1 if is_delta else len(nodes) - 1]
            load_kva = len(ports) * complex(port_s).conjugate() * rated_v**2 / 1e3
        if engine.Loads.Model() in FIXED_KVAR_MODELS:
            load_kva = complex(load_kva.real, engine.Loads.kvar())
    elif kind == "pvsystem":
        engine.PVsystems.Name(own_name)
        load_kva = -complex(engine.PVsystems.kW(), engine.PVsystems.kvar())
    else:
        load_kva = -complex(*(float(engine.Properties.Value(key)) for key in ("kw", "kvar")))
        if kind == "generator" and engine.Properties.Value("status").lower() != "fixed":
            load_kva *= engine.Solution.GenMult()
    is_load, is_assumed = kind == "load", kv == DEFAULT_DEVICE_KV
    return Device(kind, own_name, ports, load_kva, is_load, rated_v or None, where, is_assumed)


def _source(engine: Engine, element: Element) -> Source:
    engine.Vsources.Name(element.name.partition(".")[2])
    phases = engine.Vsources.Phases()
    if engine.Vsources.Frequency() != engine.Solution.Frequency():
        problem = (
            f"{element.name} runs at {engine.Vsources.Frequency():g} Hz and the circuit at "
            f"{engine.Solution.Frequency():g} Hz. Put Set DefaultBaseFrequency before New Circuit"
        )
        raise InputError(InputProblem(element.where, problem))
    phase_v = engine.Vsources.BasekV() * 1e3 / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
    turn = {"p": -1, "n": 1, "z": 0}[engine.Properties.Value("sequence")[0].lower()]
    angles = np.radians(engine.Vsources.AngleDeg() + turn * 360 * np.arange(phases) / phases)
    amps_per_pu = element.admittance_s[:, :phases] @ (phase_v * np.exp(1j * angles))
    ends = zip(element.nodes[:phases], element.nodes[phases:], strict=True)
    windings = tuple(Winding(pair, float(phase_v)) for pair in ends)
    return Source(replace(element, windings=windings), amps_per_pu, engine.Vsources.PU())


def _transformer(engine: Engine, element: Element) -> Element:
    phases, width = engine.CktElement.NumPhases(), engine.CktElement.NumConductors()
    transformer = engine.Transformers
    transformer.Name(element.name.partition(".")[2])
    _refuse_zero_reactance(engine, element)
    deltas = 0
    windings, ratings_a, ratings_kva, rated_kv, joins = [], {}, [], [], []
    for number in range(transformer.NumWindings()):
        transformer.Wdg(number + 1)
        nodes = element.nodes[number * width : (number + 1) * width]
        is_delta = transformer.IsDelta()
        deltas += is_delta
        if not (transformer.kV() > 0 and transformer.kVA() > 0):
            raise InputError(
                InputProblem(element.where, f"{element.name} needs a kV and kVA above zero")
            )
        phase_kv = transformer.kV() / (sqrt(3) if phases > 1 else 1)
        rated_v = 1e3 * (transformer.kV() if is_delta else phase_kv)
        if not engine.CktElement.IsOpen(number + 1, 0):
            windings += [Winding(ends, rated_v) for ends in _phase_pairs(nodes, phases, is_delta)]
        else:
            closed = [k for k in range(phases) if not engine.CktElement.IsOpen(number + 1, k + 1)]
            windings += [Winding(_phase_pairs(nodes, phases, is_delta)[k], rated_v) for k in closed]
        if not is_delta and transformer.Rneut() >= 0:
            joins.append((nodes[-1], EARTH_NODE))
        for phase in range(phases):
            ratings_a[number * width + phase] = transformer.kVA() / phases / phase_kv
        ratings_kva.append(transformer.kVA())
        rated_kv.append(transformer.kV())
    if phases == 1:
        # Models often give each half of a centre-tapped winding the kVA of the whole.
        for half, whole in _half_windings(element.nodes, rated_kv):
            amps = ratings_kva[whole] / 2 / rated_kv[half]
            ratings_a[half * width] = min(ratings_a[half * width], amps)
    return replace(
        element,
        windings=tuple(windings),
        joins=tuple(joins),
        ratings_a=ratings_a,
        rating_kva=max(ratings_kva),
        is_delta_delta=phases == 3 and deltas == len(ratings_kva),
    )


def _refuse_zero_reactance(engine: Engine, transformer: Element) -> None:
    in_force = [float(x) for x in engine.Properties.Value("xscarray").strip("[]").split()]
    for name, percent in REACTANCES_FOR_ZERO.items():
        if any(isclose(x, percent) for x in in_force):
            problem = (
                f"{transformer.name} has {name}=0, which OpenDSS turns into {percent:,} %. Give "
                "the real reactance, or 0.01 for next to none"
            )
            raise InputError(InputProblem(transformer.where, problem))


def _half_windings(nodes: tuple[str, ...], rated_kv: list[float]) -> list[tuple[int, int]]:
    """Of a single-phase transformer, each half of a centre-tapped winding and what feeds it."""
    ends = [set(nodes[2 * number : 2 * number + 2]) for number in range(len(rated_kv))]
    for first, second in reversed(list(combinations(range(len(rated_kv)), 2))):
        if rated_kv[first] == rated_kv[second] and ends[first] & ends[second]:
            others = [number for number in range(len(rated_kv)) if number not in (first, second)]
            return [(half, whole) for half in (first, second) for whole in others[:1]]
    return []


def _two_ended(engine: Engine, element: Element) -> Element:
    width, active = engine.CktElement.NumConductors(), engine.CktElement
    closed = list(range(width)) if len(element.nodes) > width else []
    if closed and (active.IsOpen(1, 0) or active.IsOpen(2, 0)):
        closed = [k for k in closed if not (active.IsOpen(1, k + 1) or active.IsOpen(2, k + 1))]
    joins = tuple((element.nodes[k], element.nodes[width + k]) for k in closed)
    if element.kind != "line":
        # A shunt's far end is earth or a star point, which doesn't make that a part of the phase.
        return replace(element, joins=tuple(pair for pair in joins if _is_series(element, pair)))
    engine.Lines.Name(element.name.partition(".")[2])
    line_code = engine.Lines.LineCode().lower()
    return replace(element, joins=joins, ratings_a=_ratings_a(engine, width), line_code=line_code)


def _ratings_a(engine: Engine, width: int) -> dict[int, float]:
    """OpenDSS rates a line by its first wire, which would overrate a thinner neutral."""
    amps = engine.Lines.NormAmps()
    ratings_a = dict.fromkeys(range(width), amps if amps > 0 else inf)
    wires = []
    if geometry := engine.Lines.Geometry():
        engine.LineGeometries.Name(geometry)
        wires = engine.LineGeometries.Conductors()
    elif engine.Lines.Spacing():
        wires = engine.Properties.Value("wires").strip("[]").split(", ")
    for k, wire in enumerate(wires[:width]):
        if wire != wires[0] and wire in engine.WireData.AllNames():
            engine.WireData.Name(wire)
            if (amps := engine.WireData.NormAmps()) > 0:
                ratings_a[k] = min(ratings_a[k], amps)
    return ratings_a


def _is_series(element: Element, pair: NodePair) -> bool:
    if EARTH_NODE in pair:
        return element.kind != "capacitor"
    return len(element.buses) > 1 and all(element.nodes.count(node) == 1 for node in pair)


def _refuse_unmodelled(others: dict[str, list[str]], defined_at: Mapping[str, str]) -> None:
    problems = [
        InputProblem(
            defined_at.get(names[0], ""),
            f"Leeway has no model of {some_of(names)}. Replace it with lines, transformers, "
            "loads or generators, or disable it",
        )
        for kind, names in others.items()
        if kind not in (*INVERTER_CONTROLS, *NETWORK_CONTROLS)
    ]
    if problems:
        raise InputError(*problems)


def _control_warnings(others: dict[str, list[str]]) -> list[Notice]:
    warnings = []
    if names := [name for kind in INVERTER_CONTROLS for name in others.get(kind, [])]:
        message = (
            f"Inverter controls are not modelled: {some_of(names)}. Envelopes hold for the power "
            "at the connection, whatever volt-var or volt-watt response produces it."
        )
        warnings.append(Notice(code="inverter_controls_not_modelled", message=message))
    if names := [name for kind in NETWORK_CONTROLS for name in others.get(kind, [])]:
        message = (
            f"Network controls are not modelled: {some_of(names, 5)}. Taps, capacitors and "
            "switches stay where the model leaves them."
        )
        warnings.append(Notice(code="controls_not_modelled", message=message))
    return warnings
