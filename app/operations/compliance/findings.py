"""What judging gathers about a customer or a cohort."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from app.intervals import Span, common, seconds_in
from app.schemas.compliance import Breach, Standing, Verdict


class Sample(NamedTuple):
    """A stored reading."""

    span: Span
    site_kw: float
    site_kvar: float | None
    voltage_v: float | None
    reported_by: str


@dataclass
class Findings:
    """The spans may overlap, and are in no order."""

    expected: list[Span] = field(default_factory=list)
    measured: list[Span] = field(default_factory=list)
    judged: list[Span] = field(default_factory=list)
    has_readings: bool = False
    breaches: dict[datetime, Breach] = field(default_factory=dict)  # by the interval's start

    def add_breach(self, interval: Span, new: Breach) -> None:
        old = self.breaches.get(interval.start, new)
        shortfalls = filter(None, (old.volt_var_shortfall_kvar, new.volt_var_shortfall_kvar))
        whole = {
            "start": min(old.start, new.start),
            "end": max(old.end, new.end),
            "volt_var_shortfall_kvar": max(shortfalls, default=None),
        }
        worst = new if new.excess_kw > old.excess_kw else old
        self.breaches[interval.start] = worst.model_copy(update=whole)

    def standing(self, name: str) -> Standing:
        expected = common(self.expected)
        judged = common(expected, self.judged)
        status: Verdict = "compliant" if judged == expected else "incomplete"
        return Standing(
            id=name,
            status="breach" if self.breaches else status if self.has_readings else "no_readings",
            breaches=len(self.breaches),
            expected_s=seconds_in(expected),
            measured_s=seconds_in(common(expected, self.measured)),
            judged_s=seconds_in(judged),
        )
