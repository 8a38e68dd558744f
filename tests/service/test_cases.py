"""What the service hands to the solver, read back from the run."""

import pytest

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, battery, interval, model


def case_at(operator, start=NOON):
    case = operator.get(f"/v1/runs/{operator.run(start, publish=False)['id']}/case", at=start)
    return case, {customer["id"]: customer for customer in case["customers"]}


@pytest.mark.parametrize(
    ("load_kw", "firm_export_kw", "firm_import_kw"),
    [(1, 2.5, 2), (4, 5.5, 0), (-2, 0, 5), (9.5, 10, 0)],
)
def test_a_fallback_at_the_meter_is_reserved_as_flexible_power(
    lane, load_kw, firm_export_kw, firm_import_kw
):
    lane.register({"id": "ash", "fallback_export_kw": 1.5, "fallback_import_kw": 3})
    lane.forecast(interval(NOON, load_kw))
    _, customers = case_at(lane)
    assert customers["ash"]["firm_export_kw"] == firm_export_kw
    assert customers["ash"]["firm_import_kw"] == firm_import_kw
    # The default fallback of nothing at the meter still lets a device offset its own load.
    assert customers["birch"]["firm_export_kw"] == max(load_kw, 0)
    assert customers["birch"]["firm_import_kw"] == max(-load_kw, 0)


def test_with_no_declaration_only_a_fallback_that_is_set_gives_flexibility(imported, work):
    imported.register({"id": "ash", "fallback_export_kw": 1.5})
    imported.forecast(interval(NOON, load_kw=0.5))
    imported.run()
    work()
    ash, birch = imported.envelope("ash"), imported.envelope("birch")
    assert (ash["site_export_kw"], ash["import_kw"]) == pytest.approx((1.5, 0), abs=2e-3)
    assert (birch["source"], birch["polygon"]) == ("design", [[0, 0]])


def test_the_connection_agreement_caps_the_declaration_and_is_the_default_weight(lane):
    lane.register({"id": "ash", "export_limit_kw": 5, "import_limit_kw": 14, "import_weight": 3})
    _, customers = case_at(lane)
    ash = customers["ash"]
    assert (ash["max_export_kw"], ash["export_weight"]) == (5, 5)
    assert (ash["max_import_kw"], ash["import_weight"]) == (10, 3)
    assert "export_weight" not in customers["birch"]
    assert [customers[home].get("cohort") for home in HOMES] == [None, None, "north", "north"]


def test_a_fallback_that_cannot_be_reserved_raises_an_alert(lane, work):
    lane.register(
        {"id": "ash", "export_limit_kw": 1, "fallback_export_kw": 1},
        {"id": "elm", "fallback_export_kw": 9},
    )
    lane.run()
    work()
    alerts = lane.alerts()
    assert "ash (export)" in alerts["fallback_over_limit"]
    assert "firm_not_met" in alerts


def test_a_later_declaration_replaces_an_earlier_one_where_they_overlap(lane):
    after = NOON + HALF_HOUR
    lane.declare(battery("ash", max_export_kw=3), valid_from=NOON, valid_until=after)
    assert case_at(lane, NOON)[1]["ash"]["max_export_kw"] == 3
    assert case_at(lane, after)[1]["ash"]["max_export_kw"] == 10
    timeline = [
        (each["valid_from"], each["valid_until"], each["max_export_kw"])
        for each in lane.all_pages(f"{FEEDER}/capabilities", limit=2)
        if each["id"] == "ash"
    ]
    noon, later = rfc3339(NOON), rfc3339(after)
    assert timeline == [(None, noon, 10), (noon, later, 3), (later, None, 10)]


def test_forecasts_merge_by_customer_and_bring_their_source_voltage(imported, work):
    imported.upload(model(), settings={"source_pu": 1.01, "nominal_voltage_v": 230})
    work()
    in_adelaide = {"start": "2131-03-04T22:30:00+10:30", "source_pu": 1.02}
    receipt = imported.forecast(interval(NOON, 2, homes=["ASH"]) | in_adelaide)
    assert receipt["incomplete"] == ["2131-03-04T12:00:00Z"]
    assert imported.forecast(interval(NOON, 1, homes=HOMES[1:]))["incomplete"] == []
    case, customers = case_at(imported)
    assert case["network"] == {"path": "lane.dss", "nominal_voltage_v": 230, "source_pu": 1.02}
    ash = customers["ash"]
    assert ash["load_kw"] / abs(complex(ash["load_kw"], ash["load_kvar"])) == pytest.approx(0.95)
    (stored,) = imported.all_pages(f"{FEEDER}/forecasts")
    assert [each["load_kw"] for each in stored["customers"]] == [2, 1, 1, 1]


def test_a_run_keeps_the_inputs_of_the_moment_it_was_asked_for(lane, work):
    run = lane.run()
    lane.forecast(interval(NOON, load_kw=0.9))
    work()
    assert lane.get(f"/v1/runs/{run['id']}/case")["customers"][0]["load_kw"] == 0.5
    ash = lane.envelope()
    assert ash["export_kw"] - ash["site_export_kw"] == pytest.approx(0.5, abs=2e-3)
