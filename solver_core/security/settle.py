"""Design, search and tighten, round after round, until AC power flow agrees."""

from dataclasses import dataclass, field, replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.working_set import Allocator
from solver_core.arrays import Reals
from solver_core.customers import Customers
from solver_core.envelopes.lift import lift, trim
from solver_core.envelopes.sets import Sets
from solver_core.errors import DesignError
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.security.pool import Seeds
from solver_core.security.search import Findings, recheck, search
from solver_core.security.tighten import beyond_margins, margins_for, miss_rates, tighten

MAX_ROUNDS = 20
BISECTIONS = 8
# Margins carried from another interval are redone if they waste this share of the priced room.
WASTE = 0.01
LIKE_CAPABILITY = 0.2


@dataclass(frozen=True)
class Draft:
    """Sets, what they were made from, and what the AC search found in them."""

    rows: Rows
    allocation: Allocation
    sets: Sets
    findings: Findings | None = None
    scale: float = 1.0  # below one after `shrink`
    members_scale: float = 1.0  # below one after narrowing


@dataclass
class HeadStart:
    """What one design leaves for the next on the same port model. None of it is trusted."""

    allocator: Allocator
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    miss_rate_by_key: dict[int, float] = field(default_factory=dict)
    seeds: Seeds | None = None
    customers: Customers | None = None

    def remember(self, customers: Customers, secure: Draft) -> None:
        assert secure.findings is not None
        keys = secure.rows.key[secure.findings.surveyed].tolist()
        self.miss_rate_by_key = dict(zip(keys, _miss_rates(secure).tolist(), strict=True))
        self.seeds, self.customers = secure.findings.seeds, customers

    def searched_the_like_of(self, customers: Customers) -> bool:
        last = self.customers
        return (
            last is not None
            and np.array_equal(last.cohort_number, customers.cohort_number)
            and np.allclose(last.max_kw, customers.max_kw, rtol=LIKE_CAPABILITY)
            and np.allclose(last.max_kvar, customers.max_kvar, rtol=LIKE_CAPABILITY)
        )


def draft(
    interval: Interval, rows: Rows, head_start: HeadStart, looser: Allocation | None = None
) -> Draft:
    """Sets that hold in the linear model."""
    allocation = head_start.allocator.allocate(interval.customers, interval.policy, rows, looser)
    return _lifted(interval, rows, allocation)


def settle(interval: Interval, rows: Rows, head_start: HeadStart) -> Draft:
    """Sets in which the search finds no limit broken."""
    latest, seeds = _first_draft(interval, rows, head_start), head_start.seeds
    for number in range(MAX_ROUNDS):
        is_carried = number == 0 and bool(latest.rows.margin.any())
        resumed = is_carried and head_start.searched_the_like_of(interval.customers)
        findings = search(interval, latest.rows, latest.sets, seeds, head_start.rng, resumed)
        latest, seeds = replace(latest, findings=findings), findings.seeds
        is_final = findings.secure and not latest.allocation.is_sketch
        afresh = _wasteful(latest) if is_carried else number == 0 and not is_final
        if not afresh and (secure := latest if is_final else _trimmed(interval, latest, findings)):
            head_start.remember(interval.customers, secure)
            return secure
        rows = tighten(interval, latest.rows, findings, afresh, number)
        looser = None if afresh and is_carried else latest.allocation
        latest = replace(latest, findings=None)
        del findings  # on a large feeder its points take much memory
        try:
            latest = draft(interval, rows, head_start, looser)
        except DesignError:
            if latest.allocation.is_sketch:
                raise
            break
    return shrink(interval, latest, seeds)


def _first_draft(interval: Interval, rows: Rows, head_start: HeadStart) -> Draft:
    """With the last interval's margins or, where there was none, a sketch to learn them from."""
    if head_start.customers is None:
        sketch = head_start.allocator.sketch(interval.customers, interval.policy, rows)
        return _lifted(interval, rows, sketch)
    known = np.array([head_start.miss_rate_by_key.get(key, 0.0) for key in rows.key.tolist()])
    return draft(interval, rows.with_margin(margins_for(rows, known)), head_start)


def _lifted(interval: Interval, rows: Rows, allocation: Allocation) -> Draft:
    return Draft(rows, allocation, lift(interval.customers, interval.policy, rows, allocation))


def _trimmed(interval: Interval, latest: Draft, findings: Findings) -> Draft | None:
    """Margins that fall just short need no new round: a part of the sets misses no more."""
    rows, own = latest.rows, latest.rows[findings.surveyed]
    if interval.policy.reactive_setpoints != "zero" or len(beyond_margins(own, findings)):
        return None
    margin, short = rows.margin.copy(), findings.overdrawn
    needed = own.headroom - findings.misses.safe_room(own.headroom)
    margin[findings.surveyed[short]] = np.maximum(needed, own.margin)[short]
    rows = rows.with_margin(margin)
    trimmed = trim(interval.customers, interval.policy, rows, latest.allocation, latest.sets)
    if trimmed is None or (rows.room == rows.sliver)[findings.surveyed[short]].any():
        return None
    allocation, sets = trimmed
    checked = recheck(interval, sets, findings)
    return Draft(rows, allocation, sets, checked) if checked.secure else None


def _miss_rates(searched: Draft) -> Reals:
    """(surveyed,) zero on the cramped rows, which take no margin."""
    findings = searched.findings
    assert findings is not None
    return miss_rates(searched.rows[findings.surveyed], findings) * findings.roomy


def _wasteful(searched: Draft) -> bool:
    assert searched.findings is not None
    rows, price, surveyed = searched.rows, searched.allocation.price, searched.findings.surveyed
    spare = rows.margin.copy()
    spare[surveyed] -= margins_for(rows[surveyed], _miss_rates(searched))
    return bool(price @ np.maximum(spare, 0) > WASTE * (price @ rows.room))


def shrink(interval: Interval, broken: Draft, seeds: Seeds | None = None) -> Draft:
    """The last resort: the largest secure scale, toward the firm amounts or failing that idle."""
    rows, allocation, rng = broken.rows, broken.allocation, np.random.default_rng(0)

    def scaled(allocation: Allocation, scale: float) -> Draft | None:
        sets = lift(interval.customers, interval.policy, rows, allocation, scale)
        findings = search(interval, rows, sets, seeds, rng)
        return Draft(rows, allocation, sets, findings, scale) if findings.secure else None

    best = scaled(allocation, 0.0)
    if best is None:
        allocation = replace(allocation, firm_kw=np.zeros_like(allocation.firm_kw))
        best = scaled(allocation, 0.0)
    if best is None:
        raise DesignError("the power flow doesn't converge within the forecast error")
    too_large = 1.0
    for _ in range(BISECTIONS):
        middle = (best.scale + too_large) / 2
        if secure := scaled(allocation, middle):
            best = secure
        else:
            too_large = middle
    return best
