"""A real `leeway serve`, and a feeder on it that has an interval of every kind."""

from contextlib import contextmanager
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import httpx2

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HALF_HOUR, Caller, battery, interval, model
from tests.support.servers import (
    LEEWAY,
    environment,
    free_port,
    is_listening,
    leeway,
    running,
    wait_for,
)

NAME = "<img src=x onerror=alert(1)> & Lane"
MARKUP, FORMULA, COHORT = "<b>ash</b>", "=1+1", "<i>north"
HOMES = (MARKUP, FORMULA, "cedar", "elm", "fir")
MEMBERS = ("cedar", "elm", "fir")
ZONE = ZoneInfo("Australia/Darwin")  # half an hour off UTC's hours, with no clock changes

# Days ahead, so that no interval changes its state while the tests run.
DAY = datetime.now(ZONE).date() + timedelta(days=3)
FINAL, PROVISIONAL, STRESSED, OVERRIDDEN, FALLBACK = (
    datetime.combine(DAY, time(12), ZONE).astimezone(UTC) + n * HALF_HOUR for n in range(5)
)


@contextmanager
def serving(folder, port=None, **settings):
    """Yields its address, once it listens."""
    port = port or free_port()
    env = environment(data_dir=folder, **settings)
    with running([LEEWAY, "serve", "--port", port], env=env) as process:
        wait_for(lambda: is_listening(port) or process.poll() is not None, "the service")
        assert process.poll() is None, "the service stopped"
        yield f"http://127.0.0.1:{port}"


@contextmanager
def operator_of(folder, address):
    created = leeway("keys", "create", "--role", "operator", data_dir=folder)
    assert created.returncode == 0, created.stderr
    # A kept connection could be closed by the service just as it is used again.
    limits = httpx2.Limits(max_keepalive_connections=0)
    with httpx2.Client(base_url=address, timeout=120, limits=limits, trust_env=False) as http:
        yield Caller(http, created.stdout.strip())


def finished(operator, run):
    wait_for(lambda: operator.poll(run)["status"] not in ("queued", "running"), "the run", 600)
    return operator.poll(run)


def set_up_lane(operator):
    """Returns a run that failed in part, and a what-if."""
    # With a gate a week long, the first design is final. It stays so when the gate is shortened.
    schedule = {"automatic": False, "gate_closure_minutes": 10_080}
    new = {"id": "lane", "name": NAME, "timezone": ZONE.key, "schedule": schedule}
    operator.post("/v1/feeders", new)
    script = model(HOMES)
    for home in (MARKUP, FORMULA):
        script = script.replace(f"load.{home}", f'"load.{home}"')
    operator.upload(script)
    operator.wait_for_import()
    operator.register(*({"id": home, "aggregator": COHORT} for home in MEMBERS))
    operator.declare(*(battery(home, coordinated=home in MEMBERS) for home in HOMES))
    present = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    calm = [FINAL, PROVISIONAL, OVERRIDDEN, *(present + n * HALF_HOUR for n in range(4))]
    operator.forecast(
        *(interval(start, 0.3 + (start == PROVISIONAL) * 0.2, HOMES) for start in calm),
        interval(STRESSED, 3, HOMES),
    )
    for start, intervals in ((FINAL, 1), (present, 4)):
        assert finished(operator, operator.run(start, intervals))["status"] == "succeeded"
    operator.patch(FEEDER, {"schedule": {"gate_closure_minutes": 5}})
    operator.override(OVERRIDDEN, OVERRIDDEN + HALF_HOUR, export_kw=0.1, reason="<u>works</u>")
    failed = finished(operator, operator.run(PROVISIONAL, 4))
    what_if = finished(operator, operator.run(FINAL, publish=False, policy={"v_max_pu": 1.08}))
    send_readings(operator)
    return {"failed": failed, "what_if": what_if}


def send_readings(operator):
    """Of `DAY`. MARKUP and the cohort each have a breach, and FORMULA has no readings."""

    def between(customer, start, end, site_kw):
        span = {"start": rfc3339(start), "end": rfc3339(end)}
        return {"customer": customer, **span, "site_kw": site_kw}

    midnight = datetime.combine(DAY, time(), ZONE)
    operator.measure(
        between(MARKUP, FINAL, PROVISIONAL, 20),
        between(MARKUP, FALLBACK, FALLBACK + HALF_HOUR, 3),
        between("cedar", midnight, midnight + timedelta(days=1), 0),
        *(between(member, PROVISIONAL, STRESSED, 9) for member in ("elm", "fir")),
    )


def own_lane(operator, name, **schedule):
    """A feeder for one test to change, forecast from the last hour to three ahead. Its path."""
    feeder, homes = f"/v1/feeders/{name}", ("ash", "birch")
    operator.post("/v1/feeders", {"id": name, "schedule": {"automatic": False, **schedule}})
    operator.upload(model(homes), feeder=feeder)
    wait_for(lambda: operator.get(feeder)["network"]["in_use"], "the import")
    operator.post(f"{feeder}/capabilities", {"customers": [battery(home) for home in homes]})
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    intervals = [interval(hour + n * HALF_HOUR, homes=homes) for n in range(-2, 8)]
    operator.post(f"{feeder}/forecasts", {"intervals": intervals})
    return feeder


def lane_at(start, *parts):
    """The address of one of the lane's views."""
    return "/".join(["#/feeders/lane", *parts]) + f"?at={rfc3339(start)}"


def wall(start):
    """As it is typed into a form."""
    return start.astimezone(ZONE).strftime("%Y-%m-%dT%H:%M")
