"""The allowance for an automatic forecast's error.

It needs the network, so a design's case is taken without it. The solver adds it as load scenarios,
and that case replaces the first. `Design.allowance` says what it was, or is to be, made from.
"""

import hashlib
from datetime import datetime
from typing import Self

from pydantic import BaseModel
from sqlalchemy import select
from sqlalchemy.orm import Session

from app.schemas.forecasts import AutomaticLoads
from app.store.forecasting import Learning
from app.store.tables import Feeder, Forecast, Json


class Allowance(BaseModel, frozen=True):
    """Two designs for which this is equal have the same inputs."""

    start: datetime
    customer_ids: list[str]  # those whose forecast is automatic
    risk: float
    history: str  # the digest of the one that their forecast came from
    case: str  # the digest of the case without scenarios

    @classmethod
    def of(cls, feeder: Feeder, forecast: Forecast, case_json: str) -> Self | None:
        automatic = AutomaticLoads.of(forecast.automatic)
        if not automatic.customers:
            return None
        return cls(
            start=forecast.start,
            customer_ids=sorted(automatic.customers),
            risk=feeder.forecast_risk,
            history=automatic.history,
            case=hashlib.sha256(case_json.encode()).hexdigest(),
        )

    def stored(self) -> Json:
        return self.model_dump(mode="json")


def stored_history(session: Session, feeder: Feeder) -> bytes:
    """The newest. Its samples are loads and not errors, so they suit an older forecast too."""
    history = session.scalar(select(Learning.history).where(Learning.feeder_id == feeder.id))
    assert history is not None  # it is stored with the first automatic forecast, and never removed
    return history
