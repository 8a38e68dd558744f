"""Correcting the linear rows by what the AC search found."""

import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows, limit_rows, without_noise
from solver_core.limits.sharing import leaders
from solver_core.security.search import Probes

P = dict(pad=0.003, theta=0.75, cutfrom=0.35, cuts=60, alike=0.9999, neg=0.0)


def tighten(interval: Interval, rows: Rows, probes: Probes, round_number: int) -> Rows:
    """Set a margin on each row near its bound, or cut where a margin would take all the room."""
    probes = _worst_of_each(interval, probes)
    broken = probes.excess > 0
    missing = np.setdiff1d(probes.signal[broken], rows.signal)
    rows += limit_rows(interval, missing, only_reachable=False)

    probe, row = _own_rows(rows, probes)
    slopes = rows.slopes[row]
    reach = along(slopes, probes.flexible_kva[probe])
    moved = reach + along(slopes, probes.error_kva[probe]) - interval.error.margin(slopes)
    headroom = rows.headroom[row]
    slack = headroom - moved
    least = np.full(len(probes), np.inf)
    np.minimum.at(least, probe, slack)
    beyond = probes.value - interval.limit(probes.signal, probes.sense)
    missed = np.where(np.isfinite(beyond), beyond + least, np.nan)[probe]

    pad = P["pad"] * (1 + round_number) * headroom + rows.sliver[row]
    roomy = (headroom > 0) & (missed + pad < P["cutfrom"] * headroom)
    facing = slack - least[probe] < 0.3 * np.maximum(headroom, 0) + 1e-12
    target = np.maximum(headroom - pad, 1e-12)
    curve = missed / np.maximum(reach, 0.7 * target) ** 2
    settled = headroom - 2 * target / (1 + np.sqrt(np.maximum(1 + 4 * curve * target, 0.25)))
    if round_number:
        settled = np.where(broken[probe], np.maximum(settled, missed + pad), settled)
        settled = np.where(broken[probe] | (beyond[probe] < -pad), settled, -np.inf)
    use = roomy & facing
    margin = rows.margin.copy()
    if not round_number:
        margin[row[use]] = -P["neg"] * headroom[use]
    np.maximum.at(margin, row[use], settled[use])

    handled = np.zeros(len(probes), dtype=bool)
    handled[probe[roomy & (slack == least[probe])]] = True
    return rows.with_margin(margin) + _cuts(
        interval, probes[broken & ~handled], rows.key.min(initial=0)
    )


def _worst_of_each(interval: Interval, probes: Probes) -> Probes:
    return probes


def _own_rows(rows: Rows, probes: Probes) -> tuple[Indices, Indices]:
    """Every pair of a probe and a row, other than a cut, of the same limit."""
    own = np.flatnonzero(rows.key >= 0)
    labels = rows.signal[own] * 2 + (rows.sense[own] > 0)
    order = np.argsort(labels, kind="stable")
    wanted = probes.signal * 2 + (probes.sense > 0)
    first, end = (np.searchsorted(labels[order], wanted, side) for side in ("left", "right"))
    probe = np.repeat(np.arange(len(probes)), end - first)
    within = np.arange(len(probe)) - np.repeat(np.cumsum(end - first) - (end - first), end - first)
    return probe, own[order[first[probe] + within]]


def _cuts(interval: Interval, probes: Probes, least_key: int) -> Rows:
    """Rows that keep idle's whole room, with the slope taken part of the way to the worst point."""
    flow = interval.flow
    fixed_kva = interval.customers.fixed_kva + probes.error_kva
    part = np.full((len(probes), 1), P["theta"])
    for _ in range(12):
        states = flow.solve(fixed_kva + part * probes.flexible_kva, tolerance_pu=1e-7)
        if states.converged.all():
            break
        part[~states.converged] /= 2
    slopes = without_noise(flow.own_slopes(states, probes.signal, probes.sense, steps=5))
    sliver = interval.sliver(probes.signal)
    headroom = interval.limit(probes.signal, probes.sense) - probes.at_idle
    room = np.maximum(headroom, sliver)
    reach = along(slopes, probes.flexible_kva)
    rise = np.where(np.isfinite(probes.value), probes.value - probes.at_idle, 2 * room)
    margin: Reals = room * (1 - np.clip(reach / rise * (1 - P["pad"]), 0.05, 1))
    chosen = leaders(slopes.view(np.float64), reach / room, P["alike"], P["cuts"])
    keys = min(least_key, 0) - 1 - np.arange(len(probes))
    return Rows(keys, probes.signal, probes.sense, slopes, headroom, sliver, margin)[chosen]
