"""Design, search and tighten, round after round, until AC power flow agrees."""

from dataclasses import dataclass, field, replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.working_set import Allocator
from solver_core.arrays import Reals
from solver_core.envelopes.lift import lift, trim
from solver_core.envelopes.sets import Sets
from solver_core.errors import DesignError
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.security.pool import Seeds
from solver_core.security.search import Findings, recheck, search
from solver_core.security.tighten import beyond_margins, miss_rates, margins_for, tighten

MAX_ROUNDS = 20
BISECTIONS = 8
# Margins carried from another interval are redone if they waste this share of the priced room.
WASTE = 0.01
MOST_TRIM, MOST_CARRIED_TRIM = 0.005, 0.02


@dataclass(frozen=True)
class Draft:
    """Sets, what they were made from, and what the AC search found in them."""

    rows: Rows
    allocation: Allocation
    sets: Sets
    findings: Findings | None = None
    scale: float = 1.0


@dataclass
class HeadStart:
    """What one design leaves for the next on the same port model. None of it is trusted."""

    allocator: Allocator
    miss_rate_by_key: dict[int, float] = field(default_factory=dict)
    seeds: Seeds | None = None


def draft(
    interval: Interval, rows: Rows, head_start: HeadStart, looser: Allocation | None = None
) -> Draft:
    """Sets that hold in the linear model."""
    allocation = head_start.allocator.allocate(interval.customers, interval.policy, rows, looser)
    return Draft(rows, allocation, lift(interval.customers, interval.policy, rows, allocation))


def settle(interval: Interval, rows: Rows, head_start: HeadStart) -> Draft:
    """Sets in which the search finds no limit broken."""
    rng, seeds = np.random.default_rng(0), head_start.seeds
    known = np.array([head_start.miss_rate_by_key.get(key, 0.0) for key in rows.key.tolist()])
    latest = draft(interval, rows.with_margin(margins_for(rows, known)), head_start)
    carried = bool(known.any())
    for round_number in range(MAX_ROUNDS):
        findings = search(interval, latest.rows, latest.sets, seeds, rng)
        latest, seeds = replace(latest, findings=findings), findings.seeds
        own = latest.rows[findings.surveyed]
        miss_rate = miss_rates(own, findings.misses) * findings.roomy
        is_carried = carried and round_number == 0
        wasteful = is_carried and _wasteful(latest, findings, miss_rate)
        if (carried or round_number) and not wasteful and not findings.secure:
            most = MOST_CARRIED_TRIM if carried else MOST_TRIM
            latest = _trimmed(interval, latest, findings, most) or latest
        if latest.findings is not None and latest.findings.secure and not wasteful:
            head_start.miss_rate_by_key = dict(zip(own.key.tolist(), miss_rate, strict=True))
            head_start.seeds = seeds
            return latest
        afresh = wasteful or (round_number == 0 and not carried)
        rows = tighten(interval, latest.rows, findings, afresh, round_number)
        try:
            latest = draft(interval, rows, head_start, None if wasteful else latest.allocation)
        except DesignError:
            break
    return shrink(interval, latest, seeds)


def _trimmed(interval: Interval, latest: Draft, findings: Findings, most: float) -> Draft | None:
    """Carried margins that fall just short need no new round: a part of the sets misses no more."""
    rows, own = latest.rows, latest.rows[findings.surveyed]
    if interval.policy.reactive_setpoints != "zero" or len(beyond_margins(own, findings)):
        return None
    margin, short = rows.margin.copy(), findings.overdrawn
    needed = own.headroom - findings.misses.safe_room(own.headroom)
    margin[findings.surveyed[short]] = np.maximum(needed, own.margin)[short]
    rows = rows.with_margin(margin)
    sets = trim(interval.customers, rows, latest.allocation, latest.sets, most)
    if sets is None or (rows.room == rows.sliver)[findings.surveyed[short]].any():
        return None
    checked = recheck(interval, sets, findings)
    return Draft(rows, latest.allocation, sets, checked) if checked.secure else None


def _wasteful(latest: Draft, findings: Findings, miss_rate: Reals) -> bool:
    rows, price = latest.rows, latest.allocation.price
    spare = rows.margin.copy()
    spare[findings.surveyed] -= margins_for(rows[findings.surveyed], miss_rate)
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
