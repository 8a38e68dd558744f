import os
import signal

import pytest

from app.jobs.calls import ImportCall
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
    failure = solver.call(CALL, signalling(solver, signal.SIGSTOP))
    assert failure.errors[0].code == "timed_out"


def test_a_solver_that_dies_or_is_called_off_is_replaced():
    solver = SolverProcess(Settings.model_construct())
    with pytest.raises(SolverCrashedError, match="-9"):
        solver.call(CALL, signalling(solver, signal.SIGKILL))
    assert solver.call(CALL, lambda: False) is None
    assert solver.call(CALL, lambda: True).customer_ids == HOMES
    solver.stop()
