"""Correcting the linear rows by what the AC search found."""

import numpy as np

from solver_core.arrays import Reals
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows, limit_rows
from solver_core.security.cuts import cut_off
from solver_core.security.pool import Misses
from solver_core.security.probes import Probes, number_limits
from solver_core.security.search import Findings

# A margin exceeds what the search asks for by this much, so that the next search passes.
PAD_SPREADS, PAD_SHARE = 0.2, 0.001
COHORT_MISS_STAYS = 0.65
FIRST_OVERSHOOT, OVERSHOOT_GROWTH, MOST_OVERSHOOT = 1.8, 1.25, 6.0


def tighten(
    interval: Interval, rows: Rows, findings: Findings, afresh: bool, round_number: int
) -> Rows:
    """Set a margin on each roomy row near its bound, and cut off the other broken points.

    Margins set `afresh` allow for the sets shrinking. Otherwise they only grow, so the rounds end.
    """
    roomy, own = findings.roomy, rows[findings.surveyed]
    if afresh:
        margin, wanted = np.zeros(len(rows)), margins_for(own, miss_rates(own, findings))
    else:
        margin, wanted = rows.margin.copy(), _grown_margins(own, findings.misses, round_number)
    margin[findings.surveyed[roomy]] = wanted[roomy]

    broken = findings.probes[findings.probes.excess > 0]
    solved = np.isfinite(broken.value)
    missing = np.setdiff1d(broken.signal[solved], rows.signal)
    rows = rows.with_margin(margin)
    if len(missing):
        rows += limit_rows(interval, missing, only_reachable=False)
    to_cut = beyond_margins(own, findings)
    if not len(to_cut):
        return rows
    overshoot = min(FIRST_OVERSHOOT * OVERSHOOT_GROWTH**round_number, MOST_OVERSHOOT)
    return rows + cut_off(interval, to_cut, overshoot, rows.key.min(initial=0))


def beyond_margins(own: Rows, findings: Findings) -> Probes:
    """The broken points that no margin on an overdrawn row will take care of."""
    limits, probes = number_limits(own.signal, own.sense), findings.probes
    covered = np.setdiff1d(limits[findings.overdrawn], limits[~findings.roomy])
    left = np.isinf(probes.value) | ~np.isin(probes.limit_number, covered)
    return probes[left & (probes.excess > 0)]


def miss_rates(own: Rows, findings: Findings) -> Reals:
    """(surveyed,) the margin that a row calls for, for each unit of room that the margin leaves.

    A miss is taken to fall in proportion to the row's bound, but for the cohorts' part of it.
    Members can offset each other, so that part falls much less.
    """
    misses, headroom = findings.misses, np.maximum(own.headroom, own.sliver)
    wanted = np.maximum(misses.cushioned + _pad(own, misses), 0)
    stays = np.minimum(COHORT_MISS_STAYS * findings.cohorts_share * wanted, 0.8 * headroom)
    room = (headroom - stays) / (1 + (wanted - stays) / np.maximum(misses.reached, 0.8 * headroom))
    rate: Reals = headroom / room - 1
    return rate


def margins_for(rows: Rows, miss_rate: Reals) -> Reals:
    """The margins that fill the headroom, with the use that calls for them."""
    margin: Reals = np.maximum(rows.headroom, rows.sliver) * miss_rate / (1 + miss_rate)
    return margin


def _pad(own: Rows, misses: Misses) -> Reals:
    return PAD_SPREADS * misses.spread + PAD_SHARE * own.headroom


def _grown_margins(own: Rows, misses: Misses, round_number: int) -> Reals:
    needed, pad = misses.cushioned, _pad(own, misses)
    wanted = np.where(needed + pad / 4 > own.margin, needed + pad * (1 + round_number / 4), 0)
    return np.maximum(wanted, own.margin)
