"""What was in force on a feeder, moment by moment."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import pairwise

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, LATEST, LONGEST_INTERVAL, Span
from app.operations.cohorts.reserve import Reserve
from app.operations.compliance import regions
from app.operations.compliance.automatic_loads import with_ranges
from app.operations.compliance.regions import FixedLoad, Region
from app.operations.envelopes.caps import (
    NO_CAP,
    Cap,
    capped_design,
    capped_fallback,
    capped_halfspaces,
    tightest_cap,
)
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.periods import Period, periods_over
from app.operations.envelopes.stored import cohort_row, customer_row
from app.operations.inputs.conditions import Conditions, SharedCurve
from app.operations.inputs.curves import Points
from app.operations.inputs.given_curves import CurveError
from app.operations.inputs.inverters import Inverters
from app.operations.publications import FIRST_OVERRIDDEN_AT
from app.schemas.compliance import GRACE
from app.schemas.envelopes import CustomerRow, Source
from app.store.tables import (
    CohortSet,
    Customer,
    CustomerSet,
    Design,
    Feeder,
    Forecast,
    Override,
    PastRegistration,
    Publication,
)
from solver_core.formats.case import PER_UNIT_RANGE, Case, Policy
from solver_core.formats.case import Customer as CaseRow
from solver_core.polytope import Polytope

_KEPT_IN_MEMORY = 64  # intervals. They are judged in order
_LARGE_SETS_KEPT = 4
_DEFAULT_POLICY = Policy()


@dataclass(frozen=True, eq=False)
class Stretch:
    """A part of a period in which nothing changed."""

    span: Span
    period: Period
    publication: Publication | None  # None while the period had no design, or it was withdrawn
    overrides: list[Override]
    is_plain: bool  # its design rests on one sky, and devices had to be on its plain limits


Shares = Sequence[tuple[Stretch, float]]


@dataclass(frozen=True)
class VoltVar:
    """What one customer's inverter may have done in one stretch, and between which voltages."""

    curves: set[Points]  # it may give any part of any of these
    counted_on: Points | None  # the design in force needed all of this one
    v_min_pu: float
    v_max_pu: float


@dataclass(frozen=True)
class Limits:
    """One customer's, in one stretch."""

    own: list[Region]  # any of these is safe, whatever the others do
    outer: Region | None  # its own readings can't tell whether it was right to be here
    load: FixedLoad | None
    source: Source

    @property
    def widest(self) -> list[Region]:
        return [*self.own, self.outer] if self.outer else self.own


@dataclass(frozen=True)
class _Stored:
    rows: dict[str, CustomerRow]  # of the result
    plain_rows: dict[str, CustomerRow]
    inputs: dict[str, CaseRow]  # rows of the case, or with no design of the forecast
    members: dict[str, list[str]]  # by aggregator, sorted
    policy: Policy = _DEFAULT_POLICY


