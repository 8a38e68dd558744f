"""A worker's steps, one at a time, so that a test can act between them or make one fail."""

from datetime import timedelta

from app.jobs import steps
from app.jobs.calls import Failure, ImportCall
from app.store import queue

LEASE = timedelta(minutes=10)


class StepwiseWorker:
    """`imports` keeps what each model was read as, since reading one takes seconds."""

    def __init__(self, service, solver, imports):
        self._service, self._solver, self._imports = service, solver, imports

    def take(self):
        """The next job that needs the solver, as a lease and a call. None if there is none."""
        service = self._service
        while True:
            with service.database.writing() as session:
                lease = queue.claim(session, service.clock(), LEASE)
            if lease is None:
                return None
            if call := steps.begin(service, lease):
                return lease, call

    def finish(self, taken):
        lease, call = taken
        if isinstance(call, ImportCall):
            key = call.model, call.settings.master, str(call.settings.merge_loads)
            if key not in self._imports:
                self._imports[key] = self._solver.call(call, lambda: True)
            outcome = self._imports[key]
        else:
            outcome = self._solver.call(call, lambda: True)
        assert not (isinstance(outcome, Failure) and outcome.traceback), outcome.traceback
        return steps.finish(self._service, lease, outcome)

    def fail(self, taken, code="timed_out"):
        return steps.finish(self._service, taken[0], Failure.of(code, "it was made to fail"))

    def step(self):
        taken = self.take()
        return bool(taken and self.finish(taken))

    def drain(self):
        while taken := self.take():
            self.finish(taken)
