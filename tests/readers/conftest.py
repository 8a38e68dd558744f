from copy import deepcopy

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """As in the reading process. On a busy machine, more threads only wait for each other."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module")
def empty_net_made_once():
    """Making one takes pandapower ten times as long as copying it, and every read needs one."""
    pandapower = pytest.importorskip("pandapower")
    empty = pandapower.create_empty_network()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pandapower, "create_empty_network", lambda: deepcopy(empty))
        yield
