"""Forecasts from readings, through the API, with real workers and a set clock."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from sqlalchemy import func, select

from app.intervals import rfc3339
from app.operations.forecasting.due import feeders_to_refresh
from app.operations.forecasting.gathering import gather
from app.operations.inputs.refreshes import note_upload
from app.store.tables import Design
from solver_core import Case, design_envelopes
from solver_core.readers.network_file import read_upload
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, battery, interval, model, on_sqlite
from tests.service.learning import TEN, case_at, forecast_at

MIDNIGHT = TEN.replace(hour=0)
LEVELS_KW = {"ash": 0.3, "birch": 0.5, "cedar": 0.7, "elm": 0.4}


def usual(home, start):
    """Its own level, give or take a third."""
    return -LEVELS_KW[home] * (
        1 + (int(start.timestamp()) // 1800 * 7 + len(home)) % 11 / 15 - 1 / 3
    )


def send(operator, site_kw=usual, days=8, until=MIDNIGHT, homes=HOMES):
    starts = [until - (n + 1) * HALF_HOUR for n in range(48 * days)]
    operator.measure(
        *(
            {
                "customer": h,
                "start": rfc3339(s),
                "end": rfc3339(s + HALF_HOUR),
                "site_kw": site_kw(h, s),
            }
            for h in homes
            for s in starts
        )
    )


def solar(home):
    return {"id": home, "max_export_kw": 8, "max_import_kw": 0}


@pytest.fixture
def designs(service):
    def count():
        with service.database.reading() as session:
            return session.scalar(select(func.count()).where(Design.result_status.is_not(None)))

    return count


@pytest.fixture
def automatic(imported):
    changes = {"forecasting": {"automatic": True}, "schedule": {"horizon_hours": 1}}
    assert imported.patch(FEEDER, changes)["forecasting"] == {"automatic": True, "risk": 0.01}
    imported.declare(solar("ash"))
    return imported


@pytest.fixture
def served(automatic, settle):
    send(automatic)
    settle()
    return automatic


def test_readings_alone_lead_to_envelopes_and_a_case_that_replays(automatic, settle):
    settle()
    assert {"no_history", "in_fallback"} <= automatic.alerts().keys()
    send(automatic)
    settle()
    assert automatic.alerts() == {}
    forecast = forecast_at(automatic)
    assert forecast["kw"] == pytest.approx(LEVELS_KW, rel=0.2)
    assert forecast["origins"] == dict.fromkeys(HOMES, "readings")
    assert (forecast["history_until"], forecast["source_origin"]) == (rfc3339(MIDNIGHT), "setting")
    envelope, case = automatic.envelope(at=TEN), case_at(automatic)
    assert (envelope["source"], envelope["status"]) == ("design", "secure")
    assert all(each["scenario_load_kw"] for each in case["customers"])
    replayed = design_envelopes(read_upload(model().encode(), "lane.dss"), Case(**case))
    assert replayed.customers[0].export_kw == pytest.approx(envelope["export_kw"], abs=0.01)


@on_sqlite
def test_only_what_changes_a_forecast_has_it_designed_again(served, settle, designs):
    before = designs()
    served.measure(
        {
            "customer": "ash",
            "start": rfc3339(MIDNIGHT),
            "end": rfc3339(TEN - 19 * HALF_HOUR),
            "site_kw": -5,
        }
    )
    settle(minutes=6)  # today's readings are not yet history
    served.declare(solar("ash"))
    settle()
    assert designs() == before
    final = served.envelope(at=served.get("/v1/status")["time"])
    send(served, lambda home, start: 2 * usual(home, start), days=2, homes=["birch"])
    settle(minutes=6)
    assert forecast_at(served)["kw"]["birch"] > 1.1 * LEVELS_KW["birch"]
    assert designs() > before
    assert served.envelope(at=final["start"])["run_id"] == final["run_id"]


@on_sqlite
def test_forecasts_roll_on_with_no_readings_until_they_are_stale(served, settle, clock):
    settle(days=2)
    assert served.alerts() == {}
    settle(days=300)
    assert served.alerts().keys() == {"stale_history"}
    assert rfc3339(MIDNIGHT) in served.alerts()["stale_history"]
    assert served.envelope(at=clock.now)["source"] == "design"
    today = clock.now.replace(hour=0, minute=0, second=0)
    send(served, days=1, until=today, homes=["ash"])  # one live meter doesn't displace the rest
    settle(minutes=6)
    assert forecast_at(served, today + 10 * 2 * HALF_HOUR)["origins"]["cedar"] == "readings"
    send(served, until=today, homes=HOMES[:3])
    settle(minutes=6)
    assert forecast_at(served, today + 10 * 2 * HALF_HOUR)["origins"]["elm"] == "neighbours"


@on_sqlite
def test_a_posted_forecast_wins_for_those_that_it_names(served, settle):
    assert served.forecast(interval(TEN, 1.25, homes=["birch"]))["incomplete"] == []
    send(served, lambda home, start: 1.5 * usual(home, start), days=2)
    settle(minutes=6)
    forecast = forecast_at(served)
    assert (forecast["kw"]["birch"], forecast["origins"]["birch"]) == (1.25, "posted")
    assert forecast["origins"]["cedar"] == "readings"
    rows = {each["id"]: each for each in case_at(served)["customers"]}
    assert "scenario_load_kw" in rows["cedar"]
    assert "scenario_load_kw" not in rows["birch"]

    served.patch(FEEDER, {"forecasting": {"automatic": False}})
    assert forecast_at(served)["origins"] == {"birch": "posted"}
    settle(minutes=1)
    assert "missing_forecast" in served.alerts()


@on_sqlite
def test_a_battery_that_is_declared_later_is_unlearnt_before_the_next_design(automatic, settle):
    send(
        automatic,
        lambda home, start: usual(home, start) - 3 * (home == "birch" and start.hour == 10),
    )
    settle()
    assert forecast_at(automatic)["kw"]["birch"] > 2.5
    automatic.declare(battery("birch"))
    settle()
    forecast = forecast_at(automatic)
    assert forecast["origins"]["birch"] == "neighbours"
    assert case_at(automatic)["customers"][1]["load_kw"] == forecast["kw"]["birch"] < 0.6
    birch, elm = (forecast["provenance"][home] for home in ("birch", "elm"))
    assert birch["high_kw"] - birch["low_kw"] > elm["high_kw"] - elm["low_kw"]

    automatic.declare(*map(battery, HOMES))
    settle()
    assert set(forecast_at(automatic)["origins"].values()) == {"typical"}
    assert automatic.envelope(at=TEN)["source"] == "design"


@on_sqlite
def test_a_new_customer_gets_a_default_and_the_feeder_stays_designed(served, settle):
    served.upload(model([*HOMES, "fir"], ohms_per_km=1.0))
    settle()
    assert forecast_at(served)["origins"]["fir"] == "neighbours"
    assert served.envelope("fir", at=TEN)["source"] == "design"
    assert "missing_forecast" not in served.alerts()


@on_sqlite
def test_a_check_against_new_limits_allows_for_the_error_too(served, worker):
    served.patch(FEEDER, {"policy": {"v_max_pu": 1.0499}})
    worker.step()  # the refresh
    taken = worker.take()
    assert taken[1].samples.customer_ids == sorted(HOMES)
    assert worker.finish(taken)


@on_sqlite
def test_a_lower_risk_costs_room(served, settle):
    served.declare({"id": "elm", "max_export_kw": 0, "max_import_kw": 10})
    imports_kw = []
    for risk in (0.2, 0.001):
        served.patch(FEEDER, {"forecasting": {"risk": risk}})
        settle()
        imports_kw.append(served.envelope("elm", at=TEN)["import_kw"])
    assert imports_kw[0] > imports_kw[1]
    assert "forecasting.risk" in json.dumps(served.patch(FEEDER, {"forecasting": {"risk": 0}}, 422))


@on_sqlite
def test_homes_keep_to_the_clock_when_it_changes(automatic, settle, clock):
    zone = ZoneInfo("Europe/Brussels")
    sunday = next(
        d for n in range(7) if (d := datetime(2131, 3, 25 + n, tzinfo=zone)).weekday() == 6
    )
    automatic.patch(FEEDER, {"timezone": zone.key})
    send(
        automatic,
        lambda _, start: -0.2 - (start.astimezone(zone).hour == 7),
        until=sunday.astimezone(UTC),
    )
    clock.now = sunday.replace(hour=6).astimezone(UTC)
    settle()
    for hour, expected_kw in ((6, 0.2), (7, 1.2), (8, 0.2)):
        at = sunday.replace(hour=hour).astimezone(UTC)
        assert forecast_at(automatic, at)["kw"]["birch"] == pytest.approx(expected_kw, abs=0.2)


@on_sqlite
def test_a_load_above_its_forecast_is_no_breach_but_export_above_the_limit_is(served, clock):
    limit_kw = served.envelope(at=TEN)["site_export_kw"]
    clock.now = TEN + timedelta(hours=1)
    span = {"start": rfc3339(TEN), "end": rfc3339(TEN + HALF_HOUR)}
    served.measure(
        {"customer": "birch", "site_kw": -6, **span},
        {"customer": "ash", "site_kw": limit_kw + 1.5, **span},
    )
    breaches = served.compliance(TEN, TEN + HALF_HOUR)["breaches"]
    assert [(each["customer"], each["kind"]) for each in breaches] == [("ash", "export")]


@on_sqlite
def test_who_holds_the_site_limits(lane):
    def holders():
        case = lane.get(f"/v1/runs/{lane.run(publish=False)['id']}/case")
        return {each["id"] for each in case["customers"] if each.get("holds_site_limits")}

    assert holders() == set()
    lane.register({"id": "ash", "lfdi": "A" * 40}, {"id": "cedar", "holds_site_limits": True})
    lane.declare(battery("birch", holds_site_limits=True))
    assert holders() == {"ash", "birch"}  # cedar is in a cohort
    lane.register(*({"id": home, "holds_site_limits": False} for home in ("ash", "birch")))
    assert holders() == set()


@on_sqlite
def test_a_failed_refresh_is_an_alert_and_is_tried_again(automatic, worker, settle):
    send(automatic)
    worker.fail(worker.take())
    assert "refresh_failed" in automatic.alerts()
    settle(minutes=6)
    assert automatic.alerts() == {}


@on_sqlite
def test_a_refresh_that_a_change_overtook_is_thrown_away(automatic, worker):
    send(automatic)
    taken = worker.take()
    automatic.patch(FEEDER, {"forecasting": {"automatic": False}})
    worker.finish(taken)
    worker.drain()
    assert automatic.get(f"{FEEDER}/forecasts")["items"] == []


@on_sqlite
def test_readings_are_separated_by_the_limits_that_were_served(served, service, clock):
    limit_kw = served.envelope(at=TEN)["site_export_kw"]
    served.override(TEN + HALF_HOUR, TEN + 2 * HALF_HOUR, export_kw=0)
    clock.now += timedelta(days=1)
    send(served, days=1, until=MIDNIGHT + timedelta(days=1))
    with service.database.reading() as session:
        powers = gather(session, "lane", clock.now).history
    row = powers.starts.index(TEN)
    assert powers.devices == ["SOLAR", "NONE", "NONE", "NONE"]
    assert powers.export_limit_kw[row : row + 2, 0].tolist() == [limit_kw, 0]
    assert np.isnan(powers.site_kw[row : row + 3]).sum(axis=1).tolist() == [0, 1, 0]


@on_sqlite
def test_the_end_of_a_large_upload_calls_for_a_refresh_at_once(served, service, clock):
    def due():
        with service.database.reading() as session:
            return feeders_to_refresh(session, clock.now)

    send(served, days=1)
    assert due() == []
    with service.database.writing() as session:
        note_upload(session, ["lane"], clock.now)
    assert due() == ["lane"]
