"""From a folder of feeders to a dispatch, with only the command, the API and the client."""

from datetime import timedelta

import pytest

from app.intervals import rfc3339
from app.jobs.background import repeating
from app.operations.health.processes import record_heartbeat
from examples.battery_day import Battery, dispatch_step, plan_day, price_at
from leeway_client import Bounds, Box, Capability, Declaration, Fleet, RefusedError
from tests.service.driver import HALF_HOUR, NOON, interval
from tests.service.onboarding import write_fleet
from tests.support.servers import leeway

OURS = ["lane07", "lane23", "lane50"]
MEMBERS = ("cedar", "elm")
HOUR = 2 * HALF_HOUR
PRICES = [0.2, 0.1, 0.5, 0.3]  # six hours each, so the afternoon is dearest


def test_fifty_feeders_are_onboarded_and_an_aggregator_plans_a_day_on_its_own(
    operator, service, worker, clock, address, tmp_path
):
    def owners(feeder):
        return dict.fromkeys(MEMBERS, "north" if feeder in OURS else "south")

    ids = write_fleet(tmp_path, 50, owners, interval_minutes=60)
    # The command leaves imports to a live worker. This one reads the feeders' one model only once.
    with service.database.writing() as session:
        record_heartbeat(session, "worker", "worker", 16, clock.now)
    with repeating(worker.drain, 0.05):
        done = leeway("onboard", tmp_path, database_url=service.settings.database_url)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "50 created."), done.stderr
    feeders = operator.all_pages("/v1/feeders")
    assert [each["id"] for each in feeders if each["network"]["status"] == "ready"] == ids

    fleet = Fleet(address, operator.as_role("aggregator", aggregator="north").key)
    assert [each.id for each in fleet.feeders()] == OURS
    with pytest.raises(RefusedError, match="no feeder 'lane01'"):
        fleet.client("lane01").cohorts("north")
    hours, end = [NOON + n * HOUR for n in range(24)], NOON + timedelta(days=1)
    day = {"start": rfc3339(NOON), "end": rfc3339(end)}
    for feeder in OURS:
        # Elm's battery can't export in the second hour.
        fleet.client(feeder).declare_periods(
            Declaration(
                [
                    Capability("cedar", 5, 5, coordinated=True),
                    Capability("elm", 0 if start == hours[1] else 5, 5, coordinated=True),
                ],
                start,
                start + HOUR,
            )
            for start in hours
        )
        operator.post(f"/v1/feeders/{feeder}/forecasts", {"intervals": [*map(interval, hours)]})
        operator.post(f"/v1/feeders/{feeder}/runs", day, 202)
    seen = fleet.changes()
    worker.drain()
    seen = fleet.changes(seen)
    assert (seen.changed, seen.final_changed) == (OURS, [])

    batteries, plans = dict.fromkeys(MEMBERS, Battery(capacity_kwh=10, stored_kwh=9)), {}
    for feeder in fleet.feeders():
        client = fleet.client(feeder.id)
        sets = client.cohorts("north", start=NOON, end=end)
        assert [(each.start, each.source) for each in sets] == [(at, "design") for at in hours]
        # Each hour is a little cheaper than the last, so that the first is the one to sell in.
        prices = [price_at(at, PRICES, feeder.timezone) - n / 1000 for n, at in enumerate(hours)]
        plan = plan_day(sets, prices, batteries)
        assert sum(plan[0].values()) > 1
        assert plan[1]["elm"] <= 0
        boxes_at = {
            at: [Box(name, max(kw, 0), max(-kw, 0)) for name, kw in step.items()]
            for at, step in zip(hours, plan, strict=True)
        }
        made = client.allocate_periods("north", boxes_at, shrink_to_fit=True)
        assert [each.state for each in made] == ["in_force"] * 24
        plans[feeder.id] = sets[0], plan[0]

    clock.now = NOON
    seen = fleet.changes(seen)
    assert seen.final_changed == OURS
    for feeder, (cohort, step) in plans.items():
        answer = dispatch_step(fleet.client(feeder), cohort, step, batteries)
        assert not answer.provisional
        assert {each.id: each.p_kw for each in answer.customers} == pytest.approx(step, abs=1e-4)

    storm = {"reason": "storm", "export_kw": 0.25, "feeders": ["lane22", "lane23"]}
    operator.post("/v1/overrides", day | storm)
    assert fleet.changes(seen).changed == ["lane23"]
    again = fleet.client("lane23").dispatch("north", total_kw=5, bounds=[Bounds("elm", max_kw=0)])
    assert [(each.id, each.p_kw) for each in again.customers] == [("cedar", 0.25), ("elm", 0)]
