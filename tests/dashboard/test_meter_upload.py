from playwright.sync_api import expect

from tests.dashboard.installation import own_lane
from tests.tables.meter_samples import NEM12, NEM_MIDNIGHT, NMI


def test_a_meter_file_is_uploaded_with_progress_and_a_refusal_is_settled(screen, api):
    own_lane(api, "uploading")
    feeder = "/v1/feeders/uploading"
    api.patch(f"{feeder}/customers", {"customers": [{"id": "ash", "connection_point_id": NMI}]})
    screen.open("#/feeders/uploading/inputs", "uploading")
    card = screen.card("Meter readings")
    screen.upload("Meter file", "nem12.csv", NEM12)
    screen.choice("Its meters are on").select_option("Any feeder")
    screen.button("Upload readings").click()
    expect(card.get_by_role("progressbar")).to_be_visible()
    expect(card.get_by_role("status")).to_contain_text("47 readings of 1 customer on 1 feeder")
    expect(card.get_by_role("status")).to_contain_text("1 reading as estimated")
    expect(card.get_by_role("progressbar")).to_have_count(0)

    screen.upload("Meter file", "a.csv", "id,time,<b>ile</b>\nbirch,2026-11-15T14:00Z,500")
    screen.choice("Its meters are on").select_option("This feeder")
    screen.button("Upload readings").click()
    expect(card.get_by_role("alert")).to_contain_text("'<b>ile</b>'")
    card.get_by_text("How to read the file").click()
    screen.field("Values are headed").fill("<b>ile</b>")
    screen.choice("Unit").select_option("Wh")
    screen.choice("Positive values are").select_option("Import")
    screen.button("Upload readings").click()
    expect(card.get_by_role("status")).to_contain_text("Stored 1 reading of 1 customer:")
    (stored,) = api.get(f"{feeder}/measurements", from_=NEM_MIDNIGHT, customer="birch")["items"]
    assert stored["site_kw"] == -1
