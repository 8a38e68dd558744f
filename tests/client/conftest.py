"""The service's own fixtures, on SQLite and on a real socket."""

import pytest

from app.api.application import create_api
from leeway_client import Client
from tests.service.conftest import (  # noqa: F401
    _installation,
    _installations,
    _kept_rows,
    _solver_and_imports,
    clock,
    designed,
    imported,
    lane,
    operator,
    service,
    set_up_once,
    work,
    worker,
)
from tests.service.live import listening


@pytest.fixture(scope="session")
def new_database_url(tmp_path_factory):
    return lambda: f"sqlite:///{tmp_path_factory.mktemp('data') / 'leeway.sqlite'}"


@pytest.fixture(scope="module")
def address(_installation):  # noqa: F811
    with listening(create_api(_installation[0])) as found:
        yield found


@pytest.fixture
def ash_key(lane):  # noqa: F811
    return lane.post("/v1/keys", {"role": "device", "feeder": "lane", "customer": "ash"})


@pytest.fixture
def north_key(lane):  # noqa: F811
    return lane.as_role("aggregator", aggregator="north").key


@pytest.fixture
def north(address, north_key):
    return Client(address, north_key, "lane")
