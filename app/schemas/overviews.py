"""Envelopes summed or projected, for people to look at. Devices act on the envelopes themselves."""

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
