"""Envelopes as served: a row of a result, and when and how it applies."""

from typing import Annotated, Literal

from pydantic import Field

from app.schemas.common import IntervalEnd, IntervalStart
from solver_core.formats.result import CohortEnvelope, CustomerEnvelope, LimitKind, Output, Status

Source = Literal["design", "fallback", "override"]
OneSky = Annotated[
    bool,
    Field(
        description="Whether the limits rest on one sky: they hold only while the solar-only roofs "
        "see much the same sun, and any override on the feeder lowers them."
    ),
]
Provisional = Annotated[
    bool,
    Field(
        description="True until the gate, while a later design may still replace this one. Plan "
        "with it, but act only on what is final."
    ),
]
DesigningRun = Annotated[
    str | None,
    Field(description="The id of the run that designed the interval. Null with no design."),
]
DesignStatus = Annotated[
    Status | None,
    Field(
        description="`secure` if the design keeps the network's limits, or `stressed` if the fixed "
        "load alone breaks one and the design makes it no worse. Null with no design."
    ),
]


class Validity(Output):
    """When an envelope applies, and where it comes from."""

    start: IntervalStart
    end: IntervalEnd
    run_id: DesigningRun
    status: DesignStatus
    provisional: Provisional
    source: Source
    """`design` as designed or allocated, `fallback` where there is no design, and `override` where
    an operator has capped either."""
    one_sky: OneSky


class ServedLimit(Output):
    """What holds a limit down."""

    kind: LimitKind | Literal["override", "allocation"]
    """A limit of the network, the customer's own `capability`, `no_supply` where it is cut off, an
    operator's `override`, or its aggregator's `allocation`."""
    element: str | None
    """The node or branch, such as `562.1` or `line.line12`, where the limit is the network's. Only
    operators and viewers are told it."""


class CustomerRow(CustomerEnvelope):
    """A customer's row of a result, or what an allocation or an override makes of it."""

    export_limited_by: ServedLimit | None  # type: ignore[assignment]
    """What keeps `export_kw` from being larger. Null in a fallback."""
    import_limited_by: ServedLimit | None  # type: ignore[assignment]
    """What keeps `import_kw` from being larger. Null in a fallback."""


class ServedEnvelope(Validity, CustomerRow):
    """What one customer may do in one interval."""

    fallback_export_kw: float
    """The most that it may export at the meter without a final envelope, as when it loses touch."""
    fallback_import_kw: float
    """The same for import."""
    generation_kw: float | None
    """An override's cap on the device's own output, or null. It holds in a fallback too."""
    consumption_kw: float | None
    """An override's cap on what the device itself draws, or null. It holds in a fallback too."""
    disconnect: bool
    """Whether an override orders the device to disconnect."""


class ServedCohortEnvelope(Validity, CohortEnvelope):
    """One cohort in one interval."""
