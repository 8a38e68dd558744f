"""A network as plain arrays, whichever file format it came from.

Nodes are indexed from zero, and `EARTH` stands for the reference. Loads and generators are not part
of the admittance matrix: they enter as currents at the customers' ports.
"""

from dataclasses import dataclass

from scipy.sparse import csc_array, csr_array

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.formats.report import Geometry, ImportReport

EARTH = -1


@dataclass(frozen=True)
class Ports:
    """One phase of one customer each. A customer with no supply has none."""

    customer: Indices  # (ports,) position in `Network.customer_ids`
    nodes: Indices  # (ports, 2) exported current enters the first and returns by the second


@dataclass(frozen=True)
class VoltagePoints:
    """Every live phase node, at every voltage level, measured against its neutral or earth.

    After those come the pairs of phases that customers are connected between. An unearthed level
    that floats off centre has only pairs. At any point, 1 pu is `base_multiple` times the level's
    base, whether that is `base_v` or `nominal_voltage_v`.
    """

    nodes: Indices  # (points, 2) the phase, then its reference
    base_v: Reals  # (points,) the phase-to-neutral volts that are 1 pu at that level
    base_multiple: Reals  # (points,) 1, but sqrt(3) between phases, and 2 across a centre tap
    is_between_phases: Flags  # (points,)
    serves_customers: Flags  # (points,) whether that level has customers


@dataclass(frozen=True)
class Conductors:
    """Every conductor of a line (neutrals too) and every phase of a transformer winding.

    After those comes the return current of each line that has several conductors.
    """

    elements: tuple[str, ...]  # (conductors,) such as "line.line12"
    line_codes: tuple[str, ...]  # (conductors,) lower case; empty where there is none
    rating_a: Reals  # (conductors,) infinite where there is none
    amps_per_volt: csr_array  # (conductors, nodes) node voltages to currents
    is_return: Flags  # (conductors,)


@dataclass(frozen=True, eq=False)
class Network:
    """An imported model. Its settings (`NetworkSettings`) are applied later, at each design."""

    node_names: tuple[str, ...]  # (nodes,) "bus.phase", lower case; live nodes only
    node_bus: Indices  # (nodes,) position in `geometry.buses`
    admittance_s: csc_array  # (nodes, nodes) with the sources' own admittances
    source_a: Complexes  # (nodes,) Norton currents of the sources as modelled
    source_a_per_pu: Complexes  # (nodes,) the same with every source at 1 pu
    customer_ids: tuple[str, ...]  # (customers,) lower case
    model_load_kva: Complexes  # (customers,) the model's own consumption, net of generation
    ports: Ports
    voltage_points: VoltagePoints
    conductors: Conductors
    geometry: Geometry
    report: ImportReport

    def point_name(self, point: int) -> str:
        """Such as "bus.1" for a phase, and "bus.1-2" between two."""
        phase, reference = map(int, self.voltage_points.nodes[point])
        if not self.voltage_points.is_between_phases[point]:
            return self.node_names[phase]
        return f"{self.node_names[phase]}-{self.node_names[reference].rpartition('.')[2]}"
