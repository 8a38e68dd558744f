from functools import cache

import pytest

from tests.readers.models import read_here
from tests.support.streets import street_script


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """From an OpenDSS script to its path and its network."""

    @cache
    def read(script):
        path = tmp_path_factory.mktemp("model") / "master.dss"
        path.write_text(script)
        return path, read_here(path)

    return read


@pytest.fixture(scope="session")
def street(model):
    """Twelve homes on a weak street, some of them three-phase, with an explicit neutral."""
    return model(street_script(12, seed=3, four_wire=True, three_phase_share=0.2, span_m=120))
