"""Judging a cohort's readings together. Its set is convex, so means over one window lie in it too.

Vectors hold each member's `site_kw` and `site_kvar` side by side, like a polytope's columns.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.intervals import Span, seconds_in
from app.operations.cohorts.programmes import furthest_point_finder
from app.operations.compliance.findings import Sample
from app.operations.compliance.history import History, Shares, Stretch
from app.operations.compliance.regions import AXES, Region, reach_of_any
from app.operations.compliance.volt_var import ResponseJudge
from app.schemas.compliance import Breach
from app.schemas.envelopes import Source
from app.schemas.keys import Role
from solver_core.arrays import Reals
from solver_core.polytope import Polytope, side_by_side
from solver_core.rounding import FLOAT_ERROR_KW

_ROWS_TRIED = 8  # where a window meets several sets, as a row then costs a programme in each
_TRUST = (Role.OPERATOR, Role.AGGREGATOR, Role.DEVICE)


class JointOutcome(NamedTuple):
    is_conclusive: bool
    breach: Breach | None


class _Allowed(NamedTuple):
    """The members' limits in one stretch: boxes at the meter as (highs, lows), and their set."""

    own: Reals
    widest: Reals
    load: Reals
    error: Reals
    polytope: Polytope | None
    is_known: bool
    source: Source


def windows_over(interval: Span, samples: Mapping[str, Sequence[Sample]]) -> Iterator[Span]:
    """The shortest that begin and end where every reporting member's readings do.

    Then the span of any reading that those would cut, so that finer ones can't hide it.
    """
    edges = [{edge for each in own for edge in each.span} for own in samples.values() if own]
    cuts = set.intersection(*edges)
    if not any(cut <= interval.start for cut in cuts):
        cuts.add(interval.start)
    if not any(cut >= interval.end for cut in cuts):
        cuts.add(interval.end)
    in_order = sorted(cuts)
    spans = sorted({each.span for own in samples.values() for each in own})
    cut = [s for s in spans if bisect_right(in_order, s.start) < bisect_left(in_order, s.end)]
    for start, end in [*pairwise(in_order), *cut]:
        if start < interval.end and end > interval.start:
            yield Span(start, end)


class CohortJudge:
    """For one cohort, around one interval. `samples` has a key for each member, sorted."""

    def __init__(
        self,
        history: History,
        aggregator: str,
        samples: Mapping[str, Sequence[Sample]],
        tolerance_kw: float,
    ) -> None:
        self._history, self._aggregator, self._samples = history, aggregator, samples
        self._members, self._most_kw = list(samples), tolerance_kw + FLOAT_ERROR_KW
        self._allowed_in = cache(self._read_allowed)

        @cache
        def inverter(member: str, shares: Shares) -> ResponseJudge:
            return ResponseJudge(history, member, shares, tolerance_kw)

        self._inverter = inverter

    def judge(self, window: Span) -> JointOutcome:
        """Time without readings counts in the cohort's favour, so a breach is always certain."""
        shares = self._history.shares_of(window)
        allowed = [self._allowed_in(stretch) for stretch, _ in shares]
        if all(each.polytope is None for each in allowed):
            return JointOutcome(False, None)
        weights = np.array([share for _, share in shares])
        measured, responses, unmeasured = self._means(window, weights @ [a.load for a in allowed])
        most = measured + unmeasured * np.max([each.widest[0] for each in allowed], axis=0)
        least = measured + unmeasured * np.min([each.widest[1] for each in allowed], axis=0)
        possible, required = responses
        high, low = most - required[0], least - required[1]
        ways, reaches = _ways_and_reaches(allowed, (high + low) / 2)
        excess_kw = float((-_box_reach(-ways, high, low) - weights @ reaches).max())
        if excess_kw <= self._most_kw:
            return JointOutcome(not unmeasured.any() and all(a.is_known for a in allowed), None)
        untrusted = -_box_reach(-ways, most - possible[0], least - possible[1]) - weights @ reaches
        is_shortfall = untrusted.max() <= self._most_kw
        own_high, own_low = np.tensordot(weights, [each.own for each in allowed], axes=1)
        beyond = (np.maximum(low - own_high, own_low - high) > self._most_kw).reshape(-1, 2)
        longest = max(range(len(shares)), key=lambda at: (bool(allowed[at].polytope), weights[at]))
        publication = shares[longest][0].publication
        breach = Breach(
            customer=None,
            cohort=self._aggregator,
            start=window.start,
            end=window.end,
            kind="joint",
            excess_kw=round(excess_kw, 3),
            site_kw=round(measured[::2].sum(), 3),
            limit_kw=None,
            source=allowed[longest].source,
            run_id=publication and publication.run_id,
            members_beyond_box=[self._members[at] for at in np.flatnonzero(beyond.any(axis=1))],
            volt_var_shortfall_kvar=round(excess_kw, 3) if is_shortfall else None,
        )
        return JointOutcome(True, breach)

    def _means(self, window: Span, load: Reals) -> tuple[Reals, Reals, Reals]:
        """What the readings add to each mean, and how much of it is volt-var, which is no part of
        the set: a `Response` for each column. Last, the share of the window that they leave out.
        """
        count = len(self._members)
        measured, unmeasured = np.zeros(2 * count), np.zeros(count)
        responses = np.zeros((2, 2, 2 * count))
        for at, (member, samples) in enumerate(self._samples.items()):
            left = window.length
            for each in _best_chain(samples, window):
                share, left = each.span.length / window.length, left - each.span.length
                kvar = load[2 * at + 1] if each.site_kvar is None else each.site_kvar
                measured[2 * at] += share * each.site_kw
                measured[2 * at + 1] += share * kvar
                if each.site_kvar is not None:
                    inverter = self._inverter(member, self._history.shares_of(each.span))
                    responses[:, :, 2 * at + 1] += share * np.array(inverter.response(each))
            unmeasured[at] = left / window.length
        return measured, responses, np.repeat(unmeasured, 2)

    def _read_allowed(self, stretch: Stretch) -> _Allowed:
        history = self._history
        limits = [history.limits(stretch, member, with_kvar=True) for member in self._members]
        loads = np.array([each.load or (0j, 0j) for each in limits], dtype=complex)
        load, error = side_by_side(loads.real.T, loads.imag.T)
        is_cohort = history.cohorts_in(stretch).get(self._aggregator) == self._members
        own, widest = _box([each.own for each in limits]), _box([each.widest for each in limits])
        is_known = is_cohort or all(each.outer is None for each in limits)
        return _Allowed(
            own if is_known else widest,
            widest,
            load,
            error,
            history.polytope(stretch, self._aggregator) if is_cohort else None,
            is_known,
            "override" if any(each.source == "override" for each in limits) else "design",
        )


