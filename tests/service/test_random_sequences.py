"""Whatever happens, in whatever order, what is served holds in OpenDSS or is alerted.

For a longer search: `SEQUENCES=200 pytest tests/service/test_random_sequences.py -k no_moment`.
"""

import json
import os
import random
from collections import Counter
from datetime import datetime, timedelta

import pytest

from app.intervals import interval_at
from app.jobs.scheduler import tick
from app.operations.inputs.conditions import Conditions
from app.store.tables import Feeder, NetworkUpload
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    HOMES,
    STRONG,
    WEAK,
    battery,
    interval,
    model,
    on_sqlite,
)
from tests.service.judge import Grid
from tests.service.plain_status import plain_health

FIRST_SEED = int(os.environ.get("FIRST_SEQUENCE", "0"))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("SEQUENCES", "3")))
STEPS = 40
AHEAD = 3  # intervals
WITH_FIR = (*HOMES, "fir")
MODELS = {
    "usual.dss": model(),
    "weak.dss": model(ohms_per_km=WEAK),
    "strong.dss": model(ohms_per_km=STRONG),
    "longer.dss": model(WITH_FIR, STRONG),
    "shorter.dss": model(HOMES[:3], STRONG),
    "broken.dss": "not a model",
}
SETTINGS = {
    "nominal_voltage_v": [None, 228, 234],
    "source_pu": [None, 0.99, 1.02],
    "line_ratings_a": [{}, {"thin": 12}, {"thin": 60}],
    "source_error_pu": [0, 0.005, 0.015],
}
# The second absorbs even at low voltages, so that it does harm on a cable.
CURVES = [[[232, 0], [244, -3]], [[210, 0], [220, -1.5]], [[230, 0]]]
POLICIES = {
    "v_max_pu": [1.03, 1.05, 1.08],
    "v_min_pu": [0.92, 0.95, 0.97],
    "sigma_export": [0, 1],
    "gamma": [0, 2],
}
FALLBACK_ALERTS = ("firm_not_met", "fallback_over_limit", "fallback_not_reserved")


class UnsafeError(AssertionError):
    pass


