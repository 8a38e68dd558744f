"""How well the source is estimated and forecast, and fixed load is told from solar.

python -m benchmarks.learning
"""

import numpy as np

from benchmarks.measuring import SHARED
from solver_core.forecasting.history import History
from solver_core.forecasting.loads import forecast_loads
from tests.estimation import test_separation as separation
from tests.estimation.month import PER_DAY, drifting_source, metered
from tests.estimation.test_review import Feeder, share_outside
from tests.estimation.test_source_forecast import forecast

METERS = 30  # sets of meters, each with offsets of its own


def estimates():
    feeder = Feeder(SHARED / "feeders" / "eulv" / "Master.dss", "1")
    month, phases = feeder.rephased()
    for name in ("all, with kvar", "all", "all, noisier", "half, and half unmetered"):
        rows = []
        for seed in range(METERS):
            volts = metered(month.true_v, seed, *(1.2, 1.0) * ("noisier" in name))
            site_kw = month.site_kw.copy()
            if "half" in name:
                volts[:, ::2] = site_kw[:, ::2] = np.nan
            review = feeder.review(month, volts, site_kw, with_kvar="kvar" in name)
            named = {who: each.phase for who, each in feeder.named(review).items()}
            found = sum(named.get(who) == phase for who, phase in phases.items())
            outside = (100 * share_outside(review, month, risk) for risk in (0.01, 0.05))
            rows.append((review.error_pu(0.01).mean(), *outside, found, len(named) - found))
        band_pu, at_1, at_5, found, wrongly = np.mean(rows, axis=0)
        print(
            f"{name}: band {band_pu:.4f} pu, outside {at_1:.1f} % at 0.01 and {at_5:.1f} % at "
            f"0.05, {found:.1f} of {len(phases)} named, {wrongly:.1f} wrongly"
        )


def forecasts():
    known, leads = 28 * PER_DAY, np.arange(0, PER_DAY, 4)
    for risk in (0.01, 0.05):
        outside, bands = [], []
        for seed in range(30):
            true_pu = drifting_source(np.random.default_rng(seed), 59)
            for now in range(known, 58 * PER_DAY, 53):
                ahead = forecast(true_pu[now - known : now], known + leads, risk)
                outside.append(np.abs(ahead.source_pu - true_pu[now + leads]) > ahead.error_pu)
                bands.append(ahead.error_pu)
        first, *_, last = np.mean(bands, axis=0)
        print(f"risk {risk}: outside {np.mean(outside):.1%}, band {first:.4f} to {last:.4f} pu")


def separations():
    load_kw, solar_kw, most_kw = separation.shared_homes(SHARED / "homes")
    roofs, noon = most_kw > 0, separation.NOON
    true_kw = forecast_loads(History(separation.FIRST_DAY, load_kw), separation.NEXT_DAY).load_kw
    print(f"true load by day {true_kw[noon][:, roofs].mean():.2f} kW")
    dynamic_kw = np.random.default_rng(1).uniform(0.7, 4, load_kw.shape)
    for name, limit_kw, given_kw in (
        ("no limit", np.inf, separation.NO_LIMIT),
        ("0.7 to 4 kW, served", dynamic_kw, dynamic_kw),
        ("1.5 kW, not given", 1.5, separation.NO_LIMIT),
        ("0 kW", 0.0, np.array(0.0)),
    ):
        site_kw = np.minimum(solar_kw - load_kw, limit_kw)
        found = separation.split(site_kw, most_kw, given_kw)
        surplus_kw = np.maximum(solar_kw - load_kw, 0).sum()
        print(
            f"{name}: {np.isfinite(found.load.kw[:, noon][..., roofs]).mean():.0%} separated, "
            f"bias {separation.noon_bias_kw(found, load_kw, roofs):+.2f} kW, surplus "
            f"{np.maximum(site_kw, 0).sum() / surplus_kw:.0%} metered and "
            f"{np.nansum(found.surplus.kw) / surplus_kw:.0%} estimated"
        )


if __name__ == "__main__":
    estimates()
    forecasts()
    separations()
