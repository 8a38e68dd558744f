"""Figures that a power flow accepts but no real network has: mostly slips of units."""

from collections.abc import Iterator

import numpy as np

from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import some_of
from solver_core.readers.assembly.levels import LIVE_WINDING_PU, Levels
from solver_core.readers.assembly.supply import LIVE_V, Supply
from solver_core.readers.circuit import LOW_VOLTAGE_V, Circuit, Device, Element

HIGHEST_PHASE_V = 700e3
# Taps and source settings stay well inside this; a wrong kV or connection is sqrt(3) or more out.
WINDING_RANGE_PU = (0.65, 1.5)
# A load's kV is often phase to phase where phase to neutral is due, which is harmless.
DEVICE_RANGE_PU = (0.4, 2.2)
FITTING_RANGE_PU = (0.85, 1.15)
LV_TRANSFORMER_RANGE_KVA = (2.0, 10_000.0)
LEAST_LEAKAGE_PU = 0.002  # the smallest pole transformers have five times this
LARGEST_LV_PORT_KVA = 2000.0
LARGEST_LV_LINE_OHM = 10.0
# Of line for each customer. Two metres of the thickest cable have more.
LEAST_LV_OHM = 2e-4
LV_RATING_RANGE_A = (5.0, 20_000.0)


def check_plausibility(circuit: Circuit, supply: Supply, levels: Levels) -> list[Notice]:
    """Refuse a model whose voltages are wrong, and warn of other suspect figures."""
    _refuse_misfed_windings(circuit, supply, levels)

    def is_low_voltage(nodes: tuple[str, ...]) -> bool:
        return any(0 < levels.base_v[supply.position(node)] < LOW_VOLTAGE_V for node in nodes)

    low_voltage = [element for element in circuit.elements if is_low_voltage(element.nodes)]
    lines = [element for element in low_voltage if element.kind == "line"]
    line_ohms = {line.name: _series_ohms(line) for line in lines}
    loads = sum(device.is_load and is_low_voltage(device.ports[0]) for device in circuit.devices)
    # A few lines with their units right must not make up for all the others.
    usual_ohms = sorted(line_ohms.values())[: len(lines) - len(lines) // 20]
    too_little = 0 < sum(usual_ohms) < LEAST_LV_OHM * loads
    findings = {
        "A transformer's rating looks like VA given as kVA, which would make its impedance and "
        "its limit meaningless": [
            f"{e.name} has {e.rating_kva:,.0f} kVA"
            for e in low_voltage
            if e.rating_kva and e.rating_kva > LV_TRANSFORMER_RANGE_KVA[1]
        ],
        "A transformer's rating looks like MVA given as kVA": [
            f"{e.name} has {e.rating_kva:g} kVA"
            for e in low_voltage
            if e.rating_kva and e.rating_kva < LV_TRANSFORMER_RANGE_KVA[0]
        ],
        "A transformer has next to no reactance, which looks like per unit given as percent": [
            e.name for e in low_voltage if e.rating_kva and _lacks_leakage(e)
        ],
        "A low-voltage customer's power looks like W given as kW": [
            f"{d.kind}.{d.name} has {abs(d.load_kva):,.0f} kVA"
            for d in circuit.devices
            if is_low_voltage(d.ports[0]) and abs(d.load_kva) / len(d.ports) > LARGEST_LV_PORT_KVA
        ],
        "A low-voltage line's impedance looks like metres given as kilometres": [
            f"{name} has {ohms:,.0f} ohms"
            for name, ohms in line_ohms.items()
            if ohms > LARGEST_LV_LINE_OHM
        ],
        "The low-voltage lines have next to no impedance, which looks like kilometres given as "
        "metres": [f"{name} has {ohms:.1g} ohms" for name, ohms in line_ohms.items() if too_little],
        "A line's rating looks like amperes and kiloamperes mixed up": [
            f"{line.name} has {amps:,g} A"
            for line in lines
            if (amps := line.ratings_a[0]) < LV_RATING_RANGE_A[0]
            or LV_RATING_RANGE_A[1] < amps < np.inf
        ],
    }
    notices = [
        Notice(code="suspect_units", message=f"{text}: {some_of(names, 5)}.")
        for text, names in findings.items()
        if names
    ]
    return [*notices, *_check_device_voltages(circuit, supply)]


def devices_fit_their_buses(circuit: Circuit, supply: Supply) -> bool:
    low, high = FITTING_RANGE_PU
    return all(low <= share <= high for _, _, share in _device_volts(circuit, supply))


def _device_volts(circuit: Circuit, supply: Supply) -> list[tuple[Device, float, float]]:
    """Each live device that has a rated voltage, the volts that it sees, and their ratio."""
    return [
        (device, volts, volts / device.rated_v)
        for device in circuit.devices
        if device.rated_v and (volts := max(map(supply.volts_across, device.ports))) > LIVE_V
    ]


def _lacks_leakage(transformer: Element) -> bool:
    """Of one that steps the voltage down: a regulator rightly has next to none."""
    volts = [winding.rated_v for winding in transformer.windings]
    conductor, amps = max(transformer.ratings_a.items(), key=lambda rated: rated[1])
    own_s = transformer.admittance_s[conductor, conductor]
    if not (own_s and volts and max(volts) > WINDING_RANGE_PU[1] * min(volts)):
        return False
    return bool((1 / own_s).imag < LEAST_LEAKAGE_PU * min(volts) / amps)


def _series_ohms(line: Element) -> float:
    width = len(line.nodes) // 2
    is_closed = len(line.joins) == width
    return 1 / max(abs(line.admittance_s[0, width]), 1e-300) if is_closed else 0.0


def _refuse_misfed_windings(circuit: Circuit, supply: Supply, levels: Levels) -> None:
    for source in circuit.sources:
        if (rated_v := source.element.windings[0].rated_v) > HIGHEST_PHASE_V:
            problem = (
                f"{source.element.name} is at {rated_v / 1e3:,.0f} kV per phase: volts given as kV?"
            )
            raise InputError(InputProblem(source.element.where, problem))
    low, high = WINDING_RANGE_PU
    for element in [*circuit.elements, *(source.element for source in circuit.sources)]:
        seen_v = [supply.volts_across(winding.nodes) for winding in element.windings]
        shares = [v / w.rated_v for v, w in zip(seen_v, element.windings, strict=True)]
        # With a phase open some windings are rightly low, so go by the highest.
        if not shares or max(shares) <= LIVE_WINDING_PU or low <= max(shares) <= high:
            continue
        problem = (
            f"{element.name} is built for {element.windings[0].rated_v:,.0f} V across a winding "
            f"but gets {seen_v[0]:,.0f} V, so customers see about "
            f"{_typical_customer_v(circuit, supply):,.0f} V. {_source_advice(circuit)}"
        )
        raise InputError(InputProblem(element.where, problem))


def _typical_customer_v(circuit: Circuit, supply: Supply) -> float:
    """To three figures."""
    volts = [supply.volts_across(port) for device in circuit.devices for port in device.ports]
    return float(f"{np.median([v for v in volts if v > 1] or [0]):.3g}")


def _source_advice(circuit: Circuit) -> str:
    source = circuit.sources[0]
    windings = source.element.windings
    kv = windings[0].rated_v / 1e3 * (np.sqrt(3) if len(windings) == 3 else 1)
    default = ", OpenDSS's default" if np.isclose(kv, 115) else ""
    return (
        f"The source ({source.element.where}) is at {kv:g} kV{default}, and {source.pu:g} pu. "
        "Check its base kV, and the transformers' kV, connections and taps"
    )


def _check_device_voltages(circuit: Circuit, supply: Supply) -> Iterator[Notice]:
    low, high = DEVICE_RANGE_PU
    live = _device_volts(circuit, supply)
    misfits = {
        f"{d.kind}.{d.name} is rated {d.rated_v:,.0f} V"
        f"{' by default' if d.rated_v_is_assumed else ''} and sees {volts:,.0f} V": d
        for d, volts, share in live
        if not low <= share <= high
    }
    stated = [share for device, _, share in live if not device.rated_v_is_assumed]
    if sum(share > high for share in stated) > len(stated) / 2:
        text, device = next(item for item in misfits.items() if not item[1].rated_v_is_assumed)
        problem = f"{text}, and most customers are alike. {_source_advice(circuit)}"
        raise InputError(InputProblem(device.where, problem))
    if misfits:
        message = f"Check the bus and the kV of these customers: {some_of(misfits, 5)}."
        yield Notice(code="customer_voltage_mismatch", message=message)
