"""Forecasts of the fixed load."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, model_validator

from app.schemas.common import (
    Answer,
    Body,
    CustomerIdField,
    IntervalEnd,
    IntervalStart,
    StoredDespite,
    Time,
)
from solver_core.formats.case import (
    MAX_CUSTOMERS,
    USUAL_KVAR_PER_KW,
    Amount,
    PerUnit,
    SignedAmount,
    SourceError,
)

MAX_FORECAST_INTERVALS = 10_080

SOURCE_FIELDS = ("source_pu", "source_error_pu")

LoadFigures = dict[str, float]
LoadOrigin = Literal["posted", "readings", "neighbours", "typical"]


class Load(Body):
    """One customer's fixed load: its mean over the interval, without its flexible devices."""

    id: CustomerIdField
    load_kw: SignedAmount
    """Consumption, negative where uncontrolled generation exceeds it."""
    load_kvar: SignedAmount | None = None
    """Reactive power, consumption positive. Left out or null, the power factor is 0.95."""
    load_error_kw: Amount = 0.0
    """The most that `load_kw` may be wrong, either way. Designs allow for it only where the
    policy's `gamma` is above 0."""
    load_error_kvar: Amount = 0.0
    """The same for `load_kvar`."""


class IntervalForecast(Body):
    start: Time
    """The start of one of the feeder's intervals, which are aligned to the UTC hour."""
    source_pu: PerUnit | None = None
    """The voltage of every source in this interval. Left out, it stays as it is. Null returns to
    the network's setting, or to the automatic forecast."""
    source_error_pu: SourceError | None = None
    """How much higher or lower that may be. Left out and null mean the same as for `source_pu`."""
    customers: list[Load] = Field(default_factory=list, max_length=MAX_CUSTOMERS)
    """The loads to replace. It may be left out, to post the source's voltage alone."""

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
    """Each interval once, in any order."""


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
    intervals: int
    """How many intervals were posted."""
    start: datetime
    """The start of the first of them."""
    end: datetime
    """The end of the last."""
    incomplete: list[datetime]
    """The starts of those that still lack a customer's load, and so can't be designed."""
    warnings: StoredDespite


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

    origin: LoadOrigin
    """`posted`; the customer's own `readings`; its `neighbours`' mean, for want of those; or a
    `typical` load, where no meter shows a fixed load."""
    low_kw: float | None = None
    """By past errors, the load is below this once in 200 times."""
    high_kw: float | None = None
    """And above this as often. Both are null for a posted forecast."""


class StoredForecast(Answer):
    """The figures that designs use, whether posted or automatic."""

    start: IntervalStart
    end: IntervalEnd
    source_pu: float | None
    """The voltage of every source. Null where the network's setting holds."""
    source_error_pu: float | None
    """How much higher or lower that may be. Null where the network's setting holds."""
    source_origin: Literal["posted", "readings", "setting"]
    """Where the source's voltage comes from. For `setting`, `source_pu` is null."""
    posted_at: datetime
    """When its figures last changed."""
    customers: list[Load]
    """The fixed load of each customer that has a forecast."""
    provenance: dict[str, Provenance]
    """Where each of those came from, by the customer's id."""
    history_until: datetime | None
    """The end of the readings that the automatic loads came from. Null if none is automatic."""
