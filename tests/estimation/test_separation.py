"""Separating fixed load from devices, against loads and solar that are known apart."""

import csv
import json
from datetime import date

import numpy as np
import pytest

from solver_core.forecasting.history import History
from solver_core.forecasting.loads import forecast_loads
from solver_core.forecasting.separation import Devices, separate, typical_forecast
from tests.estimation.month import PER_DAY, households

FIRST_DAY, NEXT_DAY, DAYS = date(2013, 9, 1), date(2013, 11, 10), 70
NOON, NIGHT = slice(18, 32), slice(0, 8)
NO_LIMIT = np.array(np.inf)


def own_homes(roofs=12, others=6):
    rng = np.random.default_rng(0)
    load_kw, sun = households(rng, DAYS, roofs + others)
    most_kw = np.r_[rng.uniform(3, 7, roofs), np.zeros(others)]
    facing = 1 + np.outer(np.linspace(-1, 1, PER_DAY), rng.uniform(-0.5, 0.5, len(most_kw)))
    solar_kw = 0.8 * most_kw * sun[..., None] * facing * rng.normal(1, 0.05, load_kw.shape)
    return load_kw, np.minimum(solar_kw, most_kw), most_kw


def shared_homes(folder):
    tables = [list(csv.DictReader((folder / n).open())) for n in ("loads.csv", "solar.csv")]
    customers = json.loads((folder / "unity.json").read_text())["customers"]
    load_kw, solar_kw = (
        np.array(
            [[row.get(c["id"], 0) for c in customers] for row in rows[: DAYS * PER_DAY]], float
        )
        for rows in tables
    )
    most_kw = np.array([each.get("max_export_kw", 0) for each in customers])
    shape = DAYS, PER_DAY, len(customers)
    return load_kw.reshape(shape), np.minimum(solar_kw, most_kw).reshape(shape), most_kw


@pytest.fixture(scope="module", params=["own", "shared"])
def homes(request):
    if request.param == "own":
        return own_homes()
    return shared_homes(request.getfixturevalue("shared") / "homes")


def split(site_kw, most_kw, limit_kw=NO_LIMIT, devices=None):
    devices = (most_kw > 0) * Devices.SOLAR if devices is None else devices
    return separate(History(FIRST_DAY, site_kw), devices, limit_kw, most_kw)


def noon_bias_kw(found, load_kw, who):
    true_kw = forecast_loads(History(FIRST_DAY, load_kw), NEXT_DAY).load_kw
    return (forecast_loads(found.load, NEXT_DAY).load_kw - true_kw)[NOON][:, who].mean()


def test_with_no_limit_the_load_is_exact_by_night_and_near_by_day(homes):
    load_kw, solar_kw, most_kw = homes
    found, roofs = split(solar_kw - load_kw, most_kw), most_kw > 0
    error_kw = found.load.kw - load_kw
    assert np.abs(error_kw[..., ~roofs]).max() == 0
    assert np.nanmax(np.abs(error_kw[:, NIGHT])) < 0.15
    by_day_kw = error_kw[:, NOON][..., roofs]
    assert np.isfinite(by_day_kw).mean() > 0.8
    assert np.nanmean(np.abs(by_day_kw)) < 0.15 * solar_kw[:, NOON][..., roofs].mean()
    assert abs(noon_bias_kw(found, load_kw, roofs)) < 0.15
    surplus_kw = np.maximum(solar_kw - load_kw, 0)[..., roofs]
    assert found.surplus.kw[..., roofs].sum() == pytest.approx(surplus_kw.sum(), rel=0.02)
    assert np.isnan(found.surplus.kw[..., ~roofs]).all()


