"""Forecasts of the fixed load."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from app.schemas.common import Answer, Body, CustomerId, Time
from solver_core.formats.case import MAX_CUSTOMERS, Amount, PerUnit, SignedAmount

MAX_FORECAST_INTERVALS = 10_080


class Load(Body):
    """Consumption, negative where uncontrolled generation exceeds it. Without `load_kvar`, the
    power factor is 0.95."""

    id: CustomerId
    load_kw: SignedAmount
    load_kvar: SignedAmount | None = None
    load_error_kw: Amount = 0.0
    load_error_kvar: Amount = 0.0


class IntervalForecast(Body):
    start: Time
    source_pu: PerUnit | None = None
    customers: Annotated[list[Load], Field(min_length=1, max_length=MAX_CUSTOMERS)]


class NewForecast(Body):
    """Replaces what was forecast for these customers and intervals, and leaves the rest."""

    intervals: Annotated[
        list[IntervalForecast], Field(min_length=1, max_length=MAX_FORECAST_INTERVALS)
    ]


class ForecastReceipt(Answer):
    """`incomplete` lists the intervals that still lack a customer, and so can't be designed."""

    intervals: int
    start: datetime
    end: datetime
    incomplete: list[datetime]


class StoredForecast(Answer):
    start: datetime
    end: datetime
    source_pu: float | None
    posted_at: datetime
    customers: list[Load]