class History:
    """Of the intervals that overlap the span. Designs before `kept_from` may be gone."""

    def __init__(self, session: Session, feeder: Feeder, span: Span, kept_from: datetime) -> None:
        self._session, self._feeder, self._kept_from = session, feeder, kept_from
        self._stored = lru_cache(_KEPT_IN_MEMORY)(self._read_stored)
        self._known_for = lru_cache(_KEPT_IN_MEMORY)(self._read_known_for)
        self.cohorts_in = lru_cache(_KEPT_IN_MEMORY)(self._cohorts_in)
        self.polytope = lru_cache(_LARGE_SETS_KEPT)(self._read_polytope)
        self.periods = periods_over(session, feeder, span, withdrawn_too=True)
        whole = Span(self.periods[0].span.start, self.periods[-1].span.end)
        self._overrides = overrides_over(session, [feeder.id], whole)[feeder.id]
        self.inverters = Inverters(session, feeder, whole)
        self._absent = lru_cache(_KEPT_IN_MEMORY)(self.inverters.models.absent_in)
        register = session.scalars(select(Customer).where(Customer.feeder_id == feeder.id))
        self._present = {customer.id: customer for customer in register}
        self._past: dict[str, list[PastRegistration]] = defaultdict(list)
        changes = set()
        for past in session.scalars(
            select(PastRegistration)
            .where(PastRegistration.feeder_id == feeder.id)
            .where(PastRegistration.until > whole.start - GRACE)
            .order_by(PastRegistration.until)
        ):
            self._past[past.customer_id].append(past)
            changes |= {past.until, past.until + GRACE}
        self._stretches = [s for period in self.periods for s in self._split(period, changes)]
        self._starts = [stretch.span.start for stretch in self._stretches]

    def shares_of(self, span: Span) -> tuple[tuple[Stretch, float], ...]:
        """The stretches that a span meets, each with its share of the span."""
        first, last = bisect_right(self._starts, span.start), bisect_left(self._starts, span.end)
        return tuple(
            (each, (min(each.span.end, span.end) - max(each.span.start, span.start)) / span.length)
            for each in self._stretches[first - 1 : last]
        )

    def limits(self, stretch: Stretch, customer_id: str, *, with_kvar: bool) -> Limits:
        """A reading without reactive power is held to the kW limits, and not to the polygon."""
        stored, cap = self._stored(stretch.period), tightest_cap(stretch.overrides, customer_id)
        given = stored.inputs.get(customer_id)
        load = FixedLoad.of(given) if given else None
        # Any device may drop out at any time, so its fallback is always allowed.
        own = [
            regions.fallback(*capped_fallback(each, cap), load)
            for each in self._registrations(customer_id, stretch.span.start)
        ]
        rows = stored.plain_rows if stretch.is_plain else stored.rows
        row, outer = rows.get(customer_id) if stretch.publication else None, None
        if load is None:  # a fallback never forces a device to act, so any import may be load
            outer = regions.fallback(0.0, regions.UNBOUNDED_KW, None)
        elif given and row:
            reserve = Reserve.of(given, stored.policy) if with_kvar else None
            corners = _corners(capped_design(row, cap) if cap else row, reserve)
            own.append(regions.flexible(corners, load))
            if row.cohort in self.cohorts_in(stretch):
                outer = regions.flexible(_capability(given, cap or NO_CAP), load)
        else:
            own.append(regions.flexible([0j], load))
        if stretch.period.publication is None and stretch.span.start < self._kept_from:
            outer = regions.ANYTHING
        if customer_id in self._absent(stretch.period.span):  # another feeder may be serving it
            outer = regions.ANYTHING
        return Limits(own, outer, load, "override" if cap else "design" if row else "fallback")

    def volt_var(self, stretch: Stretch, customer_id: str) -> VoltVar:
        """The curves that the period's design allowed for, and those on record at the time."""
        known = self._known_for(stretch.period)
        designed = [curves.get(customer_id) for _, curves in known]
        curves = {each.points for each in designed if each}
        for entry in self._registrations(customer_id, stretch.span.start):
            with suppress(CurveError):  # it was for an earlier network
                if curve := self.inverters.curve_at(customer_id, stretch.period.span.start, entry):
                    curves.add(curve.points)
        if stretch.publication is None or not known:
            return VoltVar(curves, None, *PER_UNIT_RANGE)
        trusted = {each.points if each and each.trusted else None for each in designed}
        counted_on = trusted.pop() if len(trusted) == 1 else None
        if stretch.publication.status != "secure":
            return VoltVar(curves, counted_on, *PER_UNIT_RANGE)
        v_min_pu = min(policy.v_min_pu for policy, _ in known)
        return VoltVar(curves, counted_on, v_min_pu, max(policy.v_max_pu for policy, _ in known))

    def _read_known_for(self, period: Period) -> list[tuple[Policy, dict[str, SharedCurve]]]:
        """What the period's design was made for, and what it passed checks for."""
        if period.publication is None:
            return []
        query = select(Design.holds_for).where(Design.id == period.publication.design_id)
        known = map(Conditions.model_validate, self._session.scalar(query) or ())
        return [(each.policy, each.curves_by_customer()) for each in known]

    def _cohorts_in(self, stretch: Stretch) -> dict[str, list[str]]:
        """The members, by aggregator. One that has lost a member is back on its boxes."""
        if stretch.publication is None:
            return {}
        at = stretch.span.start
        return {
            aggregator: members
            for aggregator, members in self._stored(stretch.period).members.items()
            if all(
                any(each.aggregator == aggregator for each in self._registrations(member, at))
                for member in members
            )
        }

    def _read_polytope(self, stretch: Stretch, aggregator: str) -> Polytope:
        """With its columns in the order of `cohorts_in`."""
        assert stretch.publication is not None
        its_own = CohortSet.design_id == stretch.publication.design_id
        envelope = CohortSet.plain_envelope if stretch.is_plain else CohortSet.envelope
        query = select(cohort_row(envelope)).where(its_own, CohortSet.aggregator == aggregator)
        row = self._session.scalars(query).one()
        members = [member.lower() for member in row.members]
        caps = [tightest_cap(stretch.overrides, member) for member in members]
        halfspaces = capped_halfspaces(row.halfspaces, caps)
        order = sorted(range(len(members)), key=members.__getitem__)
        return Polytope.from_halfspaces(halfspaces).reordered(np.array(order))

    def _registrations(
        self, customer_id: str, at: datetime
    ) -> Iterator[PastRegistration | Customer]:
        """The one that held at that time, and those that ended within the grace before it."""
        for past in self._past.get(customer_id, ()):
            if past.until > at - GRACE:
                yield past
            if past.until > at:
                return
        yield self._present[customer_id]

    def _split(self, period: Period, changes: set[datetime]) -> Iterator[Stretch]:
        (start, end), publication = period
        binding = [
            (each, _binding(each))
            for each in self._overrides
            if each.start < end and each.end > start
        ]
        cuts = changes.union(*(span for _, span in binding))
        unserved = list(_unserved(publication)) if publication else []
        plain_from = self._plain_from(publication)
        cuts = cuts.union(*unserved, [plain_from])
        for since, until in pairwise([start, *sorted(c for c in cuts if start < c < end), end]):
            yield Stretch(
                Span(since, until),
                period,
                None if any(span.start <= since < span.end for span in unserved) else publication,
                [each for each, span in binding if span.start <= since < span.end],
                since >= plain_from,
            )

    def _plain_from(self, publication: Publication | None) -> datetime:
        if publication is None or not publication.has_plain_limits:
            return LATEST
        query = select(Publication.sky_left_at, FIRST_OVERRIDDEN_AT)
        times = self._session.execute(query.where(Publication.design_id == publication.design_id))
        left_at = min(filter(None, times.first() or ()), default=None)
        if left_at is None:
            return LATEST
        # Until it is final and published, no device can have acted on its other limits.
        was_followed = left_at > max(publication.final_at, publication.published_at)
        return left_at + GRACE if was_followed else EARLIEST

    def _read_stored(self, period: Period) -> _Stored:
        session, (span, publication) = self._session, period
        its_forecast = (
            Forecast.feeder_id == self._feeder.id,
            Forecast.start > span.start - LONGEST_INTERVAL,
            Forecast.start <= span.start,
            Forecast.end >= span.end,
        )
        automatic = session.scalar(select(Forecast.automatic).where(*its_forecast))
        if publication is None:
            loads = session.scalar(select(Forecast.loads).where(*its_forecast)) or {}
            inputs = {name: CaseRow(id=name, **load) for name, load in loads.items()}
            return _Stored({}, {}, with_ranges(inputs, automatic), {})
        # The limits at the meter came from the design's own forecast, whatever was posted since.
        text = session.scalar(select(Design.case).where(Design.id == publication.design_id))
        case = Case.model_validate_json(text) if text else None
        inputs = with_ranges({row.id: row for row in case.customers}, automatic) if case else {}
        both = select(customer_row(CustomerSet.envelope), customer_row(CustomerSet.plain_envelope))
        served = session.execute(both.where(CustomerSet.design_id == publication.design_id)).all()
        rows = {row.id.lower(): row for row, _ in served}
        plain_rows = {row.id.lower(): row for _, row in served if row}
        members = defaultdict(list)
        for customer_id in sorted(rows):
            if aggregator := rows[customer_id].cohort:
                members[aggregator].append(customer_id)
        return _Stored(rows, plain_rows, inputs, members, case.policy if case else _DEFAULT_POLICY)


