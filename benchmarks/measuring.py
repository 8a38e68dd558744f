"""What the solver's benchmarks share."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

from solver_core import read_case, read_network

SHARED = Path(__file__).resolve().parents[2] / "shared"


@cache
def network_at(path):
    return read_network(path, trusted=True)


def shared_case(name):
    case = read_case(SHARED / "cases" / f"{name}.json")
    return network_at((SHARED / "cases" / case.network.path).resolve()), case


def in_paper_mode(case):
    return case.model_copy(update={"policy": case.policy.in_paper_mode()})


def without_ac(case):
    return case.model_copy(update={"policy": case.policy.model_copy(update={"ac_secure": False})})


def with_peak_memory(work, *arguments):
    """What `work` returns in a process of its own, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, arguments).result()


def _measured(work, arguments):
    return work(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