class Story:
    """Acts as the DSO, the aggregators and the workers, and keeps its own record of the truth."""

    def __init__(self, seed, operator, worker, service):
        self.random = random.Random(seed)
        self.dso, self.worker, self.service = operator, worker, service
        self.told, self.counts = [], Counter()
        self.with_device, self.load_kw, self.in_hand = set(), {}, []
        self.registered, self.declared, self.curves, self.bands = {}, {}, {}, {}
        self.north = operator.as_role("aggregator", aggregator="north")
        self._judged, self._joined_kw, self._final_runs = set(), {}, {}

    def play(self):
        self.dso.patch(FEEDER, {"schedule": {"horizon_hours": 1}})
        self.register(["cedar", "elm"], aggregator="north")
        self.declare(["ash", "cedar", "elm"])
        self.forecast(everyone=True)
        self.work()
        changes = [self.upload, self.change_settings, self.change_policy] * 2
        changes += [self.register, self.declare, self.forecast, self.issue_key, self.allocate]
        changes += [self.run, self.run, self.cancel, self.change_schedule, self.wait, self.wait]
        changes += [self.register_curve, self.declare_curve, self.forecast_band]
        jobs = [self.work, self.work, self.work, self.roll, self.take, self.finish, self.fail]
        for _ in range(STEPS):
            act = self.random.choice(changes if self.random.random() < 0.6 else jobs)
            self.told.append(act.__name__)
            act()
            self.judge()

    def some(self, choices):
        name = self.random.choice(sorted(choices))
        return {name: self.random.choice(choices[name])}

    def homes(self):
        return [each["id"] for each in self.dso.get(f"{FEEDER}/customers")["items"]]

    def some_homes(self):
        return self.random.sample(self.homes(), self.random.randint(1, 2))

    def starts(self):
        present = interval_at(self.service.clock(), HALF_HOUR).start
        return [present + step * HALF_HOUR for step in range(AHEAD)]

    def upload(self):
        filename = self.random.choice(sorted(MODELS))
        self.dso.upload(MODELS[filename], filename, self.random.choice([None, self.some(SETTINGS)]))
        if self.random.random() < 0.7:
            self.worker.step()

    def change_settings(self):
        self.dso.change_settings(**self.some(SETTINGS))

    def change_policy(self):
        self.dso.patch(FEEDER, {"policy": self.some(POLICIES)})

    def change_schedule(self):
        choices = {"automatic": [True, True, False], "gate_closure_minutes": [0, 5, 40]}
        self.dso.patch(FEEDER, {"schedule": self.some(choices)})

    def register(self, homes=None, **change):
        change = change or self.some(
            {
                "aggregator": ["north", "south", None],
                "fallback_export_kw": [0, 0.3, 4],
                "fallback_import_kw": [0, 1, 4],
                "export_limit_kw": [None, 0, 2],
            }
        )
        homes = homes or self.some_homes()
        self.dso.register(*({"id": home, **change} for home in homes))
        if "export_limit_kw" not in change and any(change.values()):
            self.with_device.update(homes)

    def declare(self, homes=None):
        until = {} if homes else self.random.choice([{}, {"valid_until": self.starts()[1]}])
        owners = {c["id"]: c["aggregator"] for c in self.dso.get(f"{FEEDER}/customers")["items"]}
        for home in homes or self.some_homes():
            is_norths = owners[home] == "north"
            size_kw = self.random.choice([2, 10])
            capability = battery(home, max_export_kw=size_kw, coordinated=is_norths)
            (self.north if is_norths else self.dso).declare(capability, **until)
            self.with_device.add(home)

    def register_curve(self):
        curve = self.random.choice(CURVES[:2])
        is_trusted = self.random.random() < 0.6
        for home in self.some_homes():
            self.dso.register({"id": home, "volt_var": curve, "volt_var_trusted": is_trusted})
            self.registered[home] = curve, is_trusted
            self.curves[home] = curve, is_trusted and self.declared.get(home, curve) == curve

    def declare_curve(self):
        """The inverter runs it from now on, whatever the register says."""
        home, curve = self.some_homes()[0], self.random.choice(CURVES)
        self.dso.declare(battery(home, volt_var=curve))
        self.with_device.add(home)
        self.declared[home] = curve
        self.curves[home] = curve, self.registered.get(home) == (curve, True)

    def forecast_band(self):
        start, home = self.random.choice(self.starts()), self.some_homes()[0]
        load_kw = self.load_kw.setdefault((start, home), 0.5)
        self.bands[start] = self.random.choice([None, *SETTINGS["source_error_pu"]])
        self.dso.forecast(interval(start, load_kw, [home]) | {"source_error_pu": self.bands[start]})

    def issue_key(self):
        home = self.some_homes()[0]
        self.dso.as_role("device", feeder="lane", customer=home)
        self.with_device.add(home)

    def allocate(self):
        """It is refused as often as not."""
        boxes = [{"id": "cedar", "export_kw": self.random.uniform(0.5, 2), "import_kw": 0.3}]
        path = f"{FEEDER}/cohorts/north/allocation"
        at = {"at": self.starts()[-1].isoformat()}
        assert self.north.send("PUT", path, params=at, json={"customers": boxes}).status_code < 500

    def forecast(self, everyone=False):
        homes = self.homes() if everyone or self.random.random() < 0.7 else self.some_homes()
        starts = [*self.starts(), self.starts()[-1] + HALF_HOUR]
        loads_kw = {start: self.random.choice([0.2, 0.5, 0.8]) for start in starts}
        self.dso.forecast(*(interval(start, kw, homes) for start, kw in loads_kw.items()))
        self.load_kw |= {(start, home): kw for start, kw in loads_kw.items() for home in homes}

    def run(self):
        policy = self.random.choice([{}, self.some(POLICIES)])
        self.dso.run(self.starts()[0], AHEAD, policy=policy)

    def cancel(self):
        latest = self.dso.get(f"{FEEDER}/runs")["items"][0]
        self.dso.post(f"/v1/runs/{latest['id']}/cancel", status=200)

    def wait(self):
        self.service.clock.now += timedelta(minutes=self.random.choice([1, 4, 12, 26]))
        if self.random.random() < 0.6:
            self.forecast()

    def roll(self):
        self.service.clock.now += timedelta(seconds=5)
        tick(self.service)

    def work(self):
        self.roll()
        while taken := self.worker.take():
            self.worker.finish(taken)
            self.judge()

    def take(self):
        self.roll()
        self.in_hand += filter(None, [self.worker.take()])

    def finish(self):
        while self.in_hand:
            self.worker.finish(self.in_hand.pop())

    def fail(self):
        if taken := self.worker.take():
            self.worker.fail(taken, self.random.choice(["timed_out", "design_failed"]))

    def judge(self):
        """Every interval ahead, provisional ones too."""
        dso, starts = self.dso, self.starts()
        (health,) = dso.get("/v1/status")["feeders"]
        assert [health] == plain_health(self.service), self.told
        alerts = {alert["code"]: alert for alert in health["alerts"]}
        rows = dso.all_pages(f"{FEEDER}/envelopes", from_=starts[0], to=starts[-1] + HALF_HOUR)
        self.counts["moments"] += 1
        self.counts["moments with outdated_design"] += "outdated_design" in alerts
        present = self.network_and_limits()
        for start in starts:
            envelopes = {row["id"]: row for row in rows if _time(row["start"]) == start}
            if len(runs := {row["run_id"] for row in envelopes.values()} - {None}) > 1:
                raise UnsafeError(f"two designs at {start} after {self.told}")
            if not runs:
                assert start > starts[0] or "in_fallback" in alerts, self.told
                continue
            (run,) = runs
            if not envelopes["ash"]["provisional"]:
                assert self._final_runs.setdefault(start, run) == run, self.told
            is_alerted = any(
                _time(alerts[code]["start"]) <= start for code in FALLBACK_ALERTS if code in alerts
            )
            self.judge_design(start, run, envelopes, present, is_alerted)

    def judge_design(self, start, run, envelopes, present, fallbacks_are_alerted):
        script, settings, limits = present
        if self.bands.get(start) is not None:
            settings = settings | {"source_error_pu": self.bands[start]}
        present = script, settings, limits, sorted(self.curves.items())
        # A design is promised for the forecast that it was made with, or first checked with.
        joined_kw = {
            home: self._joined_kw.setdefault((start, run, home, repr(present)), kw)
            for home, row in envelopes.items()
            if not row["run_id"] and (kw := self.load_kw.get((start, home), 0.5))
        }
        device_changes = sum(map(self.told.count, ("register", "declare", "issue_key")))
        state = json.dumps([envelopes, joined_kw, present, fallbacks_are_alerted, device_changes])
        if state in self._judged:
            return
        self._judged.add(state)
        fallback_kw = {} if fallbacks_are_alerted else self.fallbacks(start, envelopes, joined_kw)
        answer = self.dso.send(
            "GET", f"{FEEDER}/cohorts/north/envelope", params={"at": start.isoformat()}
        )
        cohorts = [answer.json()] if answer.is_success and answer.json()["run_id"] else []
        self.counts["served designs judged"] += 1
        grid = Grid(script, **settings)
        grid.curves = self.curves
        worst, idle = grid.worst(envelopes, cohorts, joined_kw, fallback_kw)
        is_stressed = envelopes["ash"]["status"] == "stressed"
        if worst.breaks(**limits, idle=idle if is_stressed else None):
            raise UnsafeError(f"{worst} against {limits} at {start} after {self.told}")

    def network_and_limits(self):
        """The API shows the settings of the latest upload, which may not be the one in use."""
        with self.service.database.reading() as session:
            feeder = session.get_one(Feeder, "lane")
            upload = session.get_one(NetworkUpload, feeder.network_id)
            script, settings = upload.model.decode(), upload.settings
        return script, settings, {name: feeder.policy[name] for name in ("v_max_pu", "v_min_pu")}

    def fallbacks(self, start, envelopes, joined_kw):
        """The flexible export and import of each device, if it drops out."""
        span = {"from_": start, "to": start + timedelta(seconds=1)}
        declared = {c["id"]: c for c in self.dso.all_pages(f"{FEEDER}/capabilities", **span)}
        found = {}
        for home in sorted(self.with_device & envelopes.keys()):
            row, capability = envelopes[home], declared.get(home, {})
            load_kw = joined_kw.get(home, row["export_kw"] - row["site_export_kw"])
            found[home] = [
                min(max(row[f"fallback_{side}_kw"] + kw, 0), capability.get(f"max_{side}_kw", 99))
                for side, kw in (("export", load_kw), ("import", -load_kw))
            ]
        return found


def _time(text):
    return datetime.fromisoformat(text)


@pytest.mark.parametrize(
    ("new_database_url", "seed"),
    [("postgres" if seed % 10 == 2 else "sqlite", seed) for seed in SEEDS],
    indirect=["new_database_url"],
)
def test_no_moment_breaks_the_present_limits(imported, worker, service, seed, record_property):
    story = Story(seed, imported, worker, service)
    story.play()
    record_property("counts", dict(story.counts))
    assert story.counts["served designs judged"] >= AHEAD


@on_sqlite
@pytest.mark.parametrize(("rule", "seed"), [("covers", 2), ("_covers_curves", 0)])
def test_without_the_rule_such_a_moment_is_found(
    imported, worker, service, monkeypatch, rule, seed
):
    monkeypatch.setattr(Conditions, rule, lambda *_: True)
    with pytest.raises(UnsafeError, match="against"):
        Story(seed, imported, worker, service).play()
