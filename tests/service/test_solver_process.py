import os
import resource
import signal
import sys
from pathlib import Path

import pytest

from app.jobs.calls import DesignCall, ImportCall
from app.jobs.solver_process import SolverCrashedError, SolverProcess
from app.settings import Settings
from solver_core.formats.case import NetworkSettings
from tests.service.driver import HOMES, model

CALL = ImportCall("lane.dss", model().encode(), NetworkSettings())


def signalling(solver, number):
    """A `still_wanted` that signals the solver while it is at work."""

    def still_wanted():
        os.kill(solver._running[0].pid, number)
        return True

    return still_wanted


def test_a_solver_that_hangs_is_stopped():
    solver = SolverProcess(Settings.model_construct(job_timeout_s=0.3))
    failure = solver.call(DesignCall(b"", "{}"), signalling(solver, signal.SIGSTOP))
    assert failure.errors[0].code == "timed_out"


def test_a_short_limit_for_designs_leaves_an_import_its_readers_time():
    solver = SolverProcess(Settings.model_construct(job_timeout_s=0.001))
    assert solver.call(CALL, lambda: True).customer_ids == HOMES
    solver.stop()


def test_a_solver_that_dies_or_is_called_off_is_replaced():
    solver = SolverProcess(Settings.model_construct())
    with pytest.raises(SolverCrashedError, match="-9"):
        solver.call(CALL, signalling(solver, signal.SIGKILL))
    assert solver.call(CALL, lambda: False) is None
    assert solver.call(CALL, lambda: True).customer_ids == HOMES
    solver.stop()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the memory limit")
def test_a_solver_that_runs_out_of_memory_fails_that_job_alone():
    solver = SolverProcess(Settings.model_construct())
    assert solver.call(CALL, lambda: True).customer_ids == HOMES
    pid = solver._running[0].pid
    limits = resource.prlimit(pid, resource.RLIMIT_AS)
    assert limits[0] == Settings.model_construct().job_memory_mb << 20
    in_use = int(Path(f"/proc/{pid}/statm").read_text().split()[0]) * resource.getpagesize()
    resource.prlimit(pid, resource.RLIMIT_AS, (in_use + (16 << 20), limits[1]))
    with pytest.raises(SolverCrashedError):
        solver.call(DesignCall(bytes(256 << 20), "{}"), lambda: True)
    assert solver.call(CALL, lambda: True).customer_ids == HOMES
    solver.stop()
