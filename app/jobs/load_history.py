"""A feeder's separated history, in local days, and its stored form. For the solver process.

A design's samples are worked out from it each time, as they would be far larger to store.
"""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np

from app.operations.forecasting.messages import Powers, Setup
from solver_core.arrays import Reals
from solver_core.forecasting.history import History
from solver_core.forecasting.loads import LoadForecast, forecast_loads
from solver_core.forecasting.separation import Devices, separate, typical_forecast

_FORMAT = 1
_PARTS = ("site", "load", "surplus")
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class LoadHistory:
    """Three histories of the same days, periods and customers."""

    timezone: str
    customer_ids: tuple[str, ...]
    site: History  # at the meter, export positive
    load: History
    surplus: History

    @classmethod
    def separated(cls, powers: Powers, setup: Setup, customer_ids: Sequence[str]) -> Self:
        periods = _DAY // setup.period
        places = [_place(start, setup.timezone, periods) for start in powers.starts]
        first_day = places[0][0]
        days, within = np.array([((day - first_day).days, period) for day, period in places]).T

        def by_local_day(values: Reals) -> Reals:
            """An hour that the clocks skip is unknown. Of one that they repeat, the second."""
            laid = np.full((days.max() + 1, periods, len(customer_ids)), np.nan)
            laid[days, within] = values
            return laid

        site = History(first_day, by_local_day(powers.site_kw))
        devices = np.array([Devices[name] for name in powers.devices])
        limit_kw = np.nan_to_num(by_local_day(powers.export_limit_kw), nan=np.inf, posinf=np.inf)
        found = separate(site, devices, limit_kw, np.array(powers.max_export_kw))
        return cls(setup.timezone, tuple(customer_ids), site, found.load, found.surplus)

    def dump(self) -> bytes:
        """A zip of `.npy` arrays in whole watts, which hold no pickles, and a JSON header."""
        header = {"format": _FORMAT, "timezone": self.timezone, "customers": self.customer_ids}
        header["first_day"] = self.site.first_day.isoformat()
        arrays: dict[str, Any] = {
            name: np.rint(1000 * getattr(self, name).kw).astype("<f4") for name in _PARTS
        }
        stream = io.BytesIO()
        np.savez_compressed(stream, header=np.array(json.dumps(header)), **arrays)
        return stream.getvalue()

    @property
    def until(self) -> datetime:
        """The end of the last day that has a reading."""
        days = int(np.flatnonzero(np.isfinite(self.site.kw).any(axis=(1, 2)))[-1]) + 1
        midnight = datetime.combine(self.site.first_day + days * _DAY, time())
        return midnight.replace(tzinfo=ZoneInfo(self.timezone)).astimezone(UTC)

    def place(self, start: datetime) -> tuple[date, int]:
        """The local day of a moment, and its period in that day."""
        return _place(start, self.timezone, self.site.kw.shape[1])


def _place(start: datetime, timezone: str, periods: int) -> tuple[date, int]:
    local = start.astimezone(ZoneInfo(timezone))
    return local.date(), timedelta(hours=local.hour, minutes=local.minute) * periods // _DAY


@lru_cache(maxsize=4)
def read_history(stored: bytes, customer_ids: tuple[str, ...]) -> LoadHistory:
    """For these customers, in this order. Nothing is known of one that has joined since."""
    with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
        header = json.loads(str(arrays["header"]))
        if header["format"] != _FORMAT:
            raise ValueError("the stored history is from a later release of Leeway")
        column_of = {name: column for column, name in enumerate(header["customers"])}
        columns = np.array([column_of.get(name, -1) for name in customer_ids])
        first_day = date.fromisoformat(header["first_day"])
        parts = [
            History(
                first_day,
                np.where(columns < 0, np.nan, arrays[name][..., columns] / 1000.0).astype(float),
            )
            for name in _PARTS
        ]
    return LoadHistory(header["timezone"], customer_ids, *parts)


@lru_cache(maxsize=8)
def forecast_for(
    stored: bytes, customer_ids: tuple[str, ...], day: date
) -> tuple[LoadForecast, bool]:
    """With whether any meter shows a fixed load to forecast from."""
    history = read_history(stored, customer_ids)
    forecast = forecast_loads(history.load, day)
    return forecast or typical_forecast(history.site), forecast is not None
