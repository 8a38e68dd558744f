"""Forecasts from history, and the allowance that is learnt from their errors."""

from datetime import date, timedelta

import numpy as np
import pytest

from solver_core import Designer, InputError
from solver_core.forecasting.history import History
from solver_core.forecasting.loads import forecast_loads
from solver_core.forecasting.use import curtailed_shares, expected_use
from tests.solver.cases import limits_kw, make_case
from tests.solver.oracle import Oracle
from tests.support.streets import street_script

MONDAY = date(2024, 1, 1)


def day(number):
    return MONDAY + timedelta(number)


def skewed_kw(seed, *shape):
    """Mostly small, sometimes large, and all a little higher together on some days."""
    rng = np.random.default_rng(seed)
    return 0.1 + rng.gamma(0.7, 0.7, shape) * rng.uniform(0.8, 1.3, (*shape[:-1], 1))


def test_a_weekend_is_forecast_mostly_from_weekends_and_recent_days_count_most():
    kw = np.ones((70, 24, 2))
    kw[np.arange(70) % 7 >= 5, :, 0] = 3
    kw[49:, :, 1] = 2
    saturday, tuesday = (forecast_loads(History(MONDAY, kw), day(n)).load_kw[12] for n in (68, 64))
    assert saturday[0] > 2
    assert tuesday[0] < 1.4
    assert 1.75 < saturday[1] < 2


def test_nothing_from_the_day_itself_or_later_is_used():
    kw = skewed_kw(0, 30, 48, 4)
    changed = np.concatenate([kw[:20], kw[20:] + 5])
    one, other = (forecast_loads(History(MONDAY, each), day(20)) for each in (kw, changed))
    assert np.array_equal(one.load_kw, other.load_kw)
    assert np.array_equal(one.samples_kw(47), other.samples_kw(47))
    uses = [expected_use(History(MONDAY, each), day(20), 47) for each in (kw, changed)]
    assert uses[0] == uses[1]
    assert forecast_loads(History(MONDAY, kw), day(0)) is None


def test_a_newcomer_gets_its_neighbours_mean_and_a_wider_error():
    kw = skewed_kw(1, 40, 48, 8)
    kw[:-2, :, 0] = kw[:, :, 1] = np.nan
    forecast = forecast_loads(History(MONDAY, kw), day(40))
    assert forecast.is_default.all(axis=0).tolist() == [True, True] + [False] * 6
    assert forecast.load_kw[:, 0] == pytest.approx(forecast.load_kw[:, 2:].mean(axis=1))
    highest_kw = np.quantile(forecast.samples_kw(20), 0.95, axis=0)
    assert highest_kw[:2].min() > 1.15 * highest_kw[2:].mean()


@pytest.mark.parametrize("days", [1, 2, 9, 90])
@pytest.mark.parametrize("later", [0, 20_000])
def test_gaps_and_a_short_or_old_history_still_give_loads_that_a_home_can_have(days, later):
    kw = skewed_kw(days, days, 48, 5)
    kw[np.random.default_rng(0).random(kw.shape) < 0.3] = np.nan
    kw[:, 16:34] = np.nan
    forecast = forecast_loads(History(MONDAY, kw), day(days + later))
    assert ((forecast.load_kw > 0) & (forecast.load_kw <= np.nanmax(kw) + 1e-9)).all()
    for period in (0, 15, 24):
        samples_kw = forecast.samples_kw(period)
        assert samples_kw.min() >= 0
        assert samples_kw.std(axis=0).min() > 0


def test_expected_use_and_curtailment_come_from_what_is_known():
    surplus_kw = np.zeros((12, 24, 3))
    surplus_kw[:, 12] = np.arange(12)[:, None] - 2.0
    surplus_kw[:, :, 1], surplus_kw[:, :, 2] = np.nan, -1
    history = History(MONDAY, surplus_kw)
    assert expected_use(history, day(12), 12) == [[0, 1, 3, 5, 7, 9], None, [0] * 6]
    exported_kw = np.minimum(surplus_kw, 3)
    exported_kw[11] = np.nan
    lost = (1 + 2 + 3 + 4 + 5) / sum(range(9))
    shares = curtailed_shares(history, History(MONDAY, exported_kw), day(12))
    assert shares == [pytest.approx(lost, abs=1e-3), None, None]


