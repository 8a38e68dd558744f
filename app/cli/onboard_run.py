"""Taking a folder's feeders through their steps: settings and model, import, and register."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from queue import LifoQueue

from sqlalchemy.orm import Session

from app.cli.onboard_changes import CREATED, latest_upload, set_feeder, set_register
from app.cli.onboard_folder import FleetFolder, naming_file
from app.cli.onboard_models import Model, load_model
from app.errors import ConflictError, NotReadyError
from app.jobs.calls import Failure, ImportCall
from app.jobs.embedded import default_concurrency
from app.jobs.solver_process import SolverCrashedError, SolverProcess
from app.jobs.worker import Worker
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.operations.health.processes import live_processes
from app.operations.inputs.imports import adopt_network, reject_network
from app.operations.inputs.networks import network_in_use, report_of
from app.operations.inputs.safety_warnings import unaccepted
from app.schemas.feeders import ImportedNetwork, UploadReport
from app.service import Service
from app.store.tables import Feeder
from app.tables.feeders import FeederRow
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import bears_on_safety
from solver_core.notices import some_of

_POLL_S = 0.1
_MOST_AT_ONCE = 16  # each may hold one of the process's connections


@dataclass
class FeederOutcome:
    """One row of the report. A feeder that failed keeps the `changes` that were made before."""

    feeder: str
    is_finished: bool = False
    changes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error_type: type[Exception] | None = None

    @property
    def state(self) -> str:
        if self.problems:
            return "failed"
        if not self.is_finished:
            return "unfinished"
        if CREATED in self.changes:
            return "created"
        return "updated" if self.changes else "unchanged"


class _StoppedError(Exception):
    """The run is ending. The next one takes this feeder up again."""


def usual_concurrency(service: Service) -> int:
    """Imports go ahead of designs, so they are given only half of the workers' places."""
    places = _worker_places(service)
    return min(max(places // 2, 1) if places else default_concurrency(), _MOST_AT_ONCE)


class Onboarding:
    """`outcomes` has one for each row, also after a run that was cut short."""

    def __init__(
        self, service: Service, folder: FleetFolder, *, dry_run: bool, retry_failed: bool
    ) -> None:
        self._service, self._folder = service, folder
        self._dry_run, self._retry_failed = dry_run, retry_failed
        self._stopping = threading.Event()
        self._solvers: LifoQueue[SolverProcess] = LifoQueue()
        self.outcomes = [FeederOutcome(row.id) for row in folder.feeders]

    def run(self, concurrency: int, on_progress: Callable[[], None]) -> None:
        feeders = list(zip(self._folder.feeders, self.outcomes, strict=True))
        with ExitStack() as stack:
            worker = stack.enter_context(closing(Worker(self._service, concurrency)))
            for _ in range(concurrency):
                self._solvers.put(solver := SolverProcess(self._service.settings))
                stack.callback(solver.stop)
            pool = ThreadPoolExecutor(concurrency)
            stack.callback(pool.shutdown, cancel_futures=True)
            stack.callback(worker.stopping.set)
            stack.callback(self._stopping.set)
            for done in as_completed([pool.submit(self._try, worker, *each) for each in feeders]):
                done.result()
                on_progress()
            # A meter that moves can't join its new feeder until the old one has let it go.
            while not self._dry_run and (refused := _in_conflict(feeders)):
                for each in refused:
                    pool.submit(self._try, worker, *each).result()
                if len(_in_conflict(feeders)) == len(refused):
                    break

    def _try(self, worker: Worker, row: FeederRow, outcome: FeederOutcome) -> None:
        outcome.problems, outcome.error_type = [], None
        try:
            if row.problems:
                raise InputError(*row.problems)
            model = load_model(self._folder.root, row.model) if row.model else None
            if self._dry_run:
                self._rehearse(row, model, outcome)
            else:
                self._onboard(worker, row, model, outcome)
        except (InputError, NotReadyError, SolverCrashedError) as error:
            outcome.problems, outcome.error_type = str(error).splitlines(), type(error)
        except _StoppedError:
            return
        outcome.is_finished = True

    def _onboard(
        self, worker: Worker, row: FeederRow, model: Model | None, outcome: FeederOutcome
    ) -> None:
        with self._service.database.writing() as session:
            changes = self._set_feeder(session, row, model)
        outcome.changes += changes
        if changes:
            self._service.wake_workers()
        while self._is_importing(row.id):
            if not _worker_places(self._service):
                worker.drain(imports_of=row.id)
                if not self._is_importing(row.id):
                    break
            if self._stopping.wait(_POLL_S):
                raise _StoppedError
        with self._service.database.writing() as session:
            changes = self._after_import(session, row, outcome)
        outcome.changes += changes

    def _rehearse(self, row: FeederRow, model: Model | None, outcome: FeederOutcome) -> None:
        """The same steps, rolled back. The model is read between two, with nothing locked."""
        call = None
        with self._rolling_back() as session:
            outcome.changes += self._set_feeder(session, row, model)
            if (upload := latest_upload(session, row.id)) and upload.status == "importing":
                call = ImportCall(upload.filename, upload.model, NetworkSettings(**upload.settings))
        read = self._read(call) if call else None
        with self._rolling_back() as session:
            self._set_feeder(session, row, model)
            if read and (upload := latest_upload(session, row.id)) and upload.status == "importing":
                feeder, now = session.get_one(Feeder, row.id), self._service.clock()
                if isinstance(read, Failure):
                    reject_network(session, feeder, upload, read.errors, now)
                else:
                    adopt_network(session, feeder, upload, read, now)
            outcome.changes += self._after_import(session, row, outcome)

    def _set_feeder(self, session: Session, row: FeederRow, model: Model | None) -> list[str]:
        assert row.wanted is not None
        assert row.network is not None
        settings, clock = row.network.model_dump(exclude_unset=True), self._service.clock
        return set_feeder(
            session, row.wanted, model, settings, clock, retry_failed=self._retry_failed
        )

    def _after_import(self, session: Session, row: FeederRow, outcome: FeederOutcome) -> list[str]:
        feeder = find_feeder(session, LOCAL_OPERATOR, row.id, lock=True)
        latest = latest_upload(session, row.id)
        names_network = row.model or (row.network and row.network.model_fields_set)
        if names_network and latest and latest.status == "failed":
            errors = UploadReport.model_validate(latest.report).errors
            raise InputError(*(InputProblem(row.model or "model", each.message) for each in errors))
        mismatches = []
        if feeder.network_id is not None:
            report = report_of(network_in_use(session, feeder))
            assert report is not None
            standing = report.warnings
            mismatches = [each.message for each in standing if each.code == "settings_mismatch"]
            on_safety = [each for each in standing if bears_on_safety(each.code)]
            outcome.warnings = [f"{n.code}: {n.message}" for n in unaccepted(feeder, on_safety)]
            if "model" in outcome.changes and report.customers_removed:
                gone = some_of(report.customers_removed)
                outcome.warnings.append(f"customers_removed: The new model lacks {gone}.")
        if names_network and mismatches:
            raise InputError(*(InputProblem("network settings", each) for each in mismatches))
        if (register := self._folder.register) is None or not register.has(row.id):
            return []
        with naming_file(self._folder.register_name):
            return set_register(session, feeder, register, self._service.clock())

    def _is_importing(self, feeder_id: str) -> bool:
        with self._service.database.reading() as session:
            upload = latest_upload(session, feeder_id)
            return upload is not None and upload.status == "importing"

    def _read(self, call: ImportCall) -> ImportedNetwork | Failure:
        solver = self._solvers.get()
        try:
            outcome = solver.call(call, lambda: not self._stopping.is_set())
        finally:
            self._solvers.put(solver)
        if outcome is None:
            raise _StoppedError
        assert isinstance(outcome, ImportedNetwork | Failure)
        return outcome

    @contextmanager
    def _rolling_back(self) -> Iterator[Session]:
        with self._service.database.writing() as session:
            yield session
            session.rollback()


def _in_conflict(
    feeders: list[tuple[FeederRow, FeederOutcome]],
) -> list[tuple[FeederRow, FeederOutcome]]:
    return [(row, outcome) for row, outcome in feeders if outcome.error_type is ConflictError]


def _worker_places(service: Service) -> int:
    with service.database.reading() as session:
        return sum(each.concurrency for each in live_processes(session, "worker", service.clock()))