def _binding(override: Override) -> Span:
    """When a device has to keep to it, within the intervals that it overlaps."""
    since, until = override.created_at + GRACE, override.lifted_at or LATEST
    if override.exact_times:
        latest_start = override.start + timedelta(seconds=override.randomize_start_s or 0)
        return Span(max(since, latest_start), min(until, override.end))
    return Span(since, until)


def _unserved(publication: Publication) -> Iterator[Span]:
    """Before it was published, and from the grace after each withdrawal."""
    yield Span(EARLIEST, publication.published_at)
    for gap in publication.past_withdrawals or ():
        start, end = (datetime.fromisoformat(gap[edge]) for edge in ("start", "end"))
        if start + GRACE < end:
            yield Span(start + GRACE, end)
    if publication.withdrawn_at:
        yield Span(publication.withdrawn_at + GRACE, LATEST)


def _corners(row: CustomerRow, reserve: Reserve | None) -> list[complex]:
    """With no `reserve`, only active power counts."""
    if reserve and row.polygon:
        return [complex(*corner) for corner in row.polygon]
    if reserve and reserve.kvar_per_kw:
        return reserve.corners(row.export_kw, row.import_kw)
    return [complex(p_kw, row.q_setpoint_kvar) for p_kw in (row.export_kw, -row.import_kw)]


def _capability(given: CaseRow, cap: Cap) -> list[complex]:
    high = min(given.max_export_kw, cap.export_kw), given.max_inject_kvar
    low = -min(given.max_import_kw, cap.import_kw), -given.max_absorb_kvar
    return [complex(*high), complex(low[0], high[1]), complex(*low), complex(high[0], low[1])]
