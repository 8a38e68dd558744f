"""Simulated months in OpenDSS, whose source and true phases are known."""

from functools import cache

import numpy as np
import pytest

from solver_core.estimation.readings import BusMeter, Readings
from solver_core.estimation.review import review_voltages
from tests.estimation.month import PER_DAY, metered, simulate, to_next_phase
from tests.readers.models import read_here
from tests.support.streets import street_script


class Feeder:
    def __init__(self, master, bus):
        self.master, self.bus, self.network = master, bus, read_here(master)
        self.ids, counts = self.network.customer_ids, np.bincount(self.network.ports.customer)
        self.single = [name for name, count in zip(self.ids, counts, strict=True) if count == 1]
        self.month = cache(self._month)

    def _month(self, *edits):
        return simulate(self.master, self.ids, seed=1, edits=edits, bus=self.bus)

    def rephased(self, every=6):
        """The month with some customers on another phase than the model's, and those phases."""
        moves = {name: to_next_phase(self.network, name) for name in self.single[1::every]}
        month = self.month(*(edit for edit, _ in moves.values()))
        return month, {name: phase for name, (_, phase) in moves.items()}

    def review(self, month, volts, site_kw=None, with_kvar=False, bus_v=None):
        kw = month.site_kw if site_kw is None else site_kw
        kvar = month.site_kvar if with_kvar else np.full(kw.shape, np.nan)
        return review_voltages(self.network, Readings(kw, kvar, volts, PER_DAY, bus_v or {}))

    def named(self, review):
        return {self.ids[each.voltmeter]: each for each in review.disagreements}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    master = tmp_path_factory.mktemp("street") / "master.dss"
    master.write_text(street_script(24, seed=5, four_wire=True, three_phase_share=0.1, span_m=40))
    return Feeder(master, "lv")


@pytest.fixture(scope="module", params=["street", "european"])
def feeder(request):
    if request.param == "street":
        return request.getfixturevalue("street")
    return Feeder(request.getfixturevalue("shared") / "feeders" / "eulv" / "Master.dss", "1")


def share_outside(review, month, risk):
    assert np.isfinite(review.source_pu).all()
    return (np.abs(review.source_pu - month.source_pu) > review.error_pu(risk)).mean()


def test_exact_readings_give_the_source_of_opendss(feeder):
    month = feeder.month()
    review = feeder.review(month, month.true_v, with_kvar=True)
    assert review.source_pu == pytest.approx(month.source_pu, abs=2e-5)
    assert review.disagreements == []


@pytest.mark.parametrize("with_kvar", [True, False])
def test_the_band_holds_and_only_those_on_the_wrong_phase_are_named(feeder, with_kvar):
    month, phases = feeder.rephased()
    reviews = [feeder.review(month, metered(month.true_v, s), None, with_kvar) for s in range(4)]
    for review in reviews:
        found = {name: (each.cause, each.phase) for name, each in feeder.named(review).items()}
        assert found == {name: ("wrong_phase", phase) for name, phase in phases.items()}
        assert review.error_pu(0.01).mean() < 0.004
    for risk in (0.01, 0.05):
        assert np.mean([share_outside(each, month, risk) for each in reviews]) <= risk


def test_with_half_of_the_few_voltmeters_on_the_wrong_phase(feeder):
    month, phases = feeder.rephased()
    volts = metered(month.true_v, 0)
    volts[:, [name not in feeder.single[1::3] for name in feeder.ids]] = np.nan
    review = feeder.review(month, volts)
    assert {name: each.phase for name, each in feeder.named(review).items()} == phases
    assert share_outside(review, month, 0.01) <= 0.01


@pytest.mark.parametrize("first", [0, 1])
def test_unmetered_solar_widens_the_band_and_gets_no_right_one_named(feeder, first):
    month, phases = feeder.rephased()
    volts, site_kw = metered(month.true_v, 0), month.site_kw.copy()
    whole = feeder.review(month, volts.copy())
    volts[:, first::2] = site_kw[:, first::2] = np.nan
    review = feeder.review(month, volts, site_kw)
    assert feeder.named(review).keys() <= phases.keys()
    assert review.error_pu(0.01).mean() > 1.3 * whole.error_pu(0.01).mean()
    assert share_outside(review, month, 0.01) <= 0.01


def test_a_transformers_voltmeter_is_enough_in_any_of_its_forms(feeder):
    month = feeder.month()
    volts, nobody = metered(month.bus_v, 0, 0.2, 0.2), np.full(month.true_v.shape, np.nan)
    for bus_v in (
        {BusMeter(feeder.bus): volts.mean(axis=1)},
        {BusMeter(feeder.bus): np.sqrt(3) * volts.mean(axis=1)},
        {BusMeter(feeder.bus, phase): volts[:, phase - 1] for phase in (1, 2, 3)},
    ):
        review = feeder.review(month, nobody, bus_v=bus_v)
        assert share_outside(review, month, 0.01) <= 0.01
        assert review.error_pu(0.01).mean() < 0.004


def test_two_customers_or_an_unknown_bus_give_no_estimate(street):
    month = street.month()
    volts = month.true_v.copy()
    volts[:, 2:] = np.nan
    review = street.review(month, volts, bus_v={BusMeter("nowhere"): month.bus_v[:, 0]})
    assert np.isnan(review.source_pu).all()
    assert review.disagreements == []


def test_each_fault_is_told_by_its_cause_and_leaves_the_estimate_alone(street):
    loose, offset, elsewhere, in_pu = street.single[2:10:2]
    month = street.month(f"edit line.service{loose[1:]} length=500 units=m")
    volts, at = metered(month.true_v, 0), street.ids.index
    volts[:, at(offset)] += 6
    volts[:, at(elsewhere)] = np.roll(volts[:, at(elsewhere)], 7 * PER_DAY + 20)
    volts[:, at(in_pu)] /= 230
    volts[100:104] = 0  # an outage
    volts[200:210, 0] = 268  # too brief to be named
    review = street.review(month, volts)
    found = street.named(review)
    assert {name: each.cause for name, each in found.items()} == {
        loose: "impedance",
        offset: "offset",
        elsewhere: "other_source",
        in_pu: "wrong_unit",
    }
    assert found[offset].offset_v == pytest.approx(6, abs=1.2)
    assert found[loose].extra_ohm == pytest.approx(2 * 1.15 * 0.485, rel=0.15)
    assert np.isnan(review.source_pu[100:104]).all()
    assert np.nanmax(np.abs(review.source_pu - month.source_pu)) < 0.003


def test_power_with_the_wrong_sign_is_told(street):
    month = street.month(*(f"edit line.service{n} length=250 units=m" for n in range(1, 25)))
    master = street.master.with_name("long.dss")
    edits = "".join(f"edit line.service{n} length=250 units=m\n" for n in range(1, 25))
    master.write_text(street.master.read_text() + edits)
    long, site_kw = Feeder(master, "lv"), month.site_kw.copy()
    name = max(long.single, key=lambda each: site_kw[:, long.ids.index(each)].max())
    site_kw[:, long.ids.index(name)] *= -1
    found = long.named(long.review(month, metered(month.true_v, 0), site_kw))
    assert {each: found[each].cause for each in found} == {name: "reversed_power"}
