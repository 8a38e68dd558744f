"""Several loads as one customer, through an upload's settings."""

from tests.readers.test_merged_loads import HOUSE
from tests.service.driver import FEEDER


def test_an_upload_can_merge_loads(imported, work):
    imported.upload(HOUSE, settings={"merge_loads": {"elm": ["elm_1", "elm_2"]}})
    work()
    assert [each["id"] for each in imported.all_pages(f"{FEEDER}/customers")] == ["elm"]
    refused = imported.upload(HOUSE, settings={"merge_loads": "meter"}, status=422)
    assert "merge_loads" in str(refused)
