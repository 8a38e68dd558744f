"""A model as its file describes it, before asking what is live. Every format is read into this.

Nodes are named "bus.number", in lower case, and `EARTH_NODE` is the reference.
"""

from dataclasses import dataclass, field

from solver_core.arrays import Complexes
from solver_core.formats.result import Notice

EARTH_NODE = ""
LOW_VOLTAGE_V = 1000.0  # phase to neutral
USUAL_RANGE_PU = (0.9, 1.1)
SET_IN_POLICY = "set v_min_pu and v_max_pu in the policy"

NodePair = tuple[str, str]


def bus_of(node: str) -> str:
    return node.rpartition(".")[0]


@dataclass(frozen=True)
class Winding:
    """One phase of a transformer winding or of a source, and the volts it is built for."""

    nodes: NodePair
    rated_v: float


@dataclass(frozen=True)
class Element:
    """A line, transformer, source or shunt, as the admittances between its nodes."""

    name: str  # "kind.name"
    nodes: tuple[str, ...]  # (conductors,) of all its terminals
    admittance_s: Complexes  # (conductors, conductors)
    joins: tuple[NodePair, ...] = ()  # the nodes that it connects by metal
    windings: tuple[Winding, ...] = ()
    ratings_a: dict[int, float] = field(default_factory=dict)  # by watched conductor
    line_code: str = ""
    rating_is_assumed: bool = False
    rating_kva: float | None = None  # transformers only
    is_delta_delta: bool = False  # three-phase, with no star winding
    where: str = ""  # the file and line that define it

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(bus_of(node) for node in self.nodes if node != EARTH_NODE))


@dataclass(frozen=True)
class Source:
    """A voltage source as its Norton equivalent."""

    element: Element
    amps_per_pu: Complexes  # (conductors,) injected into `element.nodes`
    pu: float


@dataclass(frozen=True)
class Device:
    """A load, generator or battery. Its power is spread equally over its ports."""

    kind: str
    name: str
    ports: tuple[NodePair, ...]
    load_kva: complex  # consumption; negative for generation
    is_load: bool
    rated_v: float | None = None  # across each port, where the format has it
    where: str = ""
    rated_v_is_assumed: bool = False

    @property
    def bus(self) -> str:
        return bus_of(max(node for port in self.ports for node in port))


@dataclass(frozen=True)
class Circuit:
    """Everything in service in the model."""

    elements: list[Element]
    sources: list[Source]
    devices: list[Device]
    declared_base_v: dict[str, float]  # phase to neutral, by bus, where the model states it
    coordinates: dict[str, tuple[float, float]]
    warnings: list[Notice]
    solved_v: dict[str, complex] | None = None  # by node, from the format's own power flow
