"""The result: one interval's envelopes. `p` and `q` are flexible injection, export positive."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

# `secure` sets are proved to keep the limits. With `stressed` ones, idle already breaks a limit and
# the sets make it no worse. `linear` sets keep only the linearised limits, and are not proved.
Status = Literal["secure", "stressed", "linear"]
Engine = Literal["structured", "clarabel"]
LimitKind = Literal["over_voltage", "under_voltage", "thermal", "capability", "no_supply"]


class Output(BaseModel):
    """A document written by Leeway: it can't hold NaN or infinity."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Notice(Output):
    """A warning or an error. Programs go by `code`; `message` is for people."""

    code: str
    message: str


class LimitedBy(Output):
    """What holds a limit down. `element` is the node or branch, for the network's limits."""

    kind: LimitKind
    element: str | None = None


class CustomerEnvelope(Output):
    """An independent customer's polygon, or a cohort member's box with no polygon."""

    id: str
    cohort: str | None
    export_kw: float  # the limit on flexible power, at the setpoint
    import_kw: float
    q_setpoint_kvar: float
    site_export_kw: float  # the same limit at the meter: `export_kw - load_kw`
    site_import_kw: float  # `import_kw + load_kw`
    polygon: list[tuple[float, float]] | None  # convex corners `(p, q)`, anticlockwise
    export_limited_by: LimitedBy
    import_limited_by: LimitedBy


class Halfspaces(Output):
    """`a_p p + a_q q <= b`, with rows of unit length and columns in the members' order."""

    a_p: list[list[float]]  # (facets, members)
    a_q: list[list[float]]
    b: list[float]


class CohortEnvelope(Output):
    """The polytope that a cohort shares, and the largest totals in it."""

    id: str
    members: list[str]
    export_kw: float
    import_kw: float
    halfspaces: Halfspaces


class AcExtremes(Output):
    """Bounds that no point of the sets passes, where `proved`.

    Results of release 0.1 are not proved: theirs are the worst values that a search found.
    """

    v_max_pu: float
    v_min_pu: float
    max_loading: float  # current as a share of its rating
    proved: bool = False


class Summary(Output):
    """Figures for the feeder as a whole."""

    objective: float  # the design problem's optimum, in natural logarithms of kW
    range_kw: float  # the largest total export plus the largest total import
    area_kva2: float  # of the sum of everyone's P-Q regions
    gini_p: float  # how unevenly range is shared, for the weights: 0 is in proportion to them
    gini_area: float  # the same for area
    engine: Engine
    design_s: float  # from the imported network to the finished result
    ac: AcExtremes | None = None  # none for a `linear` result


class Result(Output):
    """Sets that are safe together. Never mix them with another result's."""

    status: Status
    customers: list[CustomerEnvelope]
    cohorts: list[CohortEnvelope]
    summary: Summary
    warnings: list[Notice]

    def to_json(self) -> str:
        """The result file. Where the sets are `linear`, `summary.ac` is left out."""
        return self.model_dump_json(exclude=None if self.summary.ac else {"summary": {"ac"}})


class Verification(Output):
    """Whether a result's sets are known to hold for a case. If not, `reason` names a limit."""

    holds: bool  # false means not proved, which need not mean unsafe
    status: Status | None = None  # `secure` or `stressed`, where they hold
    reason: str | None = None
