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
    """Every live phase node, at every voltage level, measured against its neutral or earth."""

    nodes: Indices  # (points, 2) the phase, then its reference
    base_v: Reals  # (points,) the volts that are 1 pu at that level
    serves_customers: Flags  # (points,) whether that level has customers


@dataclass(frozen=True)
class Conductors:
    """Every conductor of a line (neutrals too) and every phase of a transformer winding."""

    elements: tuple[str, ...]  # (conductors,) such as "line.line12"
    line_codes: tuple[str, ...]  # (conductors,) lower case; empty where there is none
    rating_a: Reals  # (conductors,) infinite where there is none
    amps_per_volt: csr_array  # (conductors, nodes) node voltages to currents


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
