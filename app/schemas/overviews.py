"""Envelopes summed or projected, for people to look at. Devices act on the envelopes themselves."""

from datetime import datetime

from app.schemas.common import Answer, IntervalEnd, IntervalStart
from app.schemas.envelopes import DesigningRun, DesignStatus, OneSky, Provisional
from solver_core.formats.result import Summary


class Offer(Answer):
    """A feeder's totals in one interval."""

    start: IntervalStart
    end: IntervalEnd
    export_kw: float
    """The sum of the customers' limits on flexible export, after overrides. 0 with no design."""
    import_kw: float
    """The same for import."""
    declared_export_kw: float
    """The sum of the `max_export_kw` that customers declared, before the register's caps."""
    declared_import_kw: float
    """The same for `max_import_kw`."""
    provisional: Provisional
    overridden: bool
    """Whether an override holds for any of the feeder's customers."""
    one_sky: OneSky
    run_id: DesigningRun
    status: DesignStatus
    summary: Summary | None
    """The design's figures for the whole feeder, before overrides. Null with no design."""


class Projection(Answer):
    """A cohort's set seen in two dimensions, for drawing."""

    start: IntervalStart
    end: IntervalEnd
    run_id: DesigningRun
    one_sky: OneSky
    polygon: list[tuple[float, float]]
    """Corners of the total `[kW, kvar]`, or of the kW of the members `[x, y]`, export positive. It
    is convex, counter-clockwise and not closed, and errs inwards."""


class FittingFallback(Answer):
    """A customer whose fallback must be lowered, as a record of the register."""

    id: str
    """The customer's id."""
    fallback_export_kw: float
    """The export at the meter that would fit. It is the present figure if that does."""
    fallback_import_kw: float
    """The same for import."""


class FittingFallbacks(Answer):
    """What would end the alerts `firm_not_met` and `fallback_over_limit`, at present forecasts."""

    export_kw: float | None
    """A fallback export at the meter that the network has room for in every designed interval
    ahead, with all customers held to it. Null where the network needs no such cap."""
    import_kw: float | None
    """The same for import."""
    customers: list[FittingFallback]
    """Those above these figures or their own connection limits. It can be sent as it is to
    `PATCH /feeders/{feeder_id}/customers`."""
    unresolved: list[datetime]
    """The starts of the intervals for which no fallback was found to fit. Even one of 0 lets a
    device offset its customer's fixed load."""
