"""The backtest against OpenDSS, and against hindsight."""

import copy
from collections import Counter
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from opendssdirect import dss

from solver_core import Designer, DesignError, InputError
from solver_core.backtest import static
from solver_core.backtest.figures import summarise
from solver_core.backtest.findings import cautions, findings, headline
from solver_core.backtest.homes import Homes, Powers
from solver_core.backtest.net_meters import metered_homes
from solver_core.backtest.report import report_html
from solver_core.backtest.run import Options, run_backtest
from solver_core.backtest.sky import spreads_needed
from tests.backtest.homes import CURVE, HOUR, IDS, REPLAYED, lane_case, lane_homes

QUICK = Options(tries_stricter_fairness=False)
KVAR_PER_KW = np.tan(np.arccos(0.95))


@pytest.fixture(scope="module")
def usual(lane):
    return run_backtest(lane.network, lane_case(), lane_homes(), REPLAYED, Options())


def in_opendss(lane, site_kw, load_kw, follows_curve=False):
    """Every node's voltage in per unit."""
    engine, kvar = dss.NewContext(), np.zeros(6)
    engine.Commands(lane.model + "edit vsource.source pu=1.02\nset tolerance=1e-10 maxiter=200")
    for _ in range(60 if np.any(follows_curve) else 1):
        for k, name in enumerate(IDS):
            engine.Loads.Name(name)
            engine.Loads.kW(-site_kw[k])
            engine.Loads.kvar(KVAR_PER_KW * load_kw[k] - kvar[k])
        engine.Solution.Solve()
        volts = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusVMag(), strict=True))
        own_v = [volts[f"pole{k + 1}.{k % 3 + 1}"] for k in range(6)]
        kvar += 0.3 * (np.interp(own_v, *np.transpose(CURVE)) * follows_curve - kvar)
    return np.array([*volts.values()]) / 230


@pytest.mark.parametrize("curve", [None, CURVE], ids=["unity", "volt-var"])
def test_every_rule_is_scored_as_opendss_scores_it(lane, curve):
    case = lane_case(volt_var=curve, volt_var_trusted=bool(curve))
    case = case.model_copy(update={"customers": case.customers[::-1]})
    homes = lane_homes(charges=True)
    mirrored = Powers(*(kw[:, ::-1] for kw in vars(homes.powers).values()))
    backtest = run_backtest(
        lane.network, case, replace(homes, powers=mirrored), REPLAYED[1:], QUICK
    )
    summary, powers = summarise(backtest), homes.powers[backtest.rows]
    assert summary.intervals == 4
    for name, rule in backtest.rules.items():
        limit_kw = np.maximum(rule.limit_kw[:, :, ::-1], 0)
        net_kw = powers.solar_kw - powers.load_kw - powers.charging_kw
        site_kw = np.clip(net_kw, -np.maximum(limit_kw[:, 1], powers.load_kw), limit_kw[:, 0])
        beyond_pu = []
        for own_kw, load_kw, solar_kw in zip(site_kw, powers.load_kw, powers.solar_kw, strict=True):
            volts = in_opendss(lane, own_kw, load_kw, bool(curve) & (solar_kw > 0))
            beyond_pu.append(max(volts.max() - 1.05, 0.95 - volts.min(), 0))
        assert rule.excess.voltage_pu == pytest.approx(beyond_pu, abs=3e-5)
        score = summary.scores[name]
        assert score.exported_kwh == pytest.approx(np.maximum(site_kw, 0).sum(), abs=0.06)
        assert score.charged_kwh == pytest.approx(-(site_kw + powers.load_kw)[:, 5].sum(), abs=0.06)
    assert summary.no_limit.broken_intervals >= 3
    assert summary.leeway.broken_intervals == 0
    assert 0 < summary.leeway.charged_share < 1
    assert {"over_voltage", "under_voltage"} <= {each.kind for each in summary.binding}


def test_common_practice_just_fills_the_network_at_the_forecast_load(lane, usual):
    limit_kw = usual.rules["common_practice"].limit_kw[0, 0, 0]
    load_kw = usual.designs.forecast_kw[REPLAYED[0]][11]
    at, beyond = (
        in_opendss(lane, np.r_[[kw] * 5, -load_kw[5]], load_kw).max()
        for kw in (limit_kw, limit_kw + 0.02)
    )
    assert at < 1.05 + 1e-5 < beyond


def test_the_proved_static_limit_holds_at_every_corner_and_costs_energy(lane, usual):
    summary, load_kw = summarise(usual), usual.designs.forecast_kw[REPLAYED[0]][12]
    limit_kw = summary.proved_static.export_limit_kw
    highest_pu = max(
        in_opendss(
            lane, np.where([k >> i & 1 for i in range(6)], limit_kw, -load_kw), load_kw
        ).max()
        for k in range(32)
    )
    assert 1.04 < highest_pu < 1.05
    assert summary.proved_static.exported_share < summary.leeway.exported_share


