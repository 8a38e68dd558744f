"""The result: one interval's envelopes. `p` and `q` are flexible injection, export positive."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Status = Literal["secure", "stressed", "linear"]
Engine = Literal["structured", "clarabel"]
LimitKind = Literal["over_voltage", "under_voltage", "thermal", "capability", "no_supply"]


class Output(BaseModel):
    """A document written by Leeway: it can't hold NaN or infinity."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class Notice(Output):
    """A warning or an error."""

    code: str
    """Its kind, for programs, such as `unrated_lines`. Later versions may add kinds."""
    message: str
    """What was found, for people."""


class LimitedBy(Output):
    """What holds a limit down."""

    kind: LimitKind
    """A limit of the network, the customer's own `capability`, or `no_supply` where it is cut
    off."""
    element: str | None = None
    """The node or branch, such as `562.1` or `line.line12`, where the limit is the network's."""


class CustomerEnvelope(Output):
    """An independent customer's polygon, or a cohort member's box with no polygon."""

    id: str
    """The customer's id, which is its load's name in the network."""
    cohort: str | None
    """The id of the cohort that it is a member of. Null if it is independent."""
    export_kw: float
    """The most flexible power that it may give, on top of the fixed load, at `q_setpoint_kvar`."""
    import_kw: float
    """The most flexible power that it may draw, likewise."""
    q_setpoint_kvar: float
    """The reactive power at which those limits hold, injection positive. It is 0 in whatever the
    service publishes."""
    site_export_kw: float
    """The export limit at the meter: `export_kw` less the forecast load. It can be negative."""
    site_import_kw: float
    """The import limit at the meter: `import_kw` plus the forecast load. It can be negative."""
    polygon: list[tuple[float, float]] | None
    """Corners `[kW, kvar]` of all the flexible power allowed, export and injection positive. It is
    convex, counter-clockwise and not closed, and may be a segment or a point. Null for a cohort's
    member."""
    export_limited_by: LimitedBy
    """What keeps `export_kw` from being larger."""
    import_limited_by: LimitedBy
    """What keeps `import_kw` from being larger."""


class Halfspaces(Output):
    """The set `a_p p + a_q q <= b`, with rows of unit length."""

    a_p: list[list[float]]
    """A row for each facet, with a factor for each member's flexible kW, export positive."""
    a_q: list[list[float]]
    """The same for each member's kvar, injection positive."""
    b: list[float]
    """The bound of each row."""


class CohortEnvelope(Output):
    """The polytope that a cohort shares, and the largest totals in it."""

    id: str
    """The cohort's name. In the service, that is its aggregator's."""
    members: list[str]
    """The customers' ids, in the order of the columns of `halfspaces`."""
    export_kw: float
    """The largest total flexible export in the set. It may need reactive power."""
    import_kw: float
    """The same for import."""
    halfspaces: Halfspaces
    """The set, capabilities included. A point in it is safe only while every member keeps to it."""


class AcExtremes(Output):
    """The worst that the sets can do to the network, under AC power flow."""

    v_max_pu: float
    """The highest voltage at any node where the limits hold."""
    v_min_pu: float
    """The lowest voltage at any such node."""
    max_loading: float
    """The highest current, as a share of its rating."""
    proved: bool = False
    """Whether these are bounds that no point of the sets passes. In results of release 0.1 they are
    only the worst values that a search found."""


class FirmCaps(Output):
    """Caps at the meter on everyone's firm amounts, under which a trial design met them all."""

    found: bool
    """False where there are none, or the design is `linear`, for which none are sought."""
    export_kw: float | None = None
    """The cap on `firm_export_kw - load_kw`. Null where export needs none."""
    import_kw: float | None = None
    """The cap on `firm_import_kw + load_kw`. Null where import needs none."""


class Summary(Output):
    """Figures for the feeder as a whole."""

    objective: float
    """The design problem's optimum, in natural logarithms of kW."""
    range_kw: float
    """The largest total export plus the largest total import."""
    area_kva2: float
    """The area of the sum of everyone's P-Q regions, in kW times kvar."""
    gini_p: float
    """How unevenly range is shared, from 0, which is in proportion to the weights, towards 1."""
    gini_area: float
    """The same for the areas of the P-Q regions."""
    engine: Engine
    """What solved the design problem: Leeway's own `structured` method, or Clarabel."""
    design_s: float
    """The time from the imported network to the finished result."""
    ac: AcExtremes | None = None
    """The extremes of voltage and loading. A `linear` result has none."""
    firm_caps: FirmCaps | None = None
    """What would fit, where the design warns `firm_not_met`. Otherwise null."""


class Result(Output):
    """Sets that are safe together. Never mix them with another result's."""

    status: Status
    """`secure` sets are proved to keep the limits. With `stressed` ones, idle already breaks a
    limit and the sets make it no worse. `linear` sets keep only the linearised limits, and are not
    proved."""
    customers: list[CustomerEnvelope]
    """An envelope for every customer of the case."""
    cohorts: list[CohortEnvelope]
    """The set that each cohort shares."""
    summary: Summary
    """The feeder's total range, how fairly it is shared, and how near the limits it goes."""
    warnings: list[Notice]
    """What the design and the network's import found that a network engineer should know."""

    def to_json(self) -> str:
        """The result file. Where the sets are `linear`, `summary.ac` is left out."""
        return self.model_dump_json(exclude=None if self.summary.ac else {"summary": {"ac"}})


class Verification(Output):
    """Whether a result's sets are known to hold for a case. If not, `reason` names a limit."""

    holds: bool  # false means not proved, which need not mean unsafe
    status: Status | None = None  # `secure` or `stressed`, where they hold
    reason: str | None = None
