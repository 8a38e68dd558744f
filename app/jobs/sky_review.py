"""Whether the meters bear out the stated sky. For the solver process.

A meter shows solar less load, so one dim reading may be a kettle. What lasts can be told: a roof
that is dim all day, or at the same time every day. Briefer gaps are learnt as that home's load.
"""

import warnings

import numpy as np

from app.jobs.load_history import LoadHistory
from app.schemas.sky import Sky, SkyReview
from solver_core.arrays import Flags, Reals
from solver_core.backtest.sky import AT_CAPABILITY, BRIGHT_SUN, spreads_needed
from solver_core.forecasting.use import USE_DAYS
from solver_core.formats.case import Case, CaseNetwork, Customer, Policy

LEAST_READINGS = 4  # of a roof in a day, or at a time of day, for it to be judged there
LOW_LOAD = 0.75  # the quantile of a roof's readings at which its home's load is taken to be usual
CLEAR_SURPLUS_KW, AT_ZERO_KW = 1.0, 0.05
# Of the times when a roof should have had a clear surplus, the most in which its meter may rest at
# zero, as a battery or an export switch holds it, and the most in which it may export nothing.
MOST_AT_ZERO, MOST_WITHOUT_EXPORT = 0.05, 0.2


def review_sky(history: LoadHistory, sky: Sky, risk: float) -> SkyReview:
    names = [name for name in history.customer_ids if name in sky.roofs]
    columns = [history.customer_ids.index(name) for name in names]
    days = int(np.flatnonzero(np.isfinite(history.site.kw).any(axis=(1, 2)))[-1]) + 1
    site_kw, load_kw, surplus_kw = (
        each.kw[max(days - USE_DAYS, 0) : days][..., columns]
        for each in (history.site, history.load, history.surplus)
    )
    size_kwp, most_kw = np.array([sky.roofs[name] for name in names]).T
    # Where a home seems to have storage, none of its load is separated.
    has_storage = np.isfinite(site_kw).any(axis=(0, 1)) & np.isnan(load_kw).all(axis=(0, 1))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may be unknown
        usual_kw = np.nan_to_num(np.nanmedian(load_kw, axis=(0, 1)))
        is_free = (surplus_kw <= np.maximum(site_kw, 0)) & ~has_storage
        sun = np.where(is_free, site_kw + usual_kw, np.nan) / size_kwp
        shared = np.nanmedian(sun, axis=2, keepdims=True)
        is_judged = is_free & (shared >= BRIGHT_SUN)
        has_surplus = np.minimum(shared * size_kwp, most_kw) - usual_kw > CLEAR_SURPLUS_KW
        is_other = has_storage | _holds_back(site_kw, is_judged & has_surplus)
        is_judged &= ~is_other & (sun * size_kwp < AT_CAPABILITY * most_kw)
        relative = np.where(is_judged, sun / shared, np.nan)
        lasting = np.concatenate([_lasting(relative, axis) for axis in (0, 1)])
        lasting /= np.nanmax(lasting, axis=1, keepdims=True)
    needed = spreads_needed(_as_case(sky, names), lasting.clip(0), 0.0)
    is_contradicted = (needed > sky.solar_spread).sum() > risk * len(needed)
    enough = np.quantile(needed, 1 - risk, method="higher") if is_contradicted else None
    return SkyReview(
        not_solar_only=sorted(name for name, other in zip(names, is_other, strict=True) if other),
        spread_needed=None if enough is None else float(np.ceil(100 * enough) / 100),
    )


def _holds_back(site_kw: Reals, should_export: Flags) -> Flags:
    times = should_export.sum(axis=(0, 1))
    at_zero, without = (
        (should_export & seen).sum(axis=(0, 1))
        for seen in (abs(site_kw) <= AT_ZERO_KW, site_kw <= AT_ZERO_KW)
    )
    is_often = (at_zero > MOST_AT_ZERO * times) | (without > MOST_WITHOUT_EXPORT * times)
    return np.asarray(is_often & (without >= LEAST_READINGS))


def _lasting(relative: Reals, axis: int) -> Reals:
    """(times of day or days, roofs) each one's sun beside the others', less its load's peaks."""
    is_known = np.isfinite(relative).sum(axis=axis) >= LEAST_READINGS
    return np.where(is_known, np.nanquantile(relative, LOW_LOAD, axis=axis), np.nan)


def _as_case(sky: Sky, names: list[str]) -> Case:
    """Roofs of 1 kWp that no inverter holds back, so that their power is their sun."""
    return Case(
        network=CaseNetwork(path="unused"),
        policy=Policy(solar_spread=sky.solar_spread, solar_dropouts=sky.solar_dropouts),
        customers=[
            Customer(id=name, load_kw=0, load_kvar=0, solar_kwp=1, max_export_kw=2)
            for name in names
        ],
    )
