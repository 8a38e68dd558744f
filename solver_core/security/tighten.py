"""Correcting the linear rows by what the AC search found."""

import numpy as np

from solver_core.arrays import Reals
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows, limit_rows, without_noise
from solver_core.limits.sharing import leaders
from solver_core.security.probes import TOLERANCE_PU, Probes, number_limits
from solver_core.security.search import Findings
from solver_core.security.survey import Misses

# A margin exceeds what the search asks for by this much, so that the next search passes.
PAD_SPREADS, PAD_SHARE = 0.3, 0.001
CUT_AT = 0.75  # of the way to the worst point; at one half a cut would just touch the limit
CUTS_PER_ROUND = 60
ALIKE = 0.9999


def tighten(
    interval: Interval, rows: Rows, findings: Findings, afresh: bool, round_number: int
) -> Rows:
    """Set a margin on each roomy row near its bound, and cut off the other broken points.

    Margins set `afresh` allow for the sets shrinking. Otherwise they only grow, so the rounds end.
    """
    roomy, own = findings.roomy, rows[findings.surveyed]
    if afresh:
        margin, wanted = np.zeros(len(rows)), margins_for(own, curvatures(own, findings.misses))
    else:
        margin, wanted = rows.margin.copy(), _grown_margins(own, findings.misses, round_number)
    margin[findings.surveyed[roomy]] = wanted[roomy]
    limits = number_limits(own.signal, own.sense)
    covered = np.setdiff1d(limits[findings.overdrawn], limits[~roomy])

    broken = findings.probes[findings.probes.excess > 0]
    solved = np.isfinite(broken.value)
    missing = np.setdiff1d(broken.signal[solved], rows.signal)
    rows = rows.with_margin(margin)
    if len(missing):
        rows += limit_rows(interval, missing, only_reachable=False)
    to_cut = broken[~solved | ~np.isin(broken.limit_number, covered)]
    return rows + _cuts(interval, to_cut, rows.key.min(initial=0)) if len(to_cut) else rows


def curvatures(own: Rows, misses: Misses) -> Reals:
    """(surveyed,) the margin that a row calls for, over the square of how much of it is used."""
    headroom = np.maximum(own.headroom, own.sliver)
    wanted = np.maximum(misses.cushioned + _pad(own, misses), 0)
    curvature: Reals = wanted / np.maximum(misses.reached, 0.8 * headroom) ** 2
    return curvature


def margins_for(rows: Rows, curvature: Reals) -> Reals:
    """What is left of the headroom where `use + curvature * use^2` fills it."""
    headroom = np.maximum(rows.headroom, rows.sliver)
    margin: Reals = headroom - 2 * headroom / (1 + np.sqrt(1 + 4 * curvature * headroom))
    return margin


def _pad(own: Rows, misses: Misses) -> Reals:
    return PAD_SPREADS * misses.spread + PAD_SHARE * own.headroom


def _grown_margins(own: Rows, misses: Misses, round_number: int) -> Reals:
    needed, pad = misses.cushioned, _pad(own, misses)
    wanted = np.where(needed + pad / 4 > own.margin, needed + pad * (1 + round_number / 4), 0)
    return np.maximum(wanted, own.margin)


def _cuts(interval: Interval, probes: Probes, least_key: int) -> Rows:
    """Rows that keep idle's whole room, with the slope taken part of the way to the worst point.

    Where the power flow fails at that point, the cut halves the way to it.
    """
    flow, solved = interval.flow, np.isfinite(probes.value)
    fixed_kva = interval.customers.fixed_kva + probes.error_kva
    states = flow.solve(fixed_kva + CUT_AT * probes.flexible_kva, tolerance_pu=TOLERANCE_PU)
    slopes = flow.own_slopes(states, probes.signal, probes.sense, steps=5)
    slopes = without_noise(np.where(solved[:, None], slopes, probes.direction))
    sliver, reach = interval.sliver(probes.signal), along(slopes, probes.flexible_kva)
    headroom = interval.limit(probes.signal, probes.sense) - probes.at_idle
    room = np.maximum(headroom, sliver)
    # The slope can understate the rise, and the cut must still leave the point out.
    part = np.clip((1 - 3 * PAD_SHARE) * reach / (probes.value - probes.at_idle), 0.05, 1)
    headroom = np.where(solved, headroom, reach / 2)
    margin = np.where(solved, room * (1 - part), 0)
    chosen = leaders(slopes.view(np.float64), reach / room, ALIKE, CUTS_PER_ROUND)
    keys = least_key - 1 - np.arange(len(probes))
    turn = np.zeros(len(keys), dtype=complex)
    cuts = Rows(keys, probes.signal, probes.sense, turn, slopes, headroom, sliver, margin)
    return cuts[chosen]
