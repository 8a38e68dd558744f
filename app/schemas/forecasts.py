"""Forecasts of the fixed load."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from pydantic import Field

from app.schemas.common import Answer, Body, CustomerId, Time
from solver_core.formats.case import MAX_CUSTOMERS, Amount, PerUnit, SignedAmount, SourceError
from solver_core.formats.result import Notice

MAX_FORECAST_INTERVALS = 10_080
KVAR_PER_KW = math.tan(math.acos(0.95))

SOURCE_FIELDS = ("source_pu", "source_error_pu")

LoadFigures = dict[str, float]


class Load(Body):
    """Consumption, negative where uncontrolled generation exceeds it. Without `load_kvar`, the
    power factor is 0.95."""

    id: CustomerId
    load_kw: SignedAmount
    load_kvar: SignedAmount | None = None
    load_error_kw: Amount = 0.0
    load_error_kvar: Amount = 0.0


class IntervalForecast(Body):
    """A figure of the source that is left out stays as it is. Null returns to the setting."""

    start: Time
    source_pu: PerUnit | None = None
    source_error_pu: SourceError | None = None
    customers: Annotated[list[Load], Field(min_length=1, max_length=MAX_CUSTOMERS)]


class NewForecast(Body):
    """Replaces what was forecast for these customers and intervals, and leaves the rest."""

    intervals: Annotated[
        list[IntervalForecast], Field(min_length=1, max_length=MAX_FORECAST_INTERVALS)
    ]


@dataclass(frozen=True)
class IntervalLoads:
    """An interval's forecast once it has been checked, whether it came as JSON or as a table."""

    start: datetime
    loads: dict[str, LoadFigures]  # by customer
    source: dict[str, float | None]  # those of `SOURCE_FIELDS` that were given


def load_figures(kw: float, kvar: float | None, error_kw: float, error_kvar: float) -> LoadFigures:
    return {
        "load_kw": kw,
        "load_kvar": kw * KVAR_PER_KW if kvar is None else kvar,
        "load_error_kw": error_kw,
        "load_error_kvar": error_kvar,
    }


class ForecastReceipt(Answer):
    """`incomplete` lists the intervals that still lack a customer, and so can't be designed."""

    intervals: int
    start: datetime
    end: datetime
    incomplete: list[datetime]
    warnings: list[Notice]


class StoredForecast(Answer):
    start: datetime
    end: datetime
    source_pu: float | None
    source_error_pu: float | None
    posted_at: datetime
    customers: list[Load]
