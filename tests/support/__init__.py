"""Helpers that more than one folder of tests uses."""

import os
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]


def missing(what):
    """Skip for want of a server or program. CI installs them all, so there it is a failure."""
    if os.environ.get("TEST_REQUIRE_ALL"):
        pytest.fail(f"{what} is missing", pytrace=False)
    pytest.skip(f"{what} is missing")