def _best_chain(samples: Sequence[Sample], window: Span) -> list[Sample]:
    """One sender's readings that don't overlap: the most complete, and then the most trusted."""
    first = bisect_left(samples, window.start, key=lambda each: each.span.start)
    last = bisect_left(samples, window.end, key=lambda each: each.span.start)
    inside = [each for each in samples[first:last] if each.span.end <= window.end]
    chains = [_longest_chain([s for s in inside if s.reported_by == role]) for role in _TRUST]
    return max(chains, key=lambda chain: seconds_in(each.span for each in chain))


def _longest_chain(samples: Sequence[Sample]) -> list[Sample]:
    """Those that cover most time without overlapping, and among equals the fewest."""
    by_end = sorted(samples, key=lambda each: each.span.end)
    ends = [each.span.end for each in by_end]
    before = [bisect_right(ends, each.span.start) for each in by_end]
    worth = [(timedelta(), 0)]  # of the best chain among the first so many
    for each, earlier in zip(by_end, before, strict=True):
        covered, fewness = worth[earlier]
        worth.append(max(worth[-1], (covered + each.span.length, fewness - 1)))
    chain, count = [], len(by_end)
    while count:
        if worth[count] == worth[count - 1]:
            count -= 1
        else:
            chain.append(by_end[count - 1])
            count = before[count - 1]
    return chain


def _box(regions_by_member: Sequence[Sequence[Region]]) -> Reals:
    p_high, p_low, q_high, q_low = np.array([reach_of_any(r, AXES) for r in regions_by_member]).T
    return np.array([side_by_side(p_high, q_high), -side_by_side(p_low, q_low)])


def _box_reach(ways: Reals, high: Reals, low: Reals) -> Reals:
    return np.asarray(np.maximum(ways, 0) @ high + np.minimum(ways, 0) @ low)


def _ways_and_reaches(allowed: Sequence[_Allowed], point: Reals) -> tuple[Reals, Reals]:
    """The directions to try, and (stretches, directions) how far each stretch allowed."""
    sets = [
        (*each.polytope.halfspaces_with_sides(), point - each.load)
        for each in allowed
        if each.polytope
    ]
    if len(sets) == 1:
        ways = sets[0][0]
    else:
        total = np.tile([1.0, 0.0], len(point) // 2) / np.sqrt(len(point) // 2)
        rooms = np.concatenate([bounds - normals @ flexible for normals, bounds, flexible in sets])
        rows = np.vstack([normals for normals, _, _ in sets])
        ways = np.vstack([total, -total, rows[np.argsort(rooms)[:_ROWS_TRIED]]])
    reaches = []
    for each in allowed:
        reach = _box_reach(ways, *each.own)
        if each.polytope:
            if len(sets) == 1:
                bounds = sets[0][1]
            else:
                furthest = furthest_point_finder(each.polytope)
                bounds = np.array([way @ furthest(way) for way in ways])
            reach = np.maximum(reach, bounds + ways @ each.load + np.abs(ways) @ each.error)
        reaches.append(reach)
    return ways, np.array(reaches)
