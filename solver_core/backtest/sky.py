"""Whether the roofs' history bears out the one sky that the policy states."""

import numpy as np

from solver_core.arrays import Reals
from solver_core.backtest.net_meters import MeteredHomes
from solver_core.backtest.run import Backtest
from solver_core.backtest.summary import Sky
from solver_core.customers import EXPORT
from solver_core.formats.case import Case

# Facings differ most at dawn and dusk, when no roof gives enough to matter. So only times at which
# the sunniest gives this share of its size are judged.
BRIGHT_SUN = 0.3
AT_CAPABILITY = 0.97  # an inverter this near its most may be hiding more sun


def check_sky(backtest: Backtest) -> Sky:
    """Over all the history up to the last day, and over the replayed days under Leeway's limits."""
    case, risk, powers = backtest.case, backtest.options.risk, backtest.powers
    history_kw = backtest.homes.powers.solar_kw
    if isinstance(backtest.homes, MeteredHomes):  # its solar is worked out from one sun
        history_kw = np.full_like(history_kw, np.nan)
    curtailed_kw = powers.curtailed_kw(backtest.rules["leeway"].limit_kw)[:, EXPORT]
    needed = spreads_needed(case, history_kw[: backtest.rows[-1] + 1], 0.0)
    under_limits = spreads_needed(case, history_kw[backtest.rows], curtailed_kw)
    outside, unproved = (int((s > case.policy.solar_spread).sum()) for s in (needed, under_limits))
    enough = np.quantile(needed, 1 - risk, method="higher") if len(needed) else None
    return Sky(
        solar_spread=case.policy.solar_spread,
        solar_dropouts=case.policy.solar_dropouts,
        bright_intervals=len(needed),
        intervals_outside=outside,
        intervals_unproved=unproved,
        is_contradicted=outside > risk * len(needed),
        spread_needed=None if enough is None else float(np.ceil(100 * enough - 1e-6) / 100),
    )


def spreads_needed(case: Case, solar_kw: Reals, curtailed_kw: Reals | float) -> Reals:
    """For each bright one of (intervals, customers), once its dimmest roofs are the dropouts.

    A roof with no reading is not held against the sky.
    """
    size_kwp, most_kw = np.array([(c.solar_kwp, c.max_export_kw) for c in case.customers]).T
    size_kwp = np.where((size_kwp > 0) & (most_kw > 0), size_kwp, np.nan)
    is_bright = (solar_kw / size_kwp >= BRIGHT_SUN).any(axis=1)
    is_free = (solar_kw < AT_CAPABILITY * most_kw) & (curtailed_kw == 0) & (size_kwp > 0)
    sun = ((solar_kw - curtailed_kw) / size_kwp)[is_bright]
    sunniest = np.fmax.reduce(sun, axis=1, keepdims=True).clip(1e-9, 1)
    shortfall = np.sort(np.where(is_free[is_bright], 1 - sun / sunniest, 0), axis=1)[:, ::-1]
    needed: Reals = shortfall[:, case.policy.solar_dropouts :].max(axis=1, initial=0).round(9)
    return needed
