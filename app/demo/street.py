"""Wattle Street: an invented suburban feeder, written out as an OpenDSS model.

A 250 kVA transformer feeds an overhead main with two spurs. The neutral is a conductor of its own,
earthed at the transformer and at every pole. As in most old streets, phase 1 has too many houses.
"""

from dataclasses import dataclass

NOMINAL_VOLTAGE_V = 230.0

# Each run of poles: its name, where it branches off, its conductor, its spans, and the step east
# and north between poles in metres.
_RUNS = (
    ("main", "substation", "aerial_150", 9, (30, 0)),
    ("lane", "main3", "aerial_95", 5, (0, 30)),
    ("court", "main6", "aerial_95", 6, (0, -24)),
)
_PHASE_PATTERN = (1, 2, 1, 3, 1, 2, 3, 1, 2, 1, 3, 2, 1)

# Ohms per km of each conductor, and its rating in amperes.
_CONDUCTORS = {"aerial_150": (0.24, 280), "aerial_95": (0.37, 215)}
_EARTH_RETURN_OHM_PER_KM = 0.049

_SUPPLY = """\
clear
set defaultbasefrequency=50
new circuit.wattle_street basekv=11 pu=1.02 bus1=grid mvasc3=120 mvasc1=90
new transformer.substation phases=3 windings=2 xhl=4 %loadloss=1.1
~ wdg=1 bus=grid conn=delta kv=11 kva=250
~ wdg=2 bus=substation.1.2.3.4 conn=wye kv=0.41 kva=250
new reactor.earth_substation phases=1 bus1=substation.4 bus2=substation.0 r=0.8 x=0
new linecode.service nphases=2 units=km normamps=80 cmatrix=[0|0 0]
~ rmatrix=[1.2|0.049 1.2] xmatrix=[0.8|0.72 0.8]"""


@dataclass(frozen=True)
class Pole:
    name: str
    fed_from: str
    conductor: str
    span_m: int
    position_m: tuple[int, int]


@dataclass(frozen=True)
class House:
    number: int
    pole: Pole
    phase: int

    @property
    def id(self) -> str:
        return f"house{self.number}"


def _poles() -> list[Pole]:
    positions, poles = {"substation": (0, 0)}, []
    for run, previous, conductor, spans, (east, north) in _RUNS:
        for number in range(1, spans + 1):
            name, (x, y) = f"{run}{number}", positions[previous]
            positions[name] = (x + east, y + north)
            poles.append(Pole(name, previous, conductor, abs(east + north), positions[name]))
            previous = name
    return poles


POLES = _poles()
HOUSES = [
    House(index + 1, POLES[index // 2], _PHASE_PATTERN[index % len(_PHASE_PATTERN)])
    for index in range(2 * len(POLES))
]


def opendss_model() -> str:
    lines = [_SUPPLY, *(_line_code(name, *figures) for name, figures in _CONDUCTORS.items())]
    positions = {"grid": (-20, 0), "substation": (0, 0)}
    for pole in POLES:
        positions[pole.name] = pole.position_m
        lines += [
            f"new line.{pole.name} bus1={pole.fed_from}.1.2.3.4 bus2={pole.name}.1.2.3.4 "
            f"linecode={pole.conductor} length={pole.span_m} units=m",
            f"new reactor.earth_{pole.name} phases=1 bus1={pole.name}.4 bus2={pole.name}.0 "
            "r=25 x=0",
        ]
    for house in HOUSES:
        (x, y), side = house.pole.position_m, 12 if house.number % 2 else -12
        positions[house.id] = (x + side, y + side)
        wires = f"{house.phase}.4"
        lines += [
            f"new line.service{house.number} bus1={house.pole.name}.{wires} "
            f"bus2={house.id}.{wires} linecode=service length={14 + house.number * 7 % 17} units=m",
            f"new load.{house.id} phases=1 bus1={house.id}.{wires} kv=0.23 kw=1.2 pf=0.95",
        ]
    lines += ["set voltagebases=[11 0.4]", "calcvoltagebases"]
    lines += [f"setbusxy bus={bus} x={x} y={y}" for bus, (x, y) in positions.items()]
    return "\n".join([*lines, "solve", ""])


def _line_code(name: str, ohm_per_km: float, rating_a: int) -> str:
    def matrix(own: float, mutual: float) -> str:
        return "|".join(" ".join([f"{mutual:g}"] * row + [f"{own:g}"]) for row in range(4))

    resistance = matrix(ohm_per_km + _EARTH_RETURN_OHM_PER_KM, _EARTH_RETURN_OHM_PER_KM)
    return (
        f"new linecode.{name} nphases=4 units=km normamps={rating_a} cmatrix=[{matrix(0, 0)}]\n"
        f"~ rmatrix=[{resistance}] xmatrix=[{matrix(0.76, 0.67)}]"
    )
