"""From readings to a customer's chart, in the browser."""

from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from app.intervals import rfc3339
from tests.dashboard.installation import own_lane
from tests.service.driver import HALF_HOUR
from tests.support.servers import wait_for


def test_readings_are_forecast_from_and_drawn_with_the_limits(screen, api):
    feeder = own_lane(api, "metered")
    api.post(
        f"{feeder}/capabilities",
        {"customers": [{"id": "ash", "max_export_kw": 5, "max_import_kw": 0}]},
    )
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    starts = [hour - n * HALF_HOUR for n in range(1, 48 * 9)]
    figures = {"customer": "ash", "site_kw": -0.8, "voltage_v": 241.5}
    readings = [{"start": rfc3339(s), "end": rfc3339(s + HALF_HOUR), **figures} for s in starts]
    api.post(f"{feeder}/measurements", {"readings": readings})
    screen.open("#/feeders/metered/inputs", "metered")
    screen.choice("Forecast from readings").select_option("On")
    screen.field("Risk (%)").fill("5")
    screen.button("Save forecasting").click()
    expect(screen.card("Automatic forecasts")).to_contain_text("in 5% of intervals")
    assert api.get(feeder)["forecasting"] == {"automatic": True, "risk": 0.05}

    later = hour + timedelta(hours=6)
    wait_for(lambda: api.get(f"{feeder}/forecasts", from_=later)["items"], "the forecasts")
    screen.open(f"#/feeders/metered/customers/ash?at={rfc3339(later)}", "Customer ash")
    card = screen.card("Readings, forecast and limits")
    expect(card).to_contain_text("Forecast fixed load0.80 kW")
    expect(card).to_contain_text("Its own readings")
    chart = card.get_by_role("img")
    assert chart.locator("circle.reading").count() in (46, 47, 48)
    reading_y = float(chart.locator("circle.reading").first.get_attribute("cy"))
    *_, last = chart.locator("polyline.forecast").last.get_attribute("points").split()
    assert float(last.split(",")[1]) == pytest.approx(reading_y, abs=0.1)
    expect(chart.locator("polyline.edge")).to_have_count(2)
    expect(screen.card("Energy in the last 24 hours")).to_contain_text("Export0.00.00%, 0.0 h")

    screen.open(f"#/feeders/metered/customers/ash?at={rfc3339(starts[4])}", "Customer ash")
    expect(card).to_contain_text("0.80 kW import, at 241.5 V")
    api.patch(feeder, {"forecasting": {"automatic": False}})
