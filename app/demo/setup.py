"""Filling an empty service with the street, as its operator and aggregators would."""

import time
from collections.abc import Callable
from datetime import timedelta

from sqlalchemy.orm import Session

from app.demo import households, street
from app.errors import NotReadyError
from app.intervals import Span, intervals_over
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.operations.designing.run_history import describe_run
from app.operations.designing.runs import start_run
from app.operations.inputs.capabilities import declare
from app.operations.inputs.customers import change_customers
from app.operations.inputs.feeders import create_feeder
from app.operations.inputs.forecasts import post_forecasts
from app.operations.inputs.networks import network_states, upload_network
from app.operations.keys import create_key
from app.schemas.customers import NewDeclaration
from app.schemas.feeders import NewFeeder, PolicyChanges
from app.schemas.keys import NewKey, Role
from app.schemas.runs import UNFINISHED, NewRun, RunStatus
from app.service import Service
from solver_core.formats.case import NetworkSettings

FEEDER = "wattle-street"
DEVICE_CUSTOMER = "house29"
AGGREGATOR = households.BATTERY_FLEET
POLICY = PolicyChanges(v_min_pu=0.94, v_max_pu=1.1, gamma=3, reserved_power_factor=0.95)

_FORECAST_AHEAD = timedelta(days=7)
_FIRST_INTERVALS = 2  # the present one may end before the first request


def set_up_street(service: Service) -> None:
    """Returns once the present interval is published. Workers must be running."""
    _import_network(service)
    with service.database.writing() as session:
        feeder, now = find_feeder(session, LOCAL_OPERATOR, FEEDER, lock=True), service.clock()
        change_customers(session, feeder, households.register(), now)
        declaration = NewDeclaration(customers=households.capabilities())
        declare(session, LOCAL_OPERATOR, feeder, declaration, now)
        week = list(intervals_over(Span(now, now + _FORECAST_AHEAD), feeder.interval))
        post_forecasts(session, feeder, [households.forecast(each.start) for each in week], now)
        run = start_run(session, feeder, NewRun(start=now, end=now + feeder.horizon), now)

    def first_are_designed(session: Session) -> bool:
        first = describe_run(session, run).intervals[:_FIRST_INTERVALS]
        for interval in first:
            if interval.status == RunStatus.FAILED and interval.error:
                raise NotReadyError(f"the demo's design failed: {interval.error.message}")
        return not any(interval.status in UNFINISHED for interval in first)

    _wait_until(service, first_are_designed)


def issue_keys(service: Service) -> dict[Role, str]:
    wanted = [
        NewKey(role=Role.OPERATOR),
        NewKey(role=Role.VIEWER),
        NewKey(role=Role.AGGREGATOR, aggregator=AGGREGATOR),
        NewKey(role=Role.DEVICE, feeder=FEEDER, customer=DEVICE_CUSTOMER),
    ]
    with service.database.writing() as session:
        return {new.role: create_key(session, new, service.clock()).key for new in wanted}


def _import_network(service: Service) -> None:
    new = NewFeeder(id=FEEDER, name="Wattle Street", timezone=households.TIMEZONE, policy=POLICY)
    settings = NetworkSettings(nominal_voltage_v=street.NOMINAL_VOLTAGE_V)
    with service.database.writing() as session:
        feeder = create_feeder(session, new, service.clock())
        model = street.opendss_model().encode()
        upload_network(session, feeder, f"{FEEDER}.dss", model, settings, service.clock())

    def is_imported(session: Session) -> bool:
        state = network_states(session, [feeder])[FEEDER]
        if state.report and state.report.errors:
            raise NotReadyError(f"the demo's import failed: {state.report.errors[0].message}")
        return state.status == "ready"

    _wait_until(service, is_imported)


def _wait_until(service: Service, is_done: Callable[[Session], bool]) -> None:
    """Needs no deadline: every job ends, by its time limit if not before."""
    while True:
        with service.database.reading() as session:
            if is_done(session):
                return
        time.sleep(0.1)
