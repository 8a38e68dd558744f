"""The fixed load behind a meter, apart from the customer's devices.

| The customer has | Its fixed load is |
|---|---|
| No device | What its meter shows, with any generation that nobody controls |
| Only solar | That at night. By day, its solar less what it exports, unless a limit held it back |
| A battery, a charger, or what is not known | Unknown, as a dispatch looks like any other load |

A roof's solar is its size times a sun that the feeder shares. The sizes and the sun are fitted in
turn. A home's load is then worked out with the sun that the *other* roofs saw, or its own kettle
would pass for a cloud.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from solver_core.arrays import Flags, Indices, Reals, mean_of
from solver_core.forecasting.history import MINUTES_PER_DAY, History
from solver_core.forecasting.loads import LoadForecast

NO_IMPORT_KW = 0.02  # a home that imports less than this is being supplied by its own device
SUNNY_SHARE = 0.05  # of the days: a time at which that is more common has sun
TWILIGHT_MINUTES = 120  # roofs give power for about so long before they first meet the load
LONGEST_SUN = 0.75  # of a day. A device that supplies its home for longer has storage
NIGHT_SHARE = 0.05  # and so has one that does it in this share of the night
# Safety. A mean this near its limit may have been held at it for part of the period.
NEAR_LIMIT_KW, NEAR_LIMIT_SHARE = 0.15, 0.05
FLAT_TOP_KW, FLAT_TOP_SHARE = 0.05, 0.02  # so many readings this near the highest show a limit
BEYOND_LIMIT_KW = 1.0  # a device that goes this far beyond its limits is not following them
LEAST_OTHER_ROOFS = 2
DAY_OFF_SHARE = 0.5  # a roof whose best is under this share of what was expected was off that day
LEAST_SOLAR_KW = 0.5  # less than this can't be told from load
BRIGHT_SUN = 0.15  # where 1 is about the most that the roofs have shown
SEEN_SHARE = 0.25  # of the roofs must be free of their limits, for the sun to be read from them
ROUNDS = 8
# Safety. Where no meter shows any fixed load, it is at least this, and is taken to vary this much.
LEAST_TYPICAL_KW, TYPICAL_DAYS, TYPICAL_SPREAD = 0.5, 56, 0.4


class Devices(IntEnum):
    NONE = 0
    SOLAR = 1  # it can export, and can't import
    OTHER = 2


@dataclass(frozen=True)
class Separated:
    """Of the same days, periods and customers as the readings. What is unknown is NaN."""

    load: History  # consumption positive
    surplus: History  # what a solar home would have exported with no limit; never negative


def separate(site: History, devices: Indices, limit_kw: Reals, max_export_kw: Reals) -> Separated:
    """Split readings into fixed load and solar surplus.

    Args:
        site: Mean power at each meter, export positive.
        devices: (customers,) each one's `Devices`.
        limit_kw: The export limit at the meter that was in force, shaped like `site.kw` or to be
            broadcast to it. Infinite where there was none. A static limit that is not given here
            is found from the flat top that it leaves.
        max_export_kw: (customers,) the most that each inverter gives.
    """
    site_kw = site.kw
    load_kw = np.where(devices == Devices.NONE, -site_kw, np.nan)
    surplus_kw = np.full(site_kw.shape, np.nan)
    roofs = np.flatnonzero((devices == Devices.SOLAR) & np.isfinite(site_kw).any(axis=(0, 1)))
    own_kw = site_kw[..., roofs]
    is_day, has_storage = _daylight_and_storage(own_kw)
    own_load_kw, own_surplus_kw = -own_kw, np.maximum(own_kw, 0) * (is_day[:, None] | ~has_storage)
    if is_day.any() and not has_storage.all():
        # The day is put in order from dawn, as the clock's midnight may fall inside it.
        day = np.roll(np.arange(len(is_day)), -np.argmax(is_day & ~np.roll(is_day, 1)))
        day = day[is_day[day]]
        # More sun and more load, for all alike, would read the same. So the load by day starts from
        # the quiet part of the night: if it errs low, it leaves less room for export, never more.
        night_kw = np.nan_to_num(mean_of(own_load_kw[:, ~is_day], 0))
        usual_kw = np.quantile(night_kw, 0.25, axis=0).clip(0)
        given_kw = np.broadcast_to(limit_kw, site_kw.shape)[:, day][..., roofs]
        kept_kw = _limits_kept(own_kw[:, day], given_kw)
        own_load_kw[:, day], own_surplus_kw[:, day] = _by_day(
            own_kw[:, day], usual_kw, kept_kw, max_export_kw[roofs], ~has_storage
        )
    own_load_kw[..., has_storage] = np.nan
    load_kw[..., roofs], surplus_kw[..., roofs] = own_load_kw, own_surplus_kw
    return Separated(History(site.first_day, load_kw), History(site.first_day, surplus_kw))


def typical_forecast(site: History) -> LoadForecast:
    """For a feeder on which no meter shows a fixed load, so that there is no neighbour to ask.

    Everyone gets the meters' mean import, which a battery moves in time but hardly adds to. Loads
    are taken to be exponential about that, on a level that all share.
    """
    _, periods, customers = site.kw.shape
    level_kw = max(float(np.nan_to_num(mean_of(np.maximum(-site.kw, 0), None))), LEAST_TYPICAL_KW)
    rng, shape = np.random.default_rng(0), (TYPICAL_DAYS, periods, customers)
    shared = rng.lognormal(-(TYPICAL_SPREAD**2) / 2, TYPICAL_SPREAD, (*shape[:2], 1))
    return LoadForecast(
        load_kw=np.full(shape[1:], level_kw),
        is_default=np.ones(shape[1:], dtype=bool),
        past_kw=level_kw * shared * rng.exponential(size=shape),
        past_error_kw=np.full(shape, np.nan),
        least_kw=np.zeros(customers),
    )


def _daylight_and_storage(site_kw: Reals) -> tuple[Flags, Flags]:
    """The periods that have sun, and the roofs that seem to have storage that nobody declared.

    The readings tell, so neither a place nor a right time zone is needed.
    """
    periods = site_kw.shape[1]
    is_supplied = np.where(np.isnan(site_kw), np.nan, site_kw > -NO_IMPORT_KW)
    is_usual = mean_of(is_supplied, 0) > SUNNY_SHARE  # (periods, homes)
    is_solar = is_usual.mean(axis=0) <= LONGEST_SUN
    voters = is_usual[:, is_solar & is_usual.any(axis=0)]
    is_sunny = 2 * voters.sum(axis=1) > voters.shape[1]
    if not is_sunny.any():
        is_sunny = voters.any(axis=1)
    reach = -(-TWILIGHT_MINUTES * periods // MINUTES_PER_DAY)
    is_day = np.any([np.roll(is_sunny, by) for by in range(-reach, reach + 1)], axis=0)
    if is_day.all():
        return is_day, np.ones_like(is_solar)
    return is_day, ~is_solar | (mean_of(is_supplied[:, ~is_day], (0, 1)) > NIGHT_SHARE)


def _limits_kept(site_kw: Reals, given_kw: Reals) -> Reals:
    """The limits that the devices were following, with any static one that nobody gave."""
    ignored_kw = np.where(site_kw > given_kw + BEYOND_LIMIT_KW, given_kw, -np.inf)
    limit_kw = np.where(given_kw <= ignored_kw.max(axis=1, keepdims=True), np.inf, given_kw)
    # Each day is judged by its week, as a static limit may have come or gone.
    for first in range(0, len(site_kw), 7):
        week_kw = site_kw[max(min(first, len(site_kw) - 7), 0) :][:7]
        top_kw = np.fmax.reduce(week_kw, axis=(0, 1))
        at_top = (week_kw > top_kw - FLAT_TOP_KW).sum(axis=(0, 1))
        is_flat = at_top > np.maximum(FLAT_TOP_SHARE * np.isfinite(week_kw).sum(axis=(0, 1)), 4)
        flat_kw = np.where(is_flat & (top_kw > -NO_IMPORT_KW), top_kw, np.inf)
        limit_kw[first : first + 7] = np.minimum(limit_kw[first : first + 7], flat_kw)
    return limit_kw


def _by_day(
    site_kw: Reals, usual_kw: Reals, limit_kw: Reals, most_kw: Reals, shows_sun: Flags
) -> tuple[Reals, Reals]:
    """The load and the surplus. Readings and limits are (days, periods from dawn, roofs)."""
    near_kw = limit_kw * (1 - NEAR_LIMIT_SHARE) - NEAR_LIMIT_KW
    is_known, is_held = np.isfinite(site_kw), site_kw >= near_kw
    gross_kw = np.nan_to_num(site_kw + usual_kw)  # its solar, less the load's swings
    size_kw = np.broadcast_to(np.maximum(gross_kw.max(axis=(0, 1)), 1e-3), site_kw.shape[1:])
    is_clear, is_off = is_known & ~is_held, np.zeros_like(is_known[:, :1])
    weight = np.ones(site_kw.shape[2])
    total_kw = size_kw.sum()
    for _ in range(ROUNDS):
        size_kw = size_kw * total_kw / size_kw.sum()  # only their product with the sun is known
        sun, others_sun, others = _sun(
            gross_kw, size_kw, weight * shows_sun * is_clear, is_held & shows_sun
        )
        size_kw, bias_kw = _sizes(gross_kw, others_sun, is_clear, size_kw)
        solar_kw = np.minimum(size_kw * others_sun, most_kw)
        best_kw = np.where(is_known, np.minimum(solar_kw, limit_kw + usual_kw), 0).max(axis=1)
        is_off = ((gross_kw.max(axis=1) < DAY_OFF_SHARE * best_kw) & (best_kw > 1))[:, None]
        # Under a sun that would reach the limit, only a high load stays below it. Keeping those
        # readings alone would overstate the load, so the whole moment is left out.
        would_be_held = solar_kw + bias_kw - usual_kw >= near_kw
        is_clear = is_known & ~is_held & ~would_be_held & ~is_off
        misses_kw = np.where(is_clear, gross_kw - solar_kw - bias_kw, np.nan)
        weight = 1 / np.fmax(np.nan_to_num(mean_of(misses_kw**2, (0, 1)), nan=1), 0.01)
    # Where most roofs are held, the rest are the dimmest, and understate the sun.
    least_others = np.maximum(
        (is_known & shows_sun).sum(axis=2, keepdims=True) / 2, LEAST_OTHER_ROOFS
    )
    is_separable = is_clear & (others >= least_others)
    noisy_kw = np.where(is_separable, solar_kw - site_kw, np.nan)
    # A roof that beats the others seems to have a load below zero. Lifting those to zero would
    # raise its mean, so the rest are scaled down to keep it.
    load_kw = np.maximum(noisy_kw, 0)
    kept = mean_of(noisy_kw, (0, 1)) / np.fmax(mean_of(load_kw, (0, 1)), 1e-9)
    load_kw *= kept.clip(0.5, 1)
    could_kw = np.minimum(size_kw * sun[..., None], most_kw) + bias_kw - usual_kw
    return load_kw, np.maximum(np.where(is_held, np.maximum(could_kw, site_kw), site_kw), 0)


def _sun(
    gross_kw: Reals, size_kw: Reals, weight: Reals, is_held: Flags
) -> tuple[Reals, Reals, Indices]:
    """The sun that all the roofs saw, the sun that each one's others saw, and their number."""
    weight = weight * (size_kw.max(axis=0) >= LEAST_SOLAR_KW)
    totals, weights = weight * size_kw * gross_kw, weight * size_kw**2
    counts = (weight > 0).sum(axis=2)
    seen = totals.sum(axis=2) / np.maximum(weights.sum(axis=2), 1e-12)
    # Where most roofs are held, the sky is taken to be as clear as it was before and after.
    clear_sky = np.sin(np.pi * (np.arange(seen.shape[1]) + 0.5) / seen.shape[1]) ** 2
    is_seen = counts > SEEN_SHARE * (counts + is_held.sum(axis=2))
    sun = np.maximum(seen, 0)
    for day in np.flatnonzero((~is_seen & is_held.any(axis=2)).any(axis=1)):
        bright = np.flatnonzero(is_seen[day] & (clear_sky > 0.15))
        hidden = np.flatnonzero(~is_seen[day] & is_held[day].any(axis=1))
        if len(bright):
            clearness = np.interp(hidden, bright, sun[day, bright] / clear_sky[bright])
            sun[day, hidden] = clearness * clear_sky[hidden]
        shown = np.where(is_held[day, hidden], gross_kw[day, hidden] / size_kw[hidden], np.nan)
        sun[day, hidden] = np.maximum(sun[day, hidden], np.nanquantile(shown, 0.75, axis=1))
    others = counts[..., None] - (weight > 0)
    rest = np.maximum(weights.sum(axis=2, keepdims=True) - weights, 1e-12)
    others_sun = np.maximum((totals.sum(axis=2, keepdims=True) - totals) / rest, 0)
    return sun, np.where(others >= LEAST_OTHER_ROOFS, others_sun, sun[..., None]), others


def _sizes(gross_kw: Reals, sun: Reals, is_clear: Flags, before_kw: Reals) -> tuple[Reals, Reals]:
    """(periods, roofs) kW per unit of sun, and (roofs,) how far the load is below its first guess.

    A roof's size changes through the day, as it faces the morning or the afternoon.
    """
    hour = np.linspace(-1, 1, gross_kw.shape[1])[:, None]
    # At dawn and dusk, the load's own peaks would pass for a lack of sun.
    is_bright = is_clear & (sun > BRIGHT_SUN)
    terms = np.stack([sun, sun * hour, np.ones_like(sun)], axis=-1) * is_bright[..., None]
    # With few readings, a roof keeps its size, faces noon, and has the load that was guessed.
    prior = np.array([0.01, 0.1, 10.0])
    normal = np.einsum("dpri,dprj->rij", terms, terms) + np.diag(prior)
    right = np.einsum("dpri,dpr->ri", terms, gross_kw)
    right[:, 0] += prior[0] * before_kw.mean(axis=0)
    size, tilt, bias_kw = np.linalg.solve(normal, right[..., None])[..., 0].T
    size = np.maximum(size, 1e-3)
    return size + tilt.clip(-0.9 * size, 0.9 * size) * hour, bias_kw