def test_the_hardest_intervals_decide_the_proved_static_limit(lane, monkeypatch):
    found_kw = []
    for count in (static.HARDEST_INTERVALS, 1000):
        monkeypatch.setattr("solver_core.backtest.designing.HARDEST_INTERVALS", count)
        days = [REPLAYED[0] - timedelta(days=k) for k in range(4, -1, -1)]
        backtest = run_backtest(lane.network, lane_case(), lane_homes(), days, QUICK)
        found_kw.append(summarise(backtest).proved_static.export_limit_kw)
    assert len(backtest.designs.by_moment) > static.HARDEST_INTERVALS
    assert found_kw[0] == found_kw[1] > 0


@pytest.mark.parametrize("from_meters", [False, True], ids=["tables", "meters"])
def test_a_days_own_data_changes_only_later_days_limits(lane, from_meters):
    def limits_kw(powers):
        homes = replace(lane_homes(), powers=powers)
        if from_meters:
            homes = metered_homes(homes.starts, HOUR, powers.net_kw, lane_case())
        designs = run_backtest(lane.network, lane_case(), homes, REPLAYED, QUICK).designs
        return [designs.limit_kw(day) for day in REPLAYED]

    powers = lane_homes().powers
    changed, rows = copy.deepcopy(powers), lane_homes().rows_of(REPLAYED[0])
    changed.load_kw[rows] *= 3
    changed.load_kw[rows[3], 2] = np.nan
    changed.solar_kw[rows] = np.roll(changed.solar_kw[rows], 3, axis=0) / 2
    changed.charging_kw[rows[2], 5] = 7
    before, after = limits_kw(powers), limits_kw(changed)
    assert before[0].any()
    assert np.array_equal(before[0], after[0])
    assert not np.array_equal(before[1], after[1])


def test_the_number_of_processes_changes_nothing(lane, usual):
    spread = run_backtest(lane.network, lane_case(), lane_homes(), REPLAYED, Options(processes=2))
    assert np.array_equal(spread.rules["leeway"].limit_kw, usual.rules["leeway"].limit_kw)
    first, second = (summarise(each).model_dump(exclude={"designs"}) for each in (usual, spread))
    assert first == second


def test_only_times_of_day_that_have_been_used_are_designed(lane):
    homes = lane_homes()
    homes.powers.solar_kw[2, 0], homes.powers.load_kw[2, 0] = 0.1, 0  # a meter's noise at night
    backtest = run_backtest(lane.network, lane_case(), homes, REPLAYED[:1], QUICK)
    assert [period for _, period in backtest.designs.by_moment] == [11, 12, 13]


def test_curtailment_is_carried_forward(lane, usual):
    """The second day is designed with the first one's record, and then with none."""
    alone = run_backtest(lane.network, lane_case(), lane_homes(), REPLAYED[1:], QUICK)
    worst = usual.designs.limit_kw(REPLAYED[0])[:, 0, :5].sum(axis=0).argmin()
    with_record, without = (
        b.designs.limit_kw(REPLAYED[1])[:, 0, worst].sum() for b in (usual, alone)
    )
    assert with_record > without + 0.1


def test_a_stated_sharing_is_kept_and_stricter_fairness_is_near_its_full_backtest(lane, usual):
    assert usual.case.policy.sharing == "by_use"
    loose, strict = (
        summarise(run_backtest(lane.network, lane_case(policy), lane_homes(), REPLAYED, Options()))
        for policy in ({"sharing": "by_rights", "sigma_export": s} for s in (1, 0))
    )
    _, estimate = loose.stricter_fairness
    assert loose.sharing == "by_rights"
    assert not strict.stricter_fairness
    assert strict.leeway.worst_off_share > loose.leeway.worst_off_share + 0.03
    assert estimate.exported_share == pytest.approx(strict.leeway.exported_share, abs=0.01)
    assert estimate.worst_off_share == pytest.approx(strict.leeway.worst_off_share, abs=0.01)


def test_a_failed_design_gets_the_fallback_and_is_reported(lane):
    homes = lane_homes()
    homes.powers.load_kw[(homes.period == 11) & (homes.day < 22)] = 60  # more than it can carry
    backtest = run_backtest(lane.network, lane_case(), homes, REPLAYED[:1], QUICK)
    summary = summarise(backtest)
    assert not backtest.designs.limit_kw(REPLAYED[0])[11].any()
    assert summary.designs.failed == len(backtest.designs.by_moment) - summary.designs.designed > 0
    assert "designs failed" in " ".join(cautions(summary))


