import io
import json

import numpy as np
import pytest

from solver_core.network.storage import dump_network, load_network
from tests.readers.models import FOUR_WIRE, assert_same_network, read_text, refusal


@pytest.fixture(scope="module")
def network():
    return read_text(FOUR_WIRE + "Line.track.normamps=0\nNew Load.lost bus1=nowhere kw=1")


def test_a_network_comes_back_as_it_was(network):
    stored = dump_network(network)
    loaded = load_network(stored)
    assert_same_network(loaded, network)
    assert (loaded.report, loaded.geometry) == (network.report, network.geometry)
    assert dump_network(loaded) == stored


def rewritten(network, **changes):
    buffer = io.BytesIO()
    np.savez(buffer, **(dict(np.load(io.BytesIO(dump_network(network)))) | changes))
    return buffer.getvalue()


def test_another_version_is_refused(network):
    document = np.frombuffer(json.dumps({"version": 99}).encode(), dtype=np.uint8)
    assert "format 99" in refusal(load_network, rewritten(network, document=document))


def test_damage_and_pickles_are_refused(network):
    pickled = rewritten(network, source_a=np.array([object()]))
    stray = rewritten(network, admittance_s_indices=network.admittance_s.indices + 99)
    for stored in (b"", dump_network(network)[:-50], pickled, stray):
        assert "damaged" in refusal(load_network, stored)
