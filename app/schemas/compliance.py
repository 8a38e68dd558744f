"""Readings, judged against what was in force when they were taken."""

from datetime import datetime, timedelta
from typing import Literal

from app.schemas.common import Answer, NextCursor
from app.schemas.envelopes import Source

DEFAULT_TOLERANCE_KW = 0.2
# A device has this long to learn of an override, a lower fallback or a change to its cohort.
GRACE = timedelta(minutes=5)

Verdict = Literal["compliant", "breach", "incomplete", "no_readings"]
BreachKind = Literal["export", "import", "reactive", "joint"]


class Breach(Answer):
    """One customer's or one cohort's, in one interval. The figures are its worst reading's."""

    customer: str | None
    """The id of the customer in breach. Null if it is a cohort's."""
    cohort: str | None
    """The id of the cohort in breach. Null if it is one customer's."""
    start: datetime
    """The start of its first reading outside what was allowed."""
    end: datetime
    """The end of its last such reading."""
    kind: BreachKind
    """`export` or `import` beyond a limit in kW, `reactive` outside the polygon or short of a
    trusted curve, or `joint` outside the cohort's set."""
    excess_kw: float
    """The distance from what was allowed, once the forecast's error is allowed for."""
    site_kw: float
    """The power at the meter, export positive. A cohort's is the sum of the members with
    readings."""
    limit_kw: float | None
    """The `site_kw` at which the excess begins, for the kinds `export` and `import`. Otherwise
    null."""
    source: Source
    """Whether a design, the fallback or an override set what was allowed."""
    run_id: str | None
    """The id of the run whose design was in force. Null with no design."""
    members_beyond_box: list[str]
    """For a cohort, the ids of the members that were outside their own boxes."""
    volt_var_shortfall_kvar: float | None = None
    """The least by which a trusted inverter fell short of its curve. Null if none did."""


class Standing(Answer):
    """How one customer or cohort did over the whole report."""

    id: str
    """The customer's id, or the cohort's."""
    status: Verdict
    """`compliant` if all of `expected_s` was judged and none is a breach. `incomplete` if some has
    no reading, can't be judged, or is in its cohort's breach."""
    breaches: int
    """In how many intervals it had one."""
    expected_s: float
    """The time for which readings were due. A cohort's are due while it has a set."""
    measured_s: float
    """The part of that with readings. A cohort needs them from all its members."""
    judged_s: float
    """The part of that which could be held against a limit."""


class Compliance(Answer):
    start: datetime
    """The start of the period that was judged."""
    end: datetime
    """Its end, which is not part of it."""
    tolerance_kw: float
    """What was allowed for metering and control, on top of the forecast's error."""
    grace_s: float
    """How long a device had to learn of an override, a lower fallback or a change to its cohort."""
    breaches: list[Breach]
    """A page of them, the earliest first."""
    next: NextCursor
    customers_without_readings: list[str]
    """The ids of those with none in the period. They don't count as compliant."""
    customers: list[Standing]
    """A verdict for each customer that the key reaches."""
    cohorts: list[Standing]
    """A verdict for each cohort that the key reaches."""
