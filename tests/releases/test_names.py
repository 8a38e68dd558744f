"""A program or a script that was written against a release still finds all that it names."""

import json
from pathlib import Path

import pytest

from tests.releases.names import REQUIRED, breaks, public_names

RECORDS = sorted(Path(__file__).parent.glob("*/names.json"))
FIRST, SECOND = ["first", "POSITIONAL", REQUIRED], ["second", "POSITIONAL", "1"]


def test_every_released_name_argument_flag_and_setting_is_kept():
    present = public_names()
    assert RECORDS
    for record in RECORDS:
        assert list(breaks(json.loads(record.read_text()), present)) == [], record.parent.name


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