def test_with_no_design_at_all_leeway_is_said_not_to_be_best(lane, monkeypatch):
    def fail(*_):
        raise DesignError("no solution")

    monkeypatch.setattr(Designer, "design", fail)
    backtest = run_backtest(lane.network, lane_case(), lane_homes(), REPLAYED[:1], Options())
    summary = summarise(backtest)
    assert (summary.leeway.exported_share, summary.best_rule) == (0, "static")
    assert "Leeway is not the best rule for this feeder" in report_html(backtest, summary, "lane")


def test_a_strong_feeder_is_said_to_need_no_limits(lane):
    case = lane_case({"v_max_pu": 1.2, "v_min_pu": 0.8})
    summary = summarise(run_backtest(lane.network, case, lane_homes(), REPLAYED[:1], QUICK))
    assert summary.best_rule == "no_limit"
    assert "needed no limits" in headline(summary)
    assert "not the best rule" in findings(summary)[0]


@pytest.mark.parametrize(("dimmed", "is_contradicted"), [(1, False), (2, True)])
def test_the_history_is_checked_against_the_sky(lane, dimmed, is_contradicted):
    homes, case = lane_homes(), lane_case({"solar_spread": 0.3, "solar_dropouts": 1})
    homes.powers.solar_kw[:, :dimmed] *= 0.5
    summary = summarise(run_backtest(lane.network, case, homes, REPLAYED[:1], QUICK))
    assert "rest on one sky" in findings(summary)[-1]
    assert summary.one_sky.is_contradicted == is_contradicted
    assert ("contradicts the stated sky" in " ".join(cautions(summary))) == is_contradicted
    assert (0.5 < summary.one_sky.spread_needed < 0.6) == is_contradicted


def test_a_roof_at_its_limit_or_with_no_reading_is_not_held_against_the_sky():
    solar_kw = np.array([[8, 8, 8, 2, np.nan, 0], [0.8, 0.8, 0.8, 0.1, 0.1, 0]])
    curtailed_kw = np.zeros_like(solar_kw)
    assert spreads_needed(lane_case(), solar_kw, curtailed_kw).tolist() == [0.75]
    curtailed_kw[0, 3] = 1
    assert spreads_needed(lane_case(), solar_kw, curtailed_kw).tolist() == [0]


def test_gaps_are_filled_or_left_out_and_said_to_be(lane):
    homes = lane_homes()
    rows = homes.rows_of(REPLAYED[0])
    homes.powers.load_kw[:, 1] = homes.powers.load_kw[rows[11]] = np.nan
    homes.powers.solar_kw[rows[12], 0] = np.nan
    summary = summarise(run_backtest(lane.network, lane_case(), homes, REPLAYED[:1], QUICK))
    assert summary.intervals == 2
    assert summary.leeway.exported_share > 0.2
    codes = {warning.code for warning in summary.warnings}
    assert codes == {"intervals_missing", "loads_missing", "solar_missing"}


def test_days_on_which_the_clocks_change_keep_the_homes_habits():
    for change, hours in ((date(2025, 3, 30), 23), (date(2025, 10, 26), 25)):
        homes = lane_homes("Europe/Berlin", change - timedelta(days=10))
        assert len(rows := homes.rows_of(change)) == hours
        assert max(Counter(homes.period[rows]).values()) == (2 if hours == 25 else 1)
        exports_kw = homes.before(change + timedelta(days=3)).exports.kw
        assert np.flatnonzero(np.nansum(exports_kw, axis=(0, 2))).tolist() == [11, 12, 13]


def test_what_cannot_be_replayed_is_refused(lane):
    homes = lane_homes()
    dark = Homes(homes.starts, HOUR, replace(homes.powers, solar_kw=0 * homes.powers.solar_kw))
    for case, own, days, cause in (
        (lane_case({"ac_secure": False}), homes, REPLAYED, "ac_secure"),
        (lane_case(), dark, REPLAYED, "no solar and no charging"),
        (lane_case(), homes, [homes.first_day], "no load is known"),
    ):
        with pytest.raises(InputError, match=cause):
            run_backtest(lane.network, case, own, days, QUICK)


def test_readings_taken_under_a_limit_are_no_reason_to_lift_it(lane):
    homes, case = lane_homes(), lane_case({"solar_spread": 0.5, "v_max_pu": 1.2})
    metered = metered_homes(homes.starts, HOUR, np.minimum(homes.powers.net_kw, 1), case)
    summary = summarise(run_backtest(lane.network, case, metered, REPLAYED[:1], QUICK))
    assert "no reason to lift it" in findings(summary)[0]
    assert "too little measured sun" in findings(summary)[-1]