@pytest.fixture(scope="module")
def lane(model):
    master, network = model(street_script(21, seed=2, four_wire=True, span_m=70))
    solar = {"max_export_kw": 10, "firm_export_kw": 0.6}
    homes = {"load_kw": 0.6, "load_kvar": 0.2}
    return master, network, lambda **more: make_case(network, homes | solar | more)


def phases_of(designer):
    """(3, customers) who is on each."""
    angle = np.angle(designer._models[0].open_port_v[:, 0]).round()
    return angle == np.unique(angle)[:, None]


@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("risk", [0.02, 0.1])
def test_fresh_loads_break_a_limit_about_as_often_as_the_risk_says(lane, risk, holds):
    master, network, case = lane
    designer = Designer(network)
    case = designer.allow_for(case(holds_site_limits=holds), skewed_kw(2, 1000, 21), risk)
    export_kw, oracle = limits_kw(designer.design(case))[:, 0], Oracle(master, case)
    phase, broken = phases_of(designer), []
    for load_kw in skewed_kw(3, 500, 21):
        flexible_kw = np.maximum(export_kw - 0.6 + load_kw, 0 if holds else export_kw)
        broken.append(oracle.worst_excess(flexible_kw * phase, (0.6 - load_kw) * (1 + 1j / 3)) > 0)
    assert risk / 10 <= np.mean(broken) <= 2 * risk


def test_a_charger_at_its_site_limit_cant_take_up_a_load_beyond_it(lane):
    master, network, case = lane
    chargers = case(max_export_kw=0, max_import_kw=7, holds_site_limits=True)
    designer = Designer(network)
    allowed = designer.allow_for(chargers, skewed_kw(2, 1000, 21), 0.02)
    site_kw = np.array([c.site_import_kw for c in designer.design(allowed).customers])
    oracle, phase = Oracle(master, allowed), phases_of(designer)
    broken = [
        oracle.worst_excess(-np.clip(site_kw - load_kw, 0, 7) * phase, 0.6 - load_kw) > 0
        for load_kw in skewed_kw(3, 300, 21)
    ]
    assert site_kw.mean() > 1
    assert np.mean(broken) <= 0.04


@pytest.mark.parametrize("count", [7, 28, 400])
def test_a_forecast_that_is_too_high_gives_no_wild_scenario(lane, count):
    _, network, case = lane
    for seed in range(6):
        samples_kw = skewed_kw(seed, count, 21)
        allowed = Designer(network).allow_for(case(load_kw=0.95), samples_kw)
        assert max(max(c.scenario_load_kw or [0]) for c in allowed.customers) < 4 * samples_kw.max()


def test_scenarios_follow_the_case_and_replace_its_own(lane):
    _, network, case = lane
    designer, samples_kw = Designer(network), skewed_kw(2, 300, 21)
    samples_kw[:, 3] = np.nan
    first = designer.allow_for(case(scenario_load_kw=[9]), samples_kw)
    assert [c.scenario_load_kw is None for c in first.customers] == [n == 3 for n in range(21)]
    assert min(min(c.scenario_load_kw or [1]) for c in first.customers) >= 0.1
    backward = first.model_copy(update={"customers": first.customers[::-1]})
    assert designer.allow_for(backward, samples_kw[:, ::-1]) == backward
    assert type(first).model_validate_json(first.model_dump_json()) == first


@pytest.mark.parametrize(
    ("samples_kw", "risk", "message"),
    [
        (np.ones((5, 20)), 0.01, "21 customers"),
        (np.ones((0, 21)), 0.01, "a row for each sample"),
        (np.full((5, 21), np.inf), 0.01, "within"),
        ([[1] * 21, [1]], 0.01, "all as long"),
        (np.ones((5, 21)), 0, "risk"),
    ],
)
def test_samples_that_dont_fit_are_refused(lane, samples_kw, risk, message):
    _, network, case = lane
    with pytest.raises(InputError, match=message):
        Designer(network).allow_for(case(), samples_kw, risk)
