"""Reactive power against the curve. The inverters have no flexible reactive power of their own."""

import random

import numpy as np
import pytest

from solver_core.formats.case import USUAL_KVAR_PER_KW
from tests.service.driver import HALF_HOUR, HOMES, NOON, battery, on_sqlite, reading

# It absorbs 2 kvar at 240 V. The limits are 219.4 and 242.5 V.
CURVE = [[215, 2], [225, 0], [232, 0], [244, -3]]
LOAD_KVAR = 0.5 * USUAL_KVAR_PER_KW

pytestmark = on_sqlite


def on_curve(volts):
    return np.interp(volts, *np.transpose(CURVE))


def metered(customer, p_kw, q_kvar, voltage_v=None, minutes=(0, 30)):
    return reading(customer, p_kw - 0.5, minutes, site_kvar=q_kvar - LOAD_KVAR, voltage_v=voltage_v)


def breaches(operator, *readings):
    operator.measure(*readings)
    found = operator.compliance()["breaches"]
    return [(b["customer"] or b["cohort"], b["kind"], b["volt_var_shortfall_kvar"]) for b in found]


@pytest.fixture
def street(lane, work):
    """ash and elm are trusted, and birch and cedar are not."""
    no_kvar = {"max_inject_kvar": 0, "max_absorb_kvar": 0}
    lane.declare(*(battery(h, coordinated=h in ("cedar", "elm"), **no_kvar) for h in HOMES))
    lane.register(
        *({"id": h, "volt_var": CURVE, "volt_var_trusted": h in ("ash", "elm")} for h in HOMES)
    )
    lane.run()
    work()
    return lane


def test_any_part_of_an_untrusted_curve_is_allowed_and_no_more(street):
    for q_kvar, voltage_v, is_breach in (
        (0, 240, False),
        (-2, 240, False),
        (-3.2, 240, True),
        (1, 240, True),
        (-2, 226, True),
        (-2.8, None, False),
        (1.5, None, False),
        (-3.3, None, True),
        (2, None, True),
        (-2, 400, False),  # between phases, so not the inverter's
    ):
        found = breaches(street, metered("birch", 0.5, q_kvar, voltage_v))
        assert found == [("birch", "reactive", None)] * is_breach, (q_kvar, voltage_v)


def test_a_trusted_inverter_must_respond_while_it_has_flexible_power(street):
    limit_kw = street.envelope()["export_kw"]
    assert breaches(street, metered("ash", limit_kw, -2, 240)) == []
    assert breaches(street, metered("ash", 0, 0, 240)) == []
    assert breaches(street, metered("ash", limit_kw, 0, 230)) == []
    assert breaches(street, metered("ash", limit_kw, 0)) == []
    assert breaches(street, reading("ash", limit_kw - 0.5, voltage_v=240)) == []
    ((who, kind, shortfall_kvar),) = breaches(street, metered("ash", limit_kw, 0, 240))
    assert (who, kind) == ("ash", "reactive")
    assert 0.9 < shortfall_kvar < 2
    ((_, kind, shortfall_kvar),) = breaches(street, metered("ash", limit_kw + 1, 0, 240))
    assert (kind, shortfall_kvar > 0.9) == ("export", True)
    assert breaches(street, metered("ash", limit_kw + 1, -2, 240)) == [("ash", "export", None)]
    assert breaches(street, metered("ash", limit_kw, -4, 240)) == [("ash", "reactive", None)]


def test_the_means_of_an_inverter_that_keeps_the_rules_are_never_a_breach(street):
    """Voltage and power jump about within each reading, and idle moments give no response."""
    draw, readings = random.Random(0), []
    limits = {home: street.envelope(home) for home in HOMES}
    for home, limit in limits.items():
        for step in range(150):
            moments = []
            for _ in range(draw.randint(1, 3)):
                volts = draw.choice([219.4, 232, 242.5, draw.uniform(219.4, 242.5)])
                p_kw = draw.choice([0, limit["export_kw"], limit["export_kw"], -limit["import_kw"]])
                part = 1 if p_kw and home in ("ash", "elm") else draw.choice([0, 1])
                moments.append((p_kw, part * on_curve(volts), volts))
            minutes = (step / 5, (step + 1) / 5)
            readings.append(metered(home, *np.mean(moments, axis=0), minutes))
    street.measure(*readings)
    report = street.compliance(tolerance_kw=0.001)
    assert {each["status"] for each in report["customers"] + report["cohorts"]} == {"compliant"}


def test_a_cohort_is_judged_without_its_members_response(street):
    def dispatched(answer, scale):
        return [metered(each["id"], scale * each["p_kw"], -2, 240) for each in answer["customers"]]

    edge = street.dispatch(total_kw=100)
    assert not edge["within_boxes"]
    assert breaches(street, *dispatched(edge, 1)) == []
    assert street.compliance()["cohorts"][0]["status"] == "compliant"
    assert breaches(street, *dispatched(edge, 1.5)) == [("north", "joint", None)]


def test_readings_are_judged_by_the_curve_of_their_time(lane, clock):
    """With no design, so only the record can tell."""
    lane.register({"id": "ash", "volt_var": CURVE})
    readings = [metered(home, 0, -2, 240) for home in ("ash", "birch")]
    assert breaches(lane, *readings) == [("birch", "reactive", None)]
    clock.now = NOON + 2 * HALF_HOUR
    lane.register({"id": "ash", "volt_var": None})
    lane.declare(battery("birch", volt_var=CURVE))
    assert breaches(lane, *readings) == [("birch", "reactive", None)]
