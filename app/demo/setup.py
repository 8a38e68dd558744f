"""Filling an empty service with the street, as its operator and aggregators would."""

import time
from collections.abc import Callable
from datetime import timedelta

from sqlalchemy.orm import Session

from app.demo import households, street
from app.demo.meters import readings_until
from app.errors import NotReadyError
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.operations.compliance.measurements import store_readings
from app.operations.designing.run_history import describe_run
from app.operations.designing.runs import start_run
from app.operations.inputs.capabilities import declare
from app.operations.inputs.customers import change_customers
from app.operations.inputs.feeders import change_feeder, create_feeder
from app.operations.inputs.networks import network_states, upload_network
from app.operations.keys import create_key
from app.schemas.customers import NewDeclaration
from app.schemas.feeders import FeederChanges, NewFeeder
from app.schemas.keys import NewKey, Role
from app.schemas.runs import UNFINISHED, NewRun, RunStatus
from app.service import Service
from app.store.forecasting import Learning
from solver_core.formats.case import NetworkSettings

FEEDER = "wattle-street"
DEVICE_CUSTOMER = "house29"
AGGREGATOR = households.BATTERY_FLEET

_FIRST_REQUEST = timedelta(minutes=1)  # the present interval may end before that


def set_up_street(service: Service) -> None:
    """Returns once the present interval is published. Workers must be running."""
    _upload_network(service)
    readings = readings_until(service.clock())  # while the workers import it
    _wait_until(service, _is_imported)
    with service.database.writing() as session:
        feeder, now = find_feeder(session, LOCAL_OPERATOR, FEEDER, lock=True), service.clock()
        # Readings are judged by the register of their time, so it dates from before the first.
        for records in (households.register(), households.inverters()):
            change_customers(session, feeder, records, readings[0].start - timedelta(days=1))
        declaration = NewDeclaration(customers=households.capabilities())
        declare(session, LOCAL_OPERATOR, feeder, declaration, now)
        store_readings(session, LOCAL_OPERATOR, feeder, readings, [], now)
        changes = {"policy": households.POLICY, "forecasting": {"automatic": True}}
        change_feeder(session, feeder, FeederChanges.model_validate(changes), service.clock)
    _wait_until(service, _is_forecast)
    with service.database.writing() as session:
        feeder, now = find_feeder(session, LOCAL_OPERATOR, FEEDER, lock=True), service.clock()
        run = start_run(session, feeder, NewRun(start=now, end=now + feeder.horizon), now)

    def first_are_designed(session: Session) -> bool:
        first = [
            each
            for each in describe_run(session, run).intervals
            if each.start < now + _FIRST_REQUEST
        ]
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


def _upload_network(service: Service) -> None:
    new = NewFeeder(id=FEEDER, name="Wattle Street", timezone=households.TIMEZONE)
    settings = NetworkSettings(nominal_voltage_v=street.NOMINAL_VOLTAGE_V)
    with service.database.writing() as session:
        feeder = create_feeder(session, new, service.clock())
        model = street.opendss_model().encode()
        upload_network(session, feeder, f"{FEEDER}.dss", model, settings, service.clock())


def _is_imported(session: Session) -> bool:
    state = network_states(session, [find_feeder(session, LOCAL_OPERATOR, FEEDER)])[FEEDER]
    if state.report and state.report.errors:
        raise NotReadyError(f"the demo's import failed: {state.report.errors[0].message}")
    return state.status == "ready"


def _is_forecast(session: Session) -> bool:
    learning = session.get_one(Learning, FEEDER)
    for alert in learning.alerts or ():
        if alert["code"] == "refresh_failed":
            raise NotReadyError(f"the demo's forecast failed: {alert['message']}")
    return learning.history_digest is not None


def _wait_until(service: Service, is_done: Callable[[Session], bool]) -> None:
    """Needs no deadline: every job ends, by its time limit if not before."""
    while True:
        with service.database.reading() as session:
            if is_done(session):
                return
        time.sleep(0.1)
