"""Going through a feeder's readings, an interval at a time. It loads the solvers."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from operator import attrgetter

from sqlalchemy.orm import Session

from app.intervals import Span, common
from app.operations.compliance.alone import Outcome, judge_alone
from app.operations.compliance.block_reading import readings_in
from app.operations.compliance.findings import Findings, Sample
from app.operations.compliance.history import History
from app.operations.compliance.jointly import CohortJudge, windows_over
from app.store.tables import Feeder


class Judgement:
    """Of the readings that overlap the span. Each is judged whole."""

    def __init__(
        self, session: Session, feeder: Feeder, span: Span, tolerance_kw: float, kept_from: datetime
    ) -> None:
        self.customers: dict[str, Findings] = defaultdict(lambda: Findings(expected=[span]))
        self.cohorts: dict[str, Findings] = defaultdict(Findings)
        self._session, self._feeder, self._tolerance_kw = session, feeder, tolerance_kw
        ahead = _samples(session, feeder, span)
        start = min(span.start, ahead[-1][1].span.start) if ahead else span.start
        end = max([span.end, *(sample.span.end for _, sample in ahead)])
        self.whole = Span(start, end)  # the span, and all of the readings that overlap it
        self._history = History(session, feeder, self.whole, kept_from)
        self._windows_seen: set[tuple[str, Span]] = set()
        current: dict[str, list[Outcome]] = defaultdict(list)
        for interval, _ in self._history.periods:
            begun = defaultdict(list)
            while ahead and ahead[-1][1].span.start < interval.end:
                customer_id, sample = ahead.pop()
                begun[customer_id].append(sample)
            for customer_id, outcomes in current.items():
                current[customer_id] = [o for o in outcomes if o.sample.span.end > interval.start]
            for customer_id, samples in begun.items():
                current[customer_id] += self._judge_customer(customer_id, interval, samples)
            for asked in common([interval], [span]):
                self._judge_cohorts(interval, asked, current)

    def _judge_customer(
        self, customer_id: str, interval: Span, samples: Sequence[Sample]
    ) -> Iterator[Outcome]:
        findings = self.customers[customer_id]
        findings.has_readings = True
        for outcome in judge_alone(self._history, customer_id, samples, self._tolerance_kw):
            findings.measured.append(outcome.sample.span)
            if outcome.is_within_own or outcome.breach:
                findings.judged.append(outcome.sample.span)
            if outcome.breach:
                findings.add_breach(interval, outcome.breach)
            yield outcome

    def _judge_cohorts(
        self, interval: Span, asked: Span, outcomes: Mapping[str, Sequence[Outcome]]
    ) -> None:
        cohorts = {}
        for stretch, _ in self._history.shares_of(asked):
            for aggregator, members in self._history.cohorts_in(stretch).items():
                self.cohorts[aggregator].expected += common([stretch.span], [asked])
                cohorts[aggregator] = {member: outcomes.get(member, ()) for member in members}
        for aggregator, by_member in cohorts.items():
            findings, theirs = self.cohorts[aggregator], by_member.values()
            findings.has_readings |= any(theirs)
            findings.measured += common(*([o.sample.span for o in own] for own in theirs))
            # Boxes are safe together, so the set itself is needed only once a member leaves its.
            if all(outcome.is_within_own for own in theirs for outcome in own):
                findings.judged += common(
                    [interval], *([o.sample.span for o in own] for own in theirs)
                )
            else:
                self._judge_jointly(aggregator, interval, asked, by_member)

    def _judge_jointly(
        self,
        aggregator: str,
        interval: Span,
        asked: Span,
        outcomes: Mapping[str, Sequence[Outcome]],
    ) -> None:
        samples = self._samples_around(interval, outcomes)
        judge = CohortJudge(self._history, aggregator, samples, self._tolerance_kw)
        findings = self.cohorts[aggregator]
        # The whole interval comes last, for readings that are out of step.
        for window in dict.fromkeys([*windows_over(interval, samples), interval]):
            is_told = window == interval and interval.start in findings.breaches
            if (
                is_told
                or (aggregator, window) in self._windows_seen
                or not common([window], [asked])
            ):
                continue
            self._windows_seen.add((aggregator, window))
            is_conclusive, breach = judge.judge(window)
            if is_conclusive:
                findings.judged.append(window)
            if breach:
                findings.add_breach(interval, breach)
            elif is_conclusive:
                for member in samples:
                    self.customers[member].judged.append(window)

    def _samples_around(
        self, interval: Span, outcomes: Mapping[str, Sequence[Outcome]]
    ) -> dict[str, list[Sample]]:
        """Each member's, in order. One's long reading needs the others' from all of its time."""
        spans = [interval, *(each.sample.span for own in outcomes.values() for each in own)]
        reach = Span(min(each.start for each in spans), max(each.end for each in spans))
        if reach == interval:
            return {
                member: sorted((o.sample for o in own), key=attrgetter("span"))
                for member, own in outcomes.items()
            }
        around = {}
        for member in outcomes:
            own = self._samples_by_customer[member]
            first, last = (bisect_left(own, at, key=lambda each: each.span.start) for at in reach)
            around[member] = [each for each in own[first:last] if each.span.end <= reach.end]
        return around

    @cached_property
    def _samples_by_customer(self) -> dict[str, list[Sample]]:
        found = defaultdict(list)
        samples = _samples(self._session, self._feeder, self.whole)
        for customer_id, sample in sorted(samples, key=lambda each: each[1].span):
            found[customer_id].append(sample)
        return found


def _samples(session: Session, feeder: Feeder, span: Span) -> list[tuple[str, Sample]]:
    """With their customers, the latest first. An estimate shows nothing of what a device did."""
    measured = (each for each in readings_in(session, feeder.id, span) if not each.is_estimated)
    return [
        (
            each.customer_id,
            Sample(
                each.span,
                each.record.site_kw,
                each.figure("site_kvar"),
                each.figure("voltage_v"),
                each.reported_by,
            ),
        )
        for each in sorted(measured, reverse=True)
    ]
