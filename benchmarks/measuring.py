"""What the solver's benchmarks share."""

import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

from solver_core import read_case, read_network
from tests.solver.cases import scattered_cohorts
from tests.support.streets import street_script

SHARED = Path(__file__).resolve().parents[2] / "shared"


@cache
def network_at(path):
    return read_network(path, trusted=True)


def shared_case(name):
    path = SHARED / "cases" / f"{name}.json"
    case = read_case(path)
    return network_at((path.parent / case.network.path).resolve()), case


def generated_case(count, coordinated_share):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "street.dss")
        path.write_text(street_script(count, seed=1))
        network = network_at(path)
    return network, scattered_cohorts(network, coordinated_share)


def with_peak_memory(work, *arguments):
    """What `work` returns in a process of its own, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, arguments).result()


def _measured(work, arguments):
    return work(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
