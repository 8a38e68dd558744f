"""What is sent and answered. Fields have the API's names, and its signs: export is positive."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Capability:
    """Flexible power, on top of the fixed load. `coordinated` puts a customer in the cohort.

    `volt_var` is a preset's name, or points of volts and kvar. For either, None keeps what was
    declared before.
    """

    id: str
    max_export_kw: float
    max_import_kw: float
    max_inject_kvar: float = 0.0
    max_absorb_kvar: float = 0.0
    rating_kva: float | None = None
    coordinated: bool | None = None
    volt_var: str | list[tuple[float, float]] | None = None


@dataclass(frozen=True)
class Declaration:
    """For the intervals that start in `[valid_from, valid_until)`. None is no bound."""

    customers: Sequence[Capability]
    valid_from: datetime | None = None
    valid_until: datetime | None = None


@dataclass(frozen=True)
class Bounds:
    """A member's lowest and highest `p_kw` in a dispatch. An empty battery has `max_kw=0`."""

    id: str
    min_kw: float | None = None
    max_kw: float | None = None


@dataclass(frozen=True)
class Setpoint:
    """Flexible injection. Without `q_kvar`, a dispatch holds reactive power at zero."""

    id: str
    p_kw: float
    q_kvar: float | None = None


@dataclass(frozen=True)
class Box:
    """The flexible power that a member may use by itself."""

    id: str
    export_kw: float
    import_kw: float


@dataclass(frozen=True)
class Reading:
    """The mean power at a customer's meter over `[start, end)`."""

    customer: str
    start: datetime
    end: datetime
    site_kw: float
    site_kvar: float | None = None
    voltage_v: float | None = None


@dataclass(frozen=True, kw_only=True)
class Notice:
    """Programs go by `code`, and `message` is for people."""

    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class _Validity:
    start: datetime
    end: datetime
    run_id: str | None
    status: str | None
    provisional: bool
    source: str
    one_sky: bool = False  # whether the limits count on solar roofs seeing much the same sun


@dataclass(frozen=True, kw_only=True)
class Envelope(_Validity):
    """One customer in one interval. Never act on one that is `provisional`."""

    id: str
    cohort: str | None
    export_kw: float
    import_kw: float
    site_export_kw: float
    site_import_kw: float
    polygon: list[tuple[float, float]] | None
    fallback_export_kw: float
    fallback_import_kw: float
    generation_kw: float | None = None
    consumption_kw: float | None = None
    disconnect: bool = False


@dataclass(frozen=True, kw_only=True)
class Halfspaces:
    """`a_p p + a_q q <= b`, with a column for each member."""

    a_p: list[list[float]]
    a_q: list[list[float]]
    b: list[float]


@dataclass(frozen=True, kw_only=True)
class CohortEnvelope(_Validity):
    """The set that the members share, and the largest totals in it."""

    id: str
    members: list[str]
    export_kw: float
    import_kw: float
    halfspaces: Halfspaces


@dataclass(frozen=True, kw_only=True)
class Dispatch(_Validity):
    """`admissible` is about what was asked. `customers` is always in the cohort's set."""

    admissible: bool
    within_boxes: bool
    within_bounds: bool = True
    total_kw: float
    customers: list[Setpoint]


@dataclass(frozen=True, kw_only=True)
class MemberBox(Box):
    """With the least that holds the member's fallback, and the reactive power beside each kW."""

    least_export_kw: float
    least_import_kw: float
    reserved_kvar_per_kw: float = 0.0
    wanted_export_kw: float | None = None  # these two are what the allocation asked for
    wanted_import_kw: float | None = None


@dataclass(frozen=True, kw_only=True)
class Allocation:
    """`state` is `none`, `in_force` or `lapsed`. The boxes can change until `closes_at`."""

    start: datetime
    end: datetime
    run_id: str
    closes_at: datetime
    state: str
    shrink_to_fit: bool = False
    shrunk: bool = False  # whether some member has less than was asked for
    lapsed_because: str | None
    customers: list[MemberBox]


@dataclass(frozen=True, kw_only=True)
class Breach:
    """A customer's or a cohort's, in one interval, with the figures of its worst reading."""

    customer: str | None
    cohort: str | None
    start: datetime
    end: datetime
    kind: str
    excess_kw: float
    site_kw: float
    limit_kw: float | None
    members_beyond_box: list[str]
    volt_var_shortfall_kvar: float | None = None


@dataclass(frozen=True, kw_only=True)
class Standing:
    """`status` is `compliant`, `breach`, `incomplete` or `no_readings`."""

    id: str
    status: str
    expected_s: float
    measured_s: float
    judged_s: float


@dataclass(frozen=True, kw_only=True)
class Compliance:
    """Every breach of a span of time, and how each customer and cohort stands."""

    start: datetime
    end: datetime
    tolerance_kw: float
    breaches: list[Breach]
    customers: list[Standing]
    cohorts: list[Standing]


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long a feeder's intervals are, how far ahead they go, and when they become final."""

    interval_minutes: int
    horizon_hours: int
    gate_closure_minutes: int


@dataclass(frozen=True, kw_only=True)
class Feeder:
    """`timezone` is its customers', as an IANA name."""

    id: str
    name: str
    timezone: str
    schedule: Schedule


@dataclass(frozen=True, kw_only=True)
class Editions:
    """One feeder's. Each differs from the last one whenever what it covers may have changed."""

    feeder: str
    edition: str
    final_edition: str
