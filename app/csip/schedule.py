"""What a device should hold: its envelopes as a run of controls that never overlap.

Clients differ in how they merge controls that overlap, so each control here has all the limits of
its time. There is one for each interval, except for these two cases.

- Devices ramp, and two designs must not be mixed. So a limit that the next design lowers is lowered
  in a short control at the end of this interval, and all ramping down is over before any rise.
- An override with exact times has controls of its own, which may span many intervals.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from app.csip.devices import Site
from app.csip.mapping.limits import Limits, limits_of
from app.intervals import INSTANT, Span, interval_at
from app.operations.access import LOCAL_OPERATOR
from app.operations.envelopes.caps import holds_for, holds_in
from app.operations.envelopes.periods import whole_intervals, with_gaps_filled
from app.operations.envelopes.served import serve_customer, undesigned
from app.schemas.envelopes import CustomerRow, Validity
from app.store.tables import Override

CLOCK_ALLOWANCE_S = 5  # by which a device may be late to start its ramp
_MOST_INTERVALS_AHEAD = 96
_DAY = timedelta(days=1)
_DAYS_SENT_AHEAD = 7  # of an override with exact times
_SECOND = timedelta(seconds=1)

Designs = Mapping[Span, tuple[Validity, CustomerRow | None]]


class Terms(NamedTuple):
    """What a control says, and under which overrides."""

    limits: Limits
    ramp_s: int | None
    randomize_start_s: int | None = None
    override_ids: str = ""


class Control(NamedTuple):
    span: Span
    terms: Terms
    is_final: bool  # if not, it may not be issued yet, though an event that agrees with it stands
    is_designed: bool
    exact_ids: tuple[str, ...]  # of the overrides with exact times that it is under
    is_step: bool = False  # it lowers limits for the next design


class Schedule:
    """One device's. `overrides` are all that stand on its feeder."""

    def __init__(
        self, site: Site, overrides: Sequence[Override], now: datetime, *, never_exports: bool
    ) -> None:
        self._site, self._overrides, self._now = site, overrides, now
        self._never_exports = never_exports
        self._own = [each for each in overrides if holds_for(each, site.id)]
        self._exact = [each for each in self._own if each.exact_times]
        self._length, self._gate = site.interval, site.gate
        self._furthest = now + _MOST_INTERVALS_AHEAD * self._length
        self._last_final_moment = min(now + self._gate, self._furthest)
        self._ramp_s = min(site.ramp_s, site.interval_minutes * 60 // 3)

    def default(self) -> Terms:
        """The fallback, under any override that holds for the whole of a final interval."""
        final = whole_intervals(Span(self._now, self._last_final_moment + INSTANT), self._length)
        whole = [each for each in self._overrides if not each.exact_times]
        validity = undesigned(final, final.start, self._now)
        envelope = serve_customer(LOCAL_OPERATOR, self._site, None, validity, whole, final)
        return Terms(limits_of(envelope, never_exports=self._never_exports), self._ramp_s)

    def reach(self, issued_until: datetime) -> Span:
        """The intervals whose designs are needed: those that have controls, and one more.

        A gate that has been shortened leaves issued controls beyond it.
        """
        end = max(self._last_final_moment + INSTANT, min(issued_until, self._furthest))
        return whole_intervals(Span(self._now, end + self._length), self._length)

    def controls(self, reach: Span, designs: Designs) -> list[Control]:
        """In order, from the start of the present interval."""
        intervals = list(with_gaps_filled(designs, Span(self._now, reach.end), self._length))
        intervals += self._stretches_after(intervals[-1].end)
        controls: list[Control] = []
        for interval in reversed(intervals):
            own = list(self._controls_in(interval, designs))
            if controls and controls[0].is_designed and controls[0].span.start == interval.end:
                own = [part for each in own for part in self._staged(each, controls[0])]
            controls[:0] = own
        return _joined(controls) if self._exact else controls

    def _stretches_after(self, start: datetime) -> list[Span]:
        """Nothing is final so far ahead, so there only an override can change a limit."""
        if not self._exact:
            return []
        end = interval_at(self._now + _DAYS_SENT_AHEAD * _DAY, _DAY).end
        return _cut(Span(start, end), self._own) if start < end else []

    def _controls_in(self, interval: Span, designs: Designs) -> Iterator[Control]:
        validity, row = designs.get(interval) or (
            undesigned(interval, interval.start - self._gate, self._now),
            None,
        )
        is_final = not validity.provisional and interval.start <= self._furthest
        for part in _cut(interval, self._exact):
            holding = [e for e in self._own if holds_in(e, part if e.exact_times else interval)]
            exact = [each for each in holding if each.exact_times]
            if not (row or holding or self._site.fallback_controls):
                continue
            randomize_s = max((each.randomize_start_s or 0 for each in exact), default=0)
            # Only the fallback is safe before the gate, or at a time of the device's choosing.
            used = None if exact and (randomize_s or not is_final) else row
            envelope = serve_customer(
                LOCAL_OPERATOR, self._site, used, validity, self._overrides, part
            )
            terms = Terms(
                limits_of(envelope, never_exports=self._never_exports),
                self._ramp_s,
                randomize_s or None,
                " ".join(sorted(each.id for each in holding)),
            )
            exact_ids = tuple(each.id for each in exact)
            yield Control(part, terms, is_final or bool(exact), used is not None, exact_ids)

    def _staged(self, control: Control, following: Control) -> list[Control]:
        """Every design reserves the fallback, so only a step between two designs needs this."""
        start, end = control.span
        lowered = control.terms.limits.within(following.terms.limits)
        step_at = following.span.start - (self._ramp_s + CLOCK_ALLOWANCE_S) * _SECOND
        if not control.is_designed or lowered == control.terms.limits or end <= step_at:
            return [control]
        step = control._replace(
            span=Span(max(start, step_at), end),
            terms=control.terms._replace(limits=lowered),
            is_final=control.is_final and following.is_final,
            is_step=True,
        )
        return [control._replace(span=Span(start, step_at)), step] if start < step_at else [step]


def _cut(span: Span, overrides: Sequence[Override]) -> list[Span]:
    """At the overrides' starts and ends, widened to the whole seconds that a control can say."""
    if not overrides:
        return [span]
    edges = {edge for each in overrides for edge in whole_intervals(_span_of(each), _SECOND)}
    inside = sorted(edge for edge in edges if span.start < edge < span.end)
    return [Span(*pair) for pair in pairwise([span.start, *inside, span.end])]


def _span_of(override: Override) -> Span:
    return Span(override.start, override.end)


def _joined(controls: Sequence[Control]) -> list[Control]:
    """Under an override with exact times, a control goes on for as long as its terms do."""
    joined: list[Control] = []
    for control in controls:
        last = joined[-1] if joined and control.exact_ids else None
        if last and (last.span.end, last.terms, last.is_final) == (
            control.span.start,
            control.terms,
            control.is_final,
        ):
            joined[-1] = last._replace(span=Span(last.span.start, control.span.end))
        else:
            joined.append(control)
    return joined
