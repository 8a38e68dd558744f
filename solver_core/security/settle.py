"""Design, search and tighten, round after round, until AC power flow agrees."""

from dataclasses import dataclass

from solver_core.allocation.problem import Allocation
from solver_core.allocation.working_set import Allocator
from solver_core.envelopes.lift import lift
from solver_core.envelopes.sets import Sets
from solver_core.errors import DesignError
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.security.search import Findings, search
from solver_core.security.tighten import tighten
import dataclasses

MAX_ROUNDS = 16
BISECTIONS = 8
LOG = []


@dataclass(frozen=True)
class Draft:
    """Sets, what they were made from, and what the AC search found in them."""

    rows: Rows
    allocation: Allocation
    sets: Sets
    findings: Findings | None = None
    scale: float = 1.0


def draft(interval: Interval, rows: Rows, allocator: Allocator) -> Draft:
    """Sets that hold in the linear model."""
    allocation = allocator.allocate(interval.customers, interval.policy, rows)
    return Draft(rows, allocation, lift(interval.customers, interval.policy, rows, allocation))


def settle(interval: Interval, rows: Rows, allocator: Allocator) -> Draft:
    """Sets in which the search finds no limit broken."""
    for round_number in range(MAX_ROUNDS):
        linear = draft(interval, rows, allocator)
        findings = search(interval, rows, linear.sets)
        LOG.append(
            (
                len(rows),
                int((findings.probes.excess > 0).sum()),
                float("%.2g" % findings.probes.excess.max()),
                round(linear.sets.limit_kw.sum(), 1),
            )
        )
        if findings.secure:
            return Draft(rows, linear.allocation, linear.sets, findings)
        rows = tighten(interval, rows, findings.probes, round_number)
    return shrink(interval, linear)


def shrink(interval: Interval, broken: Draft) -> Draft:
    """The last resort: the largest secure scale, toward the firm amounts or failing that idle."""
    rows, allocation = broken.rows, broken.allocation

    def scaled(allocation: Allocation, scale: float) -> Draft | None:
        sets = lift(interval.customers, interval.policy, rows, allocation, scale)
        findings = search(interval, rows, sets)
        return Draft(rows, allocation, sets, findings, scale) if findings.secure else None

    best = scaled(allocation, 0.0)
    if best is None:
        allocation = dataclasses.replace(allocation, firm_kw=0 * allocation.firm_kw)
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
