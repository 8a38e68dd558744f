"""Curves and the source's band, entered and read in the browser."""

import csv
from datetime import UTC, datetime, timedelta

from playwright.sync_api import expect

from app.intervals import rfc3339
from tests.dashboard.installation import finished, own_lane
from tests.tables.samples import as_csv


def test_a_curve_and_a_band_are_entered_and_shown(screen, api):
    feeder = own_lane(api, "curved")
    screen.open("#/feeders/curved/inputs", "curved")
    screen.field("Source band (± pu)").fill("0.005")
    screen.button("Save settings only").click()
    expect(screen.card("Network model").get_by_role("status")).to_contain_text("saved")
    ash, birch = csv.DictReader(screen.download("Template for register").splitlines())
    ash |= {"volt_var": "ieee1547_b", "volt_var_rating_kva": 5, "volt_var_trusted": "yes"}
    birch |= {"volt_var": "207:2.2 220:0 240:0 258:-3"}
    screen.upload("Register file", "register.csv", as_csv([ash, ash.values(), birch.values()]))
    screen.button("Upload register").click()
    expect(screen.card("Register").get_by_role("status")).to_contain_text("Updated 2")

    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) + timedelta(hours=2)
    at, end = rfc3339(start), rfc3339(start + timedelta(minutes=30))
    run = finished(api, api.post(f"{feeder}/runs", {"start": at, "end": end}, 202))
    screen.open(f"#/feeders/curved?at={at}", "curved")
    check = screen.card("AC check")
    expect(check).to_contain_text("± 0.005 pu")
    expect(check).to_contain_text("2, with 1 trusted")
    is_proved = run["intervals"][0]["summary"]["ac"]["proved"]
    expect(check.locator(".badge")).to_have_text("Proved" if is_proved else "Searched")

    curve = screen.card("Volt-var")
    screen.page.goto(f"{screen.address}/#/feeders/curved/customers/ash?at={at}")
    expect(curve.locator(".badge")).to_have_text("Trusted")
    screen.page.goto(f"{screen.address}/#/feeders/curved/customers/birch?at={at}")
    expect(curve.locator(".badge")).to_have_text("Not trusted")
    drawn = screen.corners("Volt-var", "any-part")[2:-2]
    assert [(round(v), round(q, 1)) for v, q in drawn] == [
        (207, 2.2),
        (220, 0),
        (240, 0),
        (258, -3),
    ]
    api.ask("DELETE", feeder, 204)
