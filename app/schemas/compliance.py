"""Readings, judged against what was in force when they were taken."""

from datetime import datetime, timedelta
from typing import Literal

from app.schemas.common import Answer
from app.schemas.envelopes import Source

DEFAULT_TOLERANCE_KW = 0.2
# A device has this long to learn of an override, a lower fallback or a change to its cohort.
GRACE = timedelta(minutes=5)

Verdict = Literal["compliant", "breach", "incomplete", "no_readings"]
BreachKind = Literal["export", "import", "reactive", "joint"]


class Breach(Answer):
    """One customer's or one cohort's, in one interval: from its first reading outside to its last.

    The figures are the worst reading's. `excess_kw` is its distance from what was allowed, once
    the forecast's error is allowed for. `limit_kw` is the `site_kw` at which that begins, for the
    kinds `export` and `import`. For a cohort, `site_kw` is the sum of the members with readings.

    `volt_var_shortfall_kvar` marks a trusted inverter that didn't respond, and is the least by
    which it fell short. Where that is all, the kind is `reactive`.
    """

    customer: str | None
    cohort: str | None
    start: datetime
    end: datetime
    kind: BreachKind
    excess_kw: float
    site_kw: float
    limit_kw: float | None
    source: Source
    run_id: str | None
    members_beyond_box: list[str]
    volt_var_shortfall_kvar: float | None = None


class Standing(Answer):
    """`compliant` needs all of `expected_s` to be judged. Short of that, it is `incomplete`.

    A cohort is expected while it has a set, and measured while all its members are.
    """

    id: str
    status: Verdict
    breaches: int
    expected_s: float
    measured_s: float
    judged_s: float


class Compliance(Answer):
    """`breaches` is a page, the earliest first: pass `next` as `cursor` for the rest."""

    start: datetime
    end: datetime
    tolerance_kw: float
    grace_s: float
    breaches: list[Breach]
    next: str | None
    customers_without_readings: list[str]
    customers: list[Standing]
    cohorts: list[Standing]
