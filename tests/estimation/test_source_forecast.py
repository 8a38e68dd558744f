import numpy as np
import pytest

from solver_core.estimation.source_forecast import forecast_source
from tests.estimation.month import PER_DAY, drifting_source

LEADS = np.array([0, 1, 5, 11, 23, 35, 47])


def forecast(history, at, risk=0.01):
    return forecast_source(history, np.full(len(history), 5e-4), PER_DAY, at, risk)


@pytest.mark.parametrize("risk", [0.01, 0.05])
def test_the_band_holds_and_is_narrower_for_the_next_hour(risk):
    outside, bands = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        true_pu = drifting_source(rng, 59)
        estimates = true_pu + rng.normal(0, 5e-4, len(true_pu))
        estimates[rng.random(len(true_pu)) < 0.05] = np.nan
        for now in range(28 * PER_DAY, 58 * PER_DAY, 41):
            ahead = forecast(estimates[now - 28 * PER_DAY : now], 28 * PER_DAY + LEADS, risk)
            outside.append(np.abs(ahead.source_pu - true_pu[now + LEADS]) > ahead.error_pu)
            bands.append(ahead.error_pu)
    assert risk / 10 < np.mean(outside) <= risk
    assert np.mean(bands, axis=0)[0] < 0.6 * np.mean(bands, axis=0)[-1]


@pytest.mark.parametrize(("step_pu", "leads"), [(0.025, LEADS[:4]), (0.05, LEADS)])
def test_a_new_tap_is_inside_the_band_from_its_first_reading(step_pu, leads):
    now, outside = 28 * PER_DAY, []
    for seed in range(30):
        true_pu = drifting_source(np.random.default_rng(seed), 29)
        true_pu[now - 1 :] += step_pu
        ahead = forecast(true_pu[:now], now + leads)
        outside.append(np.abs(ahead.source_pu - true_pu[now + leads]) > ahead.error_pu)
    assert np.mean(outside) < 0.05


def test_too_little_history_gives_none_and_old_history_its_whole_range():
    history = drifting_source(np.random.default_rng(0), 10)
    assert forecast(history[: 2 * PER_DAY], np.array([100])) is None
    assert forecast(np.full(500, np.nan), np.array([600])) is None
    ahead = forecast(history, np.array([400 * PER_DAY]))
    assert (np.abs(history - ahead.source_pu) <= ahead.error_pu).all()
