"""What reading a network model found, and how to draw the network."""

from solver_core.formats.result import Notice, Output


class ImportReport(Output):
    """Counts, and whatever a network engineer should know before trusting the model."""

    customers: int
    buses: int
    warnings: list[Notice]
    errors: list[Notice]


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
