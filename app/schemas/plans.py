"""Planned models, which hold for a period in place of a feeder's standing one."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from app.schemas.common import Answer, Body, Time
from app.schemas.feeders import UploadReport
from solver_core.formats.case import NetworkSettings

MAX_MARGIN_MINUTES = 1440
VALID_FROM = "When the network is switched to this model"
VALID_UNTIL = "When it is switched back"
MARGIN = (
    "How early or late each switch may be. For this long either side of `valid_from` and "
    "`valid_until`, envelopes hold on both models"
)


class PlanPeriod(Body):
    """What is left out stays as it is, and null opens an end."""

    valid_from: Time | None = Field(default=None, description=VALID_FROM)
    valid_until: Time | None = Field(default=None, description=VALID_UNTIL)
    margin_minutes: Annotated[int, Field(ge=0, le=MAX_MARGIN_MINUTES, description=MARGIN)] = 0


class NetworkPlan(Answer):
    """Where plans overlap, the later upload holds."""

    id: int = Field(description="The plan's id. A later upload has a higher one")
    valid_from: datetime | None = Field(description=f"{VALID_FROM}. Null is from its upload")
    valid_until: datetime | None = Field(description=f"{VALID_UNTIL}. Null is until cancelled")
    margin_minutes: int = Field(description=MARGIN)
    state: Literal["scheduled", "under_way", "ended", "cancelled", "replaced"] = Field(
        description="Where it stands in its period. A plan is `replaced` once a later one that "
        "covers the rest of its period has been imported"
    )
    status: Literal["importing", "ready", "failed"] = Field(
        description="Of its import. Until that is `ready`, its period is served the fallbacks"
    )
    filename: str = Field(description="The name of the uploaded file")
    settings: NetworkSettings = Field(description="Its own, laid over the standing model's")
    uploaded_at: datetime = Field(description="When it was uploaded")
    report: UploadReport | None = Field(
        description="The import report, with the customers that it adds to the standing model's "
        "and removes from them. Null while it is importing"
    )
