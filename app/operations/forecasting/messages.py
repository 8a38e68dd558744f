"""What a refresh hands to the solver process, and gets back. This loads no numerics."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

from pydantic import BaseModel

from app.schemas.forecasts import LoadOrigin
from app.schemas.sky import Sky, SkyReview
from app.schemas.voltage import VoltageMismatch

if TYPE_CHECKING:
    from app.tables.meters.history import Floats, MeterHistory


class Setup(NamedTuple):
    """A refresh is thrown away if one of these changed while it ran."""

    network_id: int | None
    timezone: str
    interval: timedelta
    is_automatic: bool
    risk: float

    @property
    def period(self) -> timedelta:
        """Of the history. It holds whole intervals, and is long enough for meters to report on."""
        lengths = (timedelta(minutes=minutes) for minutes in (15, 30, 60))
        return next(each for each in lengths if not each % self.interval)


class SourceEstimates(BaseModel):
    """As stored, with None for a period that has no estimate."""

    start: datetime
    period_s: int
    source_pu: list[float | None]
    standard_error_pu: list[float | None]
    network: str | None  # the digest of the model that they are in terms of
    # How far the last model's estimates were above this one's, and when it was replaced.
    shift_pu: float = 0.0
    shifted_at: datetime | None = None

    def start_of(self, row: int) -> datetime:
        return self.start + row * timedelta(seconds=self.period_s)

    @property
    def end(self) -> datetime:
        return self.start_of(len(self.source_pu))


@dataclass(frozen=True)
class Voltages:
    meters: "MeterHistory"
    at_buses: dict[tuple[str, int | None], "Floats"]
    capability_kw: list[float]
    curves: dict[str, list[tuple[float, float]]]
    network: bytes
    network_digest: str | None
    before: SourceEstimates | None


@dataclass(frozen=True)
class Powers:
    """Of whole local days. The arrays are (periods, customers)."""

    digest: str
    starts: list[datetime]
    site_kw: "Floats"
    export_limit_kw: "Floats"  # at the meter
    devices: list[str]  # names of `separation.Devices`
    max_export_kw: list[float]


@dataclass(frozen=True)
class Context:
    """Handed back with the answer, which is about it."""

    setup: Setup
    now: datetime
    customer_ids: list[str]
    starts: list[datetime]  # of the intervals to forecast
    last_read: dict[str, datetime]  # the end of each customer's last reading, if it has one


@dataclass(frozen=True)
class RefreshCall:
    context: Context
    voltages: Voltages | None
    history: Powers | bytes | None  # the stored form, while nothing has changed
    sky: Sky | None = None  # to be checked against the history


class LoadOutlook(NamedTuple):
    """A customer's forecast for one interval, and the range that nearly all its samples are in."""

    origin: LoadOrigin
    load_kw: float
    low_kw: float
    high_kw: float


@dataclass(frozen=True)
class Refreshed:
    context: Context
    estimates: SourceEstimates | None
    mismatches: list[VoltageMismatch]
    source: dict[datetime, tuple[float, float]]  # the forecast and its band
    new_history: tuple[str, bytes] | None  # its digest and its stored form
    history_until: datetime | None
    loads: dict[datetime, list[LoadOutlook]]
    sky: SkyReview