@pytest.mark.parametrize("kind", ["dynamic", "static and not given"])
def test_curtailed_solar_is_surplus_and_never_load(homes, kind):
    load_kw, solar_kw, most_kw = homes
    limit_kw = np.random.default_rng(1).uniform(0.7, 4, load_kw.shape)
    limit_kw, given_kw = (limit_kw, limit_kw) if kind == "dynamic" else (1.5, NO_LIMIT)
    site_kw, roofs = np.minimum(solar_kw - load_kw, limit_kw), most_kw > 0
    found, curtailed_kw = split(site_kw, most_kw, given_kw), solar_kw - load_kw - site_kw
    assert np.isfinite(found.load.kw[curtailed_kw > 0]).mean() < 0.02
    # Curtailed solar would read as more load. The dim moments that are left read as less.
    assert -0.3 < noon_bias_kw(found, load_kw, roofs) < 0.1
    found_kw = (found.surplus.kw - np.maximum(site_kw, 0))[..., roofs]
    assert found_kw[:, NOON].min() >= 0
    assert 0.3 < found_kw.sum() / curtailed_kw.sum() < 1.2


def test_a_fallback_that_the_devices_did_not_follow_hides_nothing():
    load_kw, solar_kw, most_kw = own_homes()
    found = split(solar_kw - load_kw, most_kw, np.array(0.0))
    assert np.isfinite(found.load.kw[:, NOON]).mean() > 0.85


def test_a_roof_that_is_off_for_a_day_shows_no_load_of_its_size():
    load_kw, solar_kw, most_kw = own_homes()
    sunny = solar_kw[..., 0].sum(axis=1).argsort()[-5:]
    solar_kw[sunny, :, 0] = 0
    assert np.isnan(split(solar_kw - load_kw, most_kw).load.kw[sunny, NOON, 0]).mean() > 0.9


def test_no_dispatch_is_learnt_whether_it_was_declared_or_not():
    load_kw, solar_kw, most_kw = own_homes()
    site_kw, devices = solar_kw - load_kw, (most_kw > 0) * Devices.SOLAR
    site_kw[:, 2:8, [0, 12]] -= 7  # a battery and a charger, both declared
    devices[[0, 12]] = Devices.OTHER
    site_kw[:, 36:, 1] = 0  # a battery that supplies its home in the evening
    site_kw[:, 40:44, 2] += 4  # and one that exports then
    found = split(site_kw, most_kw, devices=devices)
    assert np.isnan(found.load.kw[..., [0, 1, 2, 12]]).all()
    forecast = forecast_loads(found.load, NEXT_DAY)
    assert np.flatnonzero(forecast.is_default.all(axis=0)).tolist() == [0, 1, 2, 12]


def test_the_sun_is_found_where_the_clock_has_it_at_midnight():
    load_kw, solar_kw, most_kw = (
        np.roll(each, 24, axis=-2) if each.ndim > 1 else each for each in own_homes()
    )
    error_kw = split(solar_kw - load_kw, most_kw).load.kw - load_kw
    assert np.nanmean(np.abs(error_kw)) < 0.15


def test_a_lone_roof_shows_its_load_only_at_night():
    load_kw, solar_kw, most_kw = own_homes(roofs=1)
    found = split(solar_kw - load_kw, most_kw).load.kw[..., 0]
    assert np.isnan(found[:, NOON]).all()
    assert found[:, NIGHT] == pytest.approx(load_kw[:, NIGHT, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_gaps_and_odd_feeders_give_only_numbers_that_can_be_loads(seed):
    rng = np.random.default_rng(seed)
    load_kw, solar_kw, most_kw = own_homes(rng.integers(1, 6), rng.integers(3))
    site_kw = np.minimum(solar_kw - load_kw, rng.choice([0, 1.5, 99]))[: rng.choice([1, 3, 20])]
    site_kw[rng.random(site_kw.shape) < rng.choice([0, 0.5, 0.98])] = np.nan
    site_kw[..., rng.random(len(most_kw)) < 0.2] = rng.choice([np.nan, 0])
    found = split(site_kw, most_kw, np.array(rng.choice([0, np.inf])))
    for kw in (found.load.kw, found.surplus.kw):
        assert np.isnan(kw[np.isnan(site_kw)]).all()
        assert not (np.abs(kw) > 20).any()


def test_where_no_meter_shows_a_load_everyone_has_the_mean_import():
    load_kw, _, _ = own_homes()
    forecast = typical_forecast(History(FIRST_DAY, -load_kw))
    assert forecast.load_kw == pytest.approx(load_kw.mean())
    totals_kw = forecast.samples_kw(38).sum(axis=1)
    assert totals_kw.max() > load_kw[:, 38].sum(axis=1).mean() > totals_kw.min() >= 0
