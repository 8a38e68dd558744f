"""Seeded low-voltage streets of any size, as OpenDSS scripts."""

import numpy as np

NOMINAL_V = 230.0
CUSTOMERS_PER_WAY = 50


def street_script(customers, seed, four_wire=False, three_phase_share=0.0, span_m=25.0):
    """One transformer, and a branching main for every fifty customers, named h1, h2 and so on."""
    rng = np.random.default_rng(seed)
    wires = ".1.2.3.4" if four_wire else ".1.2.3"
    lines = [
        "set defaultbasefrequency=50",
        "new circuit.street basekv=11 pu=1 mvasc3=2000 mvasc1=1600",
        f"new transformer.tx buses=[sourcebus lv{wires}] conns=[delta wye] kvs=[11 0.39837]"
        f" kvas=[{max(5 * customers, 50)} {max(5 * customers, 50)}] xhl=4 %loadloss=1",
        _line_code("main", 0.21, 0.07, 300, four_wire),
        _line_code("service", 1.15, 0.09, 90, four_wire),
    ]
    if four_wire:
        lines.append("new reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=0.5 x=0")
    poles = ["lv"]
    for number in range(1, customers + 1):
        if (number - 1) % CUSTOMERS_PER_WAY == 0:
            poles = ["lv"]
        if len(poles) == 1 or rng.random() < 0.5:
            parent = poles[-1] if rng.random() < 0.8 else poles[rng.integers(len(poles))]
            poles.append(f"pole{number}")
            length_m = span_m * rng.uniform(0.5, 1.5)
            lines.append(_line(f"main{number}", parent, poles[-1], wires, "main", length_m))
        house, length_m = f"house{number}", rng.uniform(5, 30)
        lines.append(_line(f"service{number}", poles[-1], house, wires, "service", length_m))
        if rng.random() < three_phase_share:
            connection = f"phases=3 bus1={house}{wires} kv=0.4"
        else:
            connection = f"phases=1 bus1={house}.{rng.integers(1, 4)}{'.4' * four_wire} kv=0.23"
        lines.append(f"new load.h{number} {connection} kw=0.5 pf=0.95")
    return "\n".join([*lines, "set voltagebases=[11 0.39837]", "calcvoltagebases", "solve", ""])


def _line_code(name, ohm_per_km, reactance, amps, four_wire):
    if not four_wire:
        return (
            f"new linecode.{name} nphases=3 units=km normamps={amps} c1=0 c0=0"
            f" r1={ohm_per_km} x1={reactance} r0={3 * ohm_per_km} x0={1.3 * reactance}"
        )

    def matrix(own, mutual):
        return " | ".join(" ".join([str(mutual)] * row + [str(own)]) for row in range(4))

    return (
        f"new linecode.{name} nphases=4 units=km normamps={amps} cmatrix=[{matrix(0, 0)}]"
        f" rmatrix=[{matrix(ohm_per_km + 0.05, 0.05)}] xmatrix=[{matrix(reactance + 0.7, 0.7)}]"
    )


def _line(name, start, end, wires, code, length_m):
    return (
        f"new line.{name} bus1={start}{wires} bus2={end}{wires} phases={wires.count('.')}"
        f" linecode={code} length={length_m:.1f} units=m"
    )
