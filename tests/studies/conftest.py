import pytest

from solver_core.kernels import one_blas_thread
from tests.studies.feeders import Lane


@pytest.fixture(autouse=True)
def _one_blas_thread():
    with one_blas_thread():
        yield


@pytest.fixture(scope="session")
def lane(tmp_path_factory):
    return Lane(tmp_path_factory.mktemp("lane"), houses=6)


@pytest.fixture(scope="session")
def thin_lane(tmp_path_factory):
    """Currents bind here, and voltages don't."""
    return Lane(tmp_path_factory.mktemp("thin"), houses=4, rating_a=15)


@pytest.fixture(scope="session")
def one_house(tmp_path_factory):
    return Lane(tmp_path_factory.mktemp("one"), houses=1)
