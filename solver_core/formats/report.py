"""What reading a network model found, and how to draw the network."""

from solver_core.formats.result import Notice, Output


class VoltageLevel(Output):
    """The live buses of one base voltage, and their range under the model's own loads."""

    base_v: float  # phase to neutral
    buses: int
    customers: int
    v_min_pu: float | None = None
    v_max_pu: float | None = None


class ImportReport(Output):
    """Counts, and whatever a network engineer should know before trusting the model.

    Voltages and loading are those under the model's own loads, and null if it has no solution.
    """

    customers: int
    buses: int
    warnings: list[Notice]
    errors: list[Notice]
    master: str | None = None
    lines: int = 0
    transformers: int = 0
    sources: int = 0
    loops: int = 0
    generators: int = 0
    customers_without_supply: list[str] = []
    load_kw: float = 0.0
    generation_kw: float = 0.0
    voltage_levels: list[VoltageLevel] = []
    v_min_pu: float | None = None  # over the levels that have customers
    v_max_pu: float | None = None
    max_loading: float | None = None


class Bus(Output):
    """A bus, with its coordinates where the model gives them."""

    id: str
    x: float | None = None
    y: float | None = None
    is_source: bool = False
    customers: list[str] = []


class Branch(Output):
    """A line, switch or transformer, named as in `limited_by`: `line.line12`."""

    id: str
    from_bus: str
    to_bus: str


class Geometry(Output):
    """The network as a graph."""

    buses: list[Bus]
    branches: list[Branch]
