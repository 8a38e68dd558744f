"""A program or a script that was written against a release still finds all that it names."""

import json
from pathlib import Path

import pytest

from tests.releases.names import REQUIRED, breaks, public_names

RECORDS = sorted(Path(__file__).parent.glob("*/names.json"))
# Each mends a wrong result, and is in docs/upgrading.md.
CORRECTED = [
    # With `False`, an update that didn't mention it dropped a member from its cohort.
    "leeway_client.Capability: coordinated was removed, moved or given another default",
]
FIRST, SECOND = ["first", "POSITIONAL", REQUIRED], ["second", "POSITIONAL", "1"]


def test_every_released_name_argument_flag_and_setting_is_kept():
    present = public_names()
    assert RECORDS
    for record in RECORDS:
        found = breaks(json.loads(record.read_text()), present)
        assert [each for each in found if each not in CORRECTED] == [], record.parent.name


@pytest.mark.parametrize(
    ("parameters", "is_break"),
    [
        ([FIRST, SECOND, ["third", "KEYWORD", "None"]], False),
        ([["first", "POSITIONAL", "None"], SECOND], False),
        ([FIRST], True),
        ([SECOND, FIRST], True),
        ([FIRST, ["second", "POSITIONAL", "2"]], True),
        ([FIRST, SECOND, ["third", "KEYWORD", REQUIRED]], True),
    ],
)
def test_a_break_is_told_from_an_addition(parameters, is_break):
    assert any(breaks({"call": [FIRST, SECOND]}, {"call": parameters})) == is_break
