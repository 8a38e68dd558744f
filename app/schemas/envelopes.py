"""Envelopes as served: a row of a result, and when and how it applies."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from solver_core.formats.result import CohortEnvelope, CustomerEnvelope, LimitKind, Output, Status

Source = Literal["design", "fallback", "override"]
ONE_SKY = (
    "Whether the limits rest on one sky: they hold only while the solar-only roofs see much the "
    "same sun, and any override on the feeder lowers them"
)


class Validity(Output):
    """Devices act only on envelopes that are not `provisional`."""

    start: datetime
    end: datetime
    run_id: str | None
    status: Status | None
    provisional: bool
    source: Source
    one_sky: bool = Field(description=ONE_SKY)


class ServedLimit(Output):
    """What holds a limit down. Only operators and viewers are told the network's `element`."""

    kind: LimitKind | Literal["override", "allocation"]
    element: str | None


class CustomerRow(CustomerEnvelope):
    """A customer's row of a result, or what an allocation or an override makes of it."""

    export_limited_by: ServedLimit | None  # type: ignore[assignment]
    import_limited_by: ServedLimit | None  # type: ignore[assignment]


class ServedEnvelope(Validity, CustomerRow):
    """One customer in one interval. In a fallback, nothing is `limited_by`.

    The fallback limits are what the device keeps to at the meter if it loses touch.
    """

    fallback_export_kw: float
    fallback_import_kw: float
    generation_kw: float | None = Field(
        description="An override's cap on the device's own output. It holds in a fallback too"
    )
    consumption_kw: float | None = Field(
        description="An override's cap on what the device itself draws. It holds in a fallback too"
    )
    disconnect: bool = Field(description="Whether an override orders the device to disconnect")


class ServedCohortEnvelope(Validity, CohortEnvelope):
    """One cohort in one interval."""
