"""The service's own fixtures, with CSIP-AUS switched on."""

from dataclasses import replace
from itertools import count

import pytest
from fastapi.testclient import TestClient

from app.api.application import create_api
from tests.csip.certificates import issue
from tests.csip.driver import PEN, SECRET, Holder
from tests.service.conftest import (  # noqa: F401
    _installation,
    _installations,
    _kept_rows,
    clock,
    imported,
    lane,
    new_database_url,
    operator,
    postgres,
    service,
    set_up_once,
    work,
)
from tests.service.driver import NOON

_numbers = count()


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("certificates")


@pytest.fixture(scope="session")
def authority(folder):
    return issue(folder, "clients-ca", is_authority=True)


@pytest.fixture(scope="session")
def certify(folder, authority):
    """Issues a client's certificate, through a maker's authority as in the field."""
    maker = issue(folder, "maker", authority, is_authority=True)
    return lambda: issue(folder, f"client-{next(_numbers)}", maker)


@pytest.fixture(scope="session")
def switched_on(_installation):  # noqa: F811
    installed = _installation[0]
    settings = installed.settings.model_copy(update={"csip_proxy_secret": SECRET, "csip_pen": PEN})
    return replace(installed, settings=settings)


@pytest.fixture(scope="session")
def http(switched_on):
    with TestClient(create_api(switched_on)) as client:
        yield client


@pytest.fixture
def stranger(http, certify, service):  # noqa: F811
    """A certificate that the proxy accepts, and that the service has never heard of."""
    return Holder(http, certify())


@pytest.fixture
def ash(lane, http, certify):  # noqa: F811
    holder = Holder(http, certify())
    fallbacks = {"fallback_export_kw": 0.25, "fallback_import_kw": 1.5}
    lane.register({"id": "ash", "lfdi": holder.lfdi, "connection_point_id": "NMI1", **fallbacks})
    return holder


@pytest.fixture
def north(lane, http, certify):  # noqa: F811
    """The aggregator of cedar and elm, which have no devices yet."""
    holder = Holder(http, certify())
    points = {"birch": "NMI2", "cedar": "NMI3", "elm": "NMI4"}
    lane.register(*({"id": home, "connection_point_id": point} for home, point in points.items()))
    key = {"role": "aggregator", "aggregator": "north", "lfdi": holder.lfdi}
    holder.key_id = lane.post("/v1/keys", key)["id"]
    return holder


@pytest.fixture
def designed(lane, ash, work, clock):  # noqa: F811
    """It is noon, and the hour from noon has been designed."""
    lane.run(intervals=2)
    work()
    clock.now = NOON
    return lane
