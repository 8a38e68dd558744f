"""The promise from end to end: the service, its clients and OpenDSS, through a whole day."""

from contextlib import closing

import httpx2
import numpy as np
import pytest

from app.api.application import create_api
from app.jobs.scheduler import tick
from app.jobs.worker import Worker
from app.operations.keys import create_key
from app.schemas.keys import NewKey
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from app.store.schema import migrate
from tests.closed_loop import day as script
from tests.closed_loop.day import CHEAT, DAY, HOUR, MIDNIGHT, NAMES, POLICY, Day
from tests.closed_loop.grid import Grid
from tests.csip.certificates import issue
from tests.csip.driver import SECRET, Holder
from tests.service.conftest import Clock
from tests.service.driver import HALF_HOUR, Caller
from tests.service.live import listening

# The shared referee's, which are for the differences between two power flows.
VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE = 1e-4, 1e-3


@pytest.fixture(scope="module")
def grid():
    return Grid(script.INVERTERS_KVA)


@pytest.fixture(scope="module")
def day(grid, tmp_path_factory):
    """Once it is over, and all its readings are in."""
    folder = tmp_path_factory.mktemp("day")
    settings = Settings.model_construct(data_dir=folder, csip_proxy_secret=SECRET)
    service = Service(settings, Database(settings), Clock())
    migrate(service.database)
    with service.database.writing() as session:
        key = create_key(session, NewKey(role="operator"), service.clock()).key
    with (
        closing(service.database),
        closing(Worker(service)) as worker,
        listening(create_api(service)) as address,
        httpx2.Client(
            base_url=address,
            timeout=120,
            limits=httpx2.Limits(max_keepalive_connections=0),
            trust_env=False,
        ) as http,
    ):

        def catch_up():
            tick(service)
            worker.drain()

        holders = {name: Holder(http, issue(folder, name)) for name in script.ON_CSIP}
        operator = Caller(http, key)
        day = Day(address, operator, service.clock, catch_up, holders, grid.voltage_slopes())
        day.set_up()
        day.live()
        day.report(grid)
        yield day


def broken(grid, powers):
    """The extremes of those powers that break a limit."""
    return [
        found
        for found in map(grid.extremes, powers)
        if found.v_max_pu > POLICY.v_max_pu + VOLTAGE_TOLERANCE_PU
        or found.v_min_pu < POLICY.v_min_pu - VOLTAGE_TOLERANCE_PU
        or found.loading > 1 + LOADING_TOLERANCE
    ]


def test_opendss_finds_no_limit_broken(day, grid):
    powers = [each.fixed_kva + each.flexible_kva for each in day.moments]
    assert len(powers) == 96
    assert broken(grid, powers) == []


def test_nor_while_devices_ramp_from_one_design_to_the_next(day, grid):
    assert len(day.ramps) == 64
    assert any((each.flexible_kva != each.settled_kva).any() for each in day.ramps)
    assert broken(grid, (each.fixed_kva + each.flexible_kva for each in day.ramps)) == []
    assert broken(grid, (each.fixed_kva + 1.2 * each.flexible_kva for each in day.ramps))


def test_the_inverters_followed_their_curves(day, grid):
    powers = [each.fixed_kva + each.flexible_kva for each in day.moments]
    response_kvar = np.array([(grid.at_meters(each)[0] - each).imag for each in powers])
    assert response_kvar.min() < -2


def test_the_day_came_close_to_every_limit(day, grid):
    found = [grid.extremes(each.fixed_kva + each.flexible_kva) for each in day.moments]
    assert max(each.v_max_pu for each in found) > POLICY.v_max_pu - 0.01
    assert min(each.v_min_pu for each in found) < POLICY.v_min_pu + 0.01
    assert max(each.loading for each in found) > 0.9


def test_a_tenth_more_power_would_break_one(day, grid):
    assert broken(grid, (each.fixed_kva + 1.1 * each.flexible_kva for each in day.moments))


def test_so_would_the_cheat_if_it_did_not_wait_for_a_quiet_hour(day, grid):
    more_kw = script.CHEAT_KW * (np.array(NAMES) == CHEAT)
    assert broken(grid, (each.fixed_kva + each.flexible_kva + more_kw for each in day.moments))


def test_the_cheat_is_reported_and_nobody_else(day):
    report = day.dso.compliance(start=MIDNIGHT, end=MIDNIGHT + DAY)
    start = MIDNIGHT + script.CHEATING[0] * HOUR
    assert [(each.customer, each.kind, each.start, each.end) for each in report.breaches] == [
        (CHEAT, "export", start, start + HALF_HOUR),
        (CHEAT, "export", start + HALF_HOUR, start + HOUR),
    ]
    standings = {each.id: each.status for each in report.customers + report.cohorts}
    honest = dict.fromkeys([*NAMES, *script.AGGREGATOR_DOWN], "compliant")
    assert standings == honest | {CHEAT: "breach"}
    strict = day.dso.compliance(start=MIDNIGHT, end=MIDNIGHT + DAY, tolerance_kw=0.001)
    assert {each.customer for each in strict.breaches} == {CHEAT}


def test_the_day_held_all_that_it_was_meant_to(day):
    assert {name for name, count in day.seen.items() if count} == {
        "allocation",
        "dispatch beyond the boxes",
        "dispatch around a lost member",
        "dispatch under an override",
        "envelope out of touch",
        "fallback out of touch",
        "fallback for want of a design",
    }
    revised = [
        aggregator.client.allocation(aggregator.name, at=MIDNIGHT + (hour + 1) * HOUR).state
        for aggregator in day.aggregators
        for hour in script.REVISIONS
    ]
    assert "lapsed" in revised
