"""The random sequences with planned switching, judged on the model that really holds.

For a longer search: `SEQUENCES=200 pytest tests/service/test_random_switching.py -k no_moment`.
"""

import os
import re
from datetime import timedelta

import pytest

from app.intervals import EARLIEST, INSTANT, LATEST, Span
from app.operations.inputs.switching import Holding, Models
from tests.service.driver import HOMES, interval, model, on_sqlite
from tests.service.plans import as_sent, plan
from tests.service.test_random_sequences import (
    AHEAD,
    FIRST_SEED,
    MODELS,
    SETTINGS,
    Story,
    UnsafeError,
)

SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("SEQUENCES", "1")))
PLANNED = [*MODELS.values(), MODELS["weak.dss"], *[model(HOMES[::-1])] * 2]
SWITCHED = {"elm", "fir"}  # the homes that some models lack


class SwitchingStory(Story):
    """The crews switch as early or as late as each plan's margin lets them."""

    def __init__(self, *parts):
        super().__init__(*parts)
        self.plans = {}  # by address, the oldest first

    def judge(self):
        """A third of the moments are followed by one more, in which the plans change."""
        self.judge_once()
        if self.random.random() < 1 / 3:
            act = self.random.choice([*[self.add_plan] * 3, self.move_plan, self.cancel_plan])
            self.told.append(act.__name__)
            act()
            self.judge_once()

    def judge_once(self):
        for address in [*self.plans]:
            if self.dso.get(address)["state"] == "replaced":
                del self.plans[address]
        super().judge()

    def work(self):
        """With no change of plan between its jobs, or it might never end."""
        self.roll()
        while taken := self.worker.take():
            self.worker.finish(taken)
            self.judge_once()

    def period(self):
        start = self.starts()[0] + timedelta(minutes=self.random.choice([0, 20, 30, 45, 60]))
        end = start + timedelta(minutes=self.random.choice([30, 40, 60]))
        period = {"valid_from": start, "valid_until": end}
        period.pop(self.random.choice([*period, "", "", "", ""]), None)
        return period | {"margin_minutes": self.random.choice([0, 0, 10])}

    def add_plan(self):
        script, period = self.random.choice(PLANNED), self.period()
        settings = self.random.choice([{}, {}, self.some(SETTINGS)])
        self.plans[plan(self.dso, script, settings, **period)] = script, settings, period
        if self.random.random() < 0.6:
            self.judge_once()
            self.worker.step()
            self.forecast(everyone=True)
            self.work()

    def move_plan(self):
        if self.plans:
            address = self.random.choice([*self.plans])
            period = {"valid_from": None, "valid_until": None} | self.period()
            self.dso.patch(address, as_sent(period))
            self.plans[address] = *self.plans[address][:2], period

    def cancel_plan(self):
        if self.plans:
            address = self.random.choice([*self.plans])
            self.dso.ask("DELETE", address, 204)
            del self.plans[address]

    def forecast(self, everyone=False):
        """A fallback doesn't tell the load that a design allowed for, so theirs never changes."""
        super().forecast(everyone)
        if homes := sorted(SWITCHED.intersection(self.homes())):
            starts = sorted({start for start, _ in self.load_kw})[-AHEAD - 1 :]
            self.dso.forecast(*(interval(start, 0.5, homes) for start in starts))
            self.load_kw |= {(start, home): 0.5 for start in starts for home in homes}

    def judge_design(self, start, run, envelopes, present, fallbacks_are_alerted):
        moments = (start + timedelta(minutes=minutes) for minutes in range(0, 30, 5))
        networks = {
            repr(network): network
            for moment in moments
            if moment >= self.service.clock()
            for network in self.networks_at(moment, present)
        }
        self.counts["served on a plan"] += any(each != present for each in networks.values())
        self.counts["served across a switch"] += len(networks) > 1
        designed = {home for home, row in envelopes.items() if row["run_id"]}
        for network in networks.values():
            if not designed <= set(re.findall(r"new load\.(\w+)", network[0])):
                raise UnsafeError(f"an absent customer is served at {start} after {self.told}")
            super().judge_design(start, run, envelopes, network, fallbacks_are_alerted)

    def networks_at(self, moment, standing):
        _, settings, limits = standing
        for script, own, period in reversed(self.plans.values()):
            margin = timedelta(minutes=period["margin_minutes"])
            since, until = period.get("valid_from") or EARLIEST, period.get("valid_until") or LATEST
            if since - margin <= moment < until + margin:
                ratings_a = settings.get("line_ratings_a", {}) | own.get("line_ratings_a", {})
                yield script, settings | own | {"line_ratings_a": ratings_a}, limits
            if since + margin <= moment < until - margin:
                return
        yield standing


@pytest.mark.parametrize(
    ("new_database_url", "seed"),
    [("postgres" if seed % 10 == 2 else "sqlite", seed) for seed in SEEDS],
    indirect=["new_database_url"],
)
def test_no_moment_breaks_the_limits_of_the_model_that_holds(
    imported, worker, service, seed, record_property, monkeypatch
):
    if "SEQUENCES" not in os.environ:
        monkeypatch.setattr("tests.service.test_random_sequences.STEPS", 12)
    story = SwitchingStory(seed, imported, worker, service)
    story.play()
    record_property("counts", dict(story.counts))
    assert story.counts["served on a plan"] >= AHEAD


def _standing_alone(models, span):
    return Holding([models.standing], frozenset())


def _first_alone(models, span, over=Models.over):
    return over(models, Span(span.start, span.start + INSTANT))


@on_sqlite
@pytest.mark.parametrize(("over", "seed"), [(_standing_alone, 0), (_first_alone, 0)])
def test_without_the_plans_or_their_switches_such_a_moment_is_found(
    imported, worker, service, monkeypatch, over, seed
):
    monkeypatch.setattr(Models, "over", over)
    with pytest.raises(UnsafeError, match="against"):
        SwitchingStory(seed, imported, worker, service).play()
