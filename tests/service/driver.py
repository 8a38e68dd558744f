"""A small feeder, and a client that works it through the API as its users would."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from app.intervals import rfc3339
from tests.support.servers import wait_for

MORNING = datetime(2131, 3, 4, 9, 10, tzinfo=UTC)
NOON = MORNING.replace(hour=12, minute=0)
HALF_HOUR = timedelta(minutes=30)
HOMES = ("ash", "birch", "cedar", "elm")
STRONG, WEAK = 0.4, 2.4  # ohms per km, for `model`
FEEDER = "/v1/feeders/lane"

# For tests of what has nothing to do with the kind of database.
on_sqlite = pytest.mark.parametrize("new_database_url", ["sqlite"], indirect=True)
on_postgres = pytest.mark.parametrize("new_database_url", ["postgres"], indirect=True)


def model(homes=HOMES, ohms_per_km=1.2):
    """Homes along a cable so weak that 10 kW each would break the voltage limits."""
    lines = [
        "new circuit.lane basekv=0.4 pu=1 bus1=pole0 mvasc3=20 mvasc1=20",
        f"new linecode.thin nphases=3 r1={ohms_per_km} x1=0.1 r0={2 * ohms_per_km} x0=0.3"
        " c1=0 c0=0 units=km normamps=90",
    ]
    for n, home in enumerate(homes):
        lines += [
            f"new line.span{n} bus1=pole{n} bus2=pole{n + 1} linecode=thin length=0.25 units=km",
            f"new load.{home} phases=1 bus1=pole{n + 1}.{n % 3 + 1} kv=0.23 kw=1 pf=0.95",
        ]
    return "\n".join([*lines, "set voltagebases=[0.4]", "calcvoltagebases", "solve", ""])


def battery(customer, **changes):
    capability = {"max_export_kw": 10, "max_import_kw": 10, "max_inject_kvar": 2}
    return {"id": customer, **capability, "max_absorb_kvar": 2, **changes}


def interval(start, load_kw=0.5, homes=HOMES):
    return {"start": rfc3339(start), "customers": [{"id": h, "load_kw": load_kw} for h in homes]}


def reading(customer, site_kw, minutes=(0, 30), **figures):
    """Its start and end are counted from noon."""
    start, end = (rfc3339(NOON + timedelta(minutes=each)) for each in minutes)
    return {"customer": customer, "start": start, "end": end, "site_kw": site_kw, **figures}


class Caller:
    """Requests with one key. Each asserts its status and returns the JSON body."""

    def __init__(self, http, key):
        self.http, self.key = http, key

    def send(self, method, path, **options):
        headers = {"Authorization": f"Bearer {self.key}", **options.pop("headers", {})}
        return self.http.request(method, path, headers=headers, **options)

    def ask(self, method, path, status, **options):
        answer = self.send(method, path, **options)
        assert answer.status_code == status, answer.text
        if status >= 400:
            assert answer.headers["content-type"] == "application/problem+json"
            assert answer.json()["status"] == status
        return answer.json() if answer.content else None

    def get(self, path, status=200, **query):
        params = {
            name.rstrip("_"): rfc3339(value) if isinstance(value, datetime) else value
            for name, value in query.items()
        }
        return self.ask("GET", path, status, params=params)

    def post(self, path, body=None, status=201):
        return self.ask("POST", path, status, json=body)

    def patch(self, path, body, status=200):
        return self.ask("PATCH", path, status, json=body)

    def all_pages(self, path, **query):
        page = self.get(path, **query)
        items = page["items"]
        while page["next"]:
            page = self.get(path, **query, cursor=page["next"])
            items += page["items"]
        return items

    def as_role(self, role, **scope):
        return Caller(self.http, self.post("/v1/keys", {"role": role, **scope})["key"])

    def upload(self, content, filename="lane.dss", settings=None, status=202, feeder=FEEDER):
        data = {} if settings is None else {"settings": json.dumps(settings)}
        files = {"model": (filename, content)}
        return self.ask("PUT", f"{feeder}/network", status, files=files, data=data)

    def wait_for_import(self):
        wait_for(lambda: self.get(FEEDER)["network"]["status"] != "importing", "the import")
        network = self.get(FEEDER)["network"]
        assert network["status"] == "ready", network

    def register(self, *records, status=200):
        return self.patch(f"{FEEDER}/customers", {"customers": records}, status)

    def declare(self, *capabilities, status=201, **validity):
        body = {"customers": capabilities, **{k: rfc3339(v) for k, v in validity.items()}}
        return self.post(f"{FEEDER}/capabilities", body, status)

    def forecast(self, *intervals, status=201):
        return self.post(f"{FEEDER}/forecasts", {"intervals": intervals}, status)

    def run(self, start=NOON, intervals=1, status=202, **options):
        span = {"start": rfc3339(start), "end": rfc3339(start + intervals * HALF_HOUR)}
        return self.post(f"{FEEDER}/runs", span | options, status)

    def poll(self, run):
        return self.get(f"/v1/runs/{run['id']}")

    def envelope(self, customer="ash", at=NOON, status=200):
        return self.get(f"{FEEDER}/customers/{customer}/envelope", status, at=at)

    def cohort(self, aggregator="north", at=NOON, status=200):
        return self.get(f"{FEEDER}/cohorts/{aggregator}/envelope", status, at=at)

    def override(self, start=NOON, end=NOON + HALF_HOUR, status=201, **caps):
        body = {"start": rfc3339(start), "end": rfc3339(end), "reason": "works", **caps}
        return self.post(f"{FEEDER}/overrides", body, status)

    def dispatch(self, aggregator="north", at=NOON, status=200, **body):
        path = f"{FEEDER}/cohorts/{aggregator}/dispatch"
        return self.ask("POST", path, status, json=body, params={"at": rfc3339(at)})

    def allocation(self, method="GET", status=200, at=NOON, aggregator="north", **options):
        path = f"{FEEDER}/cohorts/{aggregator}/allocation"
        return self.ask(method, path, status, params={"at": rfc3339(at)}, **options)

    def allocate(self, status=200, at=NOON, aggregator="north", shrink=False, **boxes):
        """Each box is `(export_kw, import_kw)`."""
        customers = [{"id": n, "export_kw": e, "import_kw": i} for n, (e, i) in boxes.items()]
        body = {"customers": customers} | ({"shrink_to_fit": True} if shrink else {})
        return self.allocation("PUT", status, at, aggregator, json=body)

    def measure(self, *readings, status=201):
        return self.post(f"{FEEDER}/measurements", {"readings": readings}, status)

    def compliance(self, start=NOON, end=NOON + HALF_HOUR, **query):
        return self.get(f"{FEEDER}/compliance", from_=start, to=end, **query)

    def alerts(self):
        (feeder,) = self.get("/v1/status")["feeders"]
        return {alert["code"]: alert["message"] for alert in feeder["alerts"]}

    def change_settings(self, status=200, **settings):
        return self.patch(f"{FEEDER}/network/settings", settings, status)

    def accept(self, code, status=201, **more):
        return self.post(f"{FEEDER}/accepted-warnings", {"code": code, **more}, status)

    def alert(self, code):
        (feeder,) = self.get("/v1/status")["feeders"]
        return next((alert for alert in feeder["alerts"] if alert["code"] == code), None)
