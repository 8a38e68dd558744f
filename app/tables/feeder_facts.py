"""What a table is read against: the feeder, as its sender is allowed to see it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from solver_core.formats.case import MAX_POWER_KW

# No home draws this much, and most draw more watts than this at some time.
LEAST_SUSPECT_KW = 100.0
_TIMES_MEAN_LOAD = 20
_TIMES_CONNECTION_LIMIT = 2


@dataclass(frozen=True)
class FeederFacts:
    timezone: str
    interval: timedelta
    plausible_kw: Mapping[str, float]  # by customer: any more looks like watts
    with_aggregator: Collection[str] = field(default_factory=frozenset)
    has_hidden_customers: bool = False  # so an unknown one is "not found", like another party's

    def reads_like(self, other: "FeederFacts") -> bool:
        """Whether a table that was read against the one may be stored under the other."""
        same_times = (self.timezone, self.interval) == (other.timezone, other.interval)
        return same_times and self.plausible_kw.keys() == other.plausible_kw.keys()


NO_FEEDER = FeederFacts("UTC", timedelta(minutes=30), {})  # for a table that spans many


def plausible_kw(report: Mapping[str, Any], *connection_limits_kw: float | None) -> float:
    """From the mean load in the import report, and the customer's limits in the register."""
    mean_load_kw: float = report["load_kw"] / max(report["customers"], 1)
    limit_kw = max((limit or 0.0 for limit in connection_limits_kw), default=0.0)
    most_kw = max(_TIMES_MEAN_LOAD * mean_load_kw, _TIMES_CONNECTION_LIMIT * limit_kw)
    return min(max(most_kw, LEAST_SUSPECT_KW), MAX_POWER_KW)
