"""Envelopes summed or projected, for people to look at. Devices act on the envelopes themselves."""

from datetime import datetime

from pydantic import Field

from app.schemas.common import Answer
from app.schemas.envelopes import ONE_SKY
from solver_core.formats.result import Status, Summary


class Offer(Answer):
    """The sums of a feeder's flexible limits in one interval, after overrides, and of what its
    customers declared. With no design, `run_id`, `status` and `summary` are null."""

    start: datetime
    end: datetime
    export_kw: float
    import_kw: float
    declared_export_kw: float
    declared_import_kw: float
    provisional: bool
    overridden: bool
    one_sky: bool = Field(description=ONE_SKY)
    run_id: str | None
    status: Status | None
    summary: Summary | None


class Projection(Answer):
    """A cohort's set seen in two dimensions: convex, counter-clockwise and not closed."""

    start: datetime
    end: datetime
    run_id: str | None
    one_sky: bool = Field(description=ONE_SKY)
    polygon: list[tuple[float, float]]
