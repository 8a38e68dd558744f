"""What passes between a worker and its solver process. None of it is stored in this form."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

from app.operations.forecasting.messages import RefreshCall, Refreshed
from app.schemas.feeders import ImportedNetwork
from solver_core.formats.case import NetworkSettings
from solver_core.formats.result import Notice, Result, Verification
from solver_core.readers.limits import ReadLimits

_IMPORT_OVERHEAD_S = 30


@dataclass(frozen=True)
class ImportCall:
    filename: str
    model: bytes
    settings: NetworkSettings


@dataclass(frozen=True)
class Samples:
    """What the load scenarios of a case with automatic forecasts are made from."""

    history: bytes
    start: datetime
    customer_ids: list[str]
    risk: float


@dataclass(frozen=True)
class DesignCall:
    network: bytes
    case_json: str
    samples: Samples | None = None


@dataclass(frozen=True)
class SwitchingCall:
    """An interval whose sets must hold on several models, by their uploads' ids."""

    models: dict[int, DesignCall]


@dataclass(frozen=True)
class Designed:
    """A result with more to it."""

    case_json: str  # with what was added from the history
    result: Result
    plain: Result | None  # where that rests on one sky, the same case's design without it
    network_id: int | None = None  # the model that it was designed on, if there were several


@dataclass(frozen=True)
class CheckCall:
    network: bytes
    cases_json: list[str]
    result_json: str
    conditions_json: str  # handed back with the answer, which is about them
    is_served: bool
    samples: Samples | None = None


@dataclass(frozen=True)
class Checked:
    conditions_json: str
    found: Verification


@dataclass(frozen=True)
class Failure:
    errors: list[Notice]
    traceback: str | None = None  # for the log, where the fault is Leeway's own

    @classmethod
    def of(cls, code: str, message: str, traceback: str | None = None) -> Self:
        return cls([Notice(code=code, message=message)], traceback)

    def as_one_notice(self) -> Notice:
        message = "; ".join(error.message for error in self.errors)
        return Notice(code=self.errors[0].code, message=message)


Call = ImportCall | DesignCall | SwitchingCall | CheckCall | RefreshCall
Outcome = ImportedNetwork | Result | Designed | Checked | Refreshed | Failure


def time_limit_s(call: Call, job_timeout_s: float) -> float:
    """An import outlasts its reader's own limit, however short designs are kept."""
    if isinstance(call, SwitchingCall):  # a design on each model, and one for them all
        return job_timeout_s * (len(call.models) + 1)
    least_s = ReadLimits().time_s + _IMPORT_OVERHEAD_S if isinstance(call, ImportCall) else 0.0
    return max(job_timeout_s, least_s)
