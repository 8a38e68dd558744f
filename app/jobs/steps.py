"""The two transactions of a job: before solving, and after.

Each locks the feeder and checks the lease first. So a worker that was too slow, or whose run was
cancelled or whose feeder was deleted, changes nothing.
"""

from contextlib import AbstractContextManager

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.jobs.calls import Call, DesignCall, Failure, ImportCall, Outcome
from app.operations.designing.designs import begin_design, complete_design
from app.operations.designing.runs import end_design
from app.operations.inputs.networks import adopt_network, reject_network
from app.schemas.feeders import ImportedNetwork
from app.schemas.runs import RunStatus
from app.service import Service
from app.store.queue import Lease, held_job
from app.store.tables import Design, Feeder, Job, NetworkUpload
from solver_core.formats.case import NetworkSettings
from solver_core.formats.result import Result


def transaction(service: Service) -> AbstractContextManager[Session]:
    return service.database.writing()


def begin(service: Service, lease: Lease) -> Call | None:
    """What to ask of the solver, or None if nothing is left to do."""
    attempts = service.settings.job_attempts
    if lease.attempt > attempts:
        message = f"its process died or went silent on each of {attempts} attempts"
        finish(service, lease, Failure.of("attempts_used_up", message))
        return None
    with transaction(service) as session:
        if (held := _hold(session, lease)) is None:
            return None
        feeder, job = held
        if lease.upload_id is not None:
            upload = session.get_one(NetworkUpload, lease.upload_id)
            return ImportCall(upload.filename, upload.model, NetworkSettings(**upload.settings))
        design = session.get_one(Design, lease.design_id)
        if not begin_design(session, feeder, design, service.clock()):
            session.delete(job)
            return None
        network = session.scalar(
            select(NetworkUpload.imported).where(NetworkUpload.id == design.network_id)
        )
        assert network is not None
        assert design.case is not None
        return DesignCall(network, design.case)


def finish(service: Service, lease: Lease, outcome: Outcome) -> bool:
    """Record the outcome and remove the job. False if the lease was lost."""
    with transaction(service) as session:
        if (held := _hold(session, lease)) is None:
            return False
        feeder, job = held
        session.delete(job)
        if isinstance(outcome, Result):
            design = session.get_one(Design, lease.design_id)
            complete_design(session, feeder, design, outcome, service.clock)
        elif isinstance(outcome, ImportedNetwork):
            upload = session.get_one(NetworkUpload, lease.upload_id)
            adopt_network(session, feeder, upload, outcome, service.clock())
        elif lease.upload_id is not None:
            reject_network(session.get_one(NetworkUpload, lease.upload_id), outcome.errors)
        else:
            design = session.get_one(Design, lease.design_id)
            end_design(design, RunStatus.FAILED, service.clock(), outcome.as_one_notice())
    return True


def _hold(session: Session, lease: Lease) -> tuple[Feeder, Job] | None:
    feeder = session.get(Feeder, lease.feeder_id, with_for_update={"key_share": True})
    job = held_job(session, lease)
    return (feeder, job) if feeder and job else None
