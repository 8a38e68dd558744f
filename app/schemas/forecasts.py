"""Forecasts of the fixed load."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, model_validator

from app.schemas.common import Answer, Body, CustomerId, Time
from solver_core.formats.case import (
    MAX_CUSTOMERS,
    USUAL_KVAR_PER_KW,
    Amount,
    PerUnit,
    SignedAmount,
    SourceError,
)
from solver_core.formats.result import Notice

MAX_FORECAST_INTERVALS = 10_080

SOURCE_FIELDS = ("source_pu", "source_error_pu")

LoadFigures = dict[str, float]
LoadOrigin = Literal["posted", "readings", "neighbours", "typical"]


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
    customers: list[Load] = Field(
        default_factory=list,
        max_length=MAX_CUSTOMERS,
        description="May be left out, to post the source's voltage alone",
    )

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not self.customers and self.model_fields_set.isdisjoint(SOURCE_FIELDS):
            raise ValueError("needs customers, source_pu or source_error_pu")
        return self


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
        "load_kvar": kw * USUAL_KVAR_PER_KW if kvar is None else kvar,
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


class AutomaticLoads(BaseModel):
    """As stored beside an interval's loads: which of them are Leeway's own, and from what."""

    history: str = ""  # its digest
    history_until: datetime | None = None
    customers: dict[str, tuple[LoadOrigin, float, float]] = {}  # with its `low_kw` and `high_kw`

    @classmethod
    def of(cls, stored: dict[str, Any] | None) -> Self:
        return cls.model_validate(stored or {})


class Provenance(Answer):
    """Where one customer's forecast came from."""

    origin: LoadOrigin = Field(
        description="`posted`; the customer's own `readings`; its `neighbours`' mean, for want of "
        "those; or a `typical` load, where no meter shows a fixed load"
    )
    low_kw: float | None = Field(
        default=None, description="By past errors, the load is below this once in 200 times"
    )
    high_kw: float | None = Field(
        default=None, description="And above this as often. Both are null for a posted forecast"
    )


class StoredForecast(Answer):
    """The figures that designs use, whether posted or automatic."""

    start: datetime
    end: datetime
    source_pu: float | None
    source_error_pu: float | None
    source_origin: Literal["posted", "readings", "setting"] = Field(
        description="Where the source's voltage comes from. For `setting`, `source_pu` is null"
    )
    posted_at: datetime
    customers: list[Load]
    provenance: dict[str, Provenance] = Field(description="By customer")
    history_until: datetime | None = Field(
        description="The end of the readings that the automatic loads came from"
    )
