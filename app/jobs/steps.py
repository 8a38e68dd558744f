"""The two transactions of a job: before solving, and after.

A job imports a model, solves a design, checks a design that has its result already, or refreshes
what is learnt from a feeder's readings.
Each step locks the feeder and checks the lease first. So a worker that was too slow, or whose run
was cancelled or whose feeder was deleted, changes nothing.
"""

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.jobs.calls import (
    Call,
    CheckCall,
    Checked,
    DesignCall,
    Designed,
    Failure,
    ImportCall,
    Outcome,
    Samples,
    SwitchingCall,
)
from app.operations.designing.allowances import Allowance, stored_history
from app.operations.designing.checks import begin_check, complete_check, fail_check
from app.operations.designing.designs import begin_design, complete_design, fail_design
from app.operations.forecasting.due import begin_refresh
from app.operations.forecasting.messages import Refreshed
from app.operations.forecasting.recording import complete_refresh, fail_refresh
from app.operations.inputs.conditions import Conditions
from app.operations.inputs.imports import adopt_network, reject_network
from app.schemas.feeders import ImportedNetwork
from app.service import Service
from app.store.queue import Lease, held_job
from app.store.tables import Design, Feeder, Job, Json, NetworkUpload
from solver_core.formats.case import NetworkSettings
from solver_core.formats.result import Result


def begin(service: Service, lease: Lease) -> Call | None:
    """What to ask of the solver, or None if nothing is left to do."""
    attempts = service.settings.job_attempts
    if lease.attempt > attempts:
        message = f"its process died or went silent on each of {attempts} attempts"
        finish(service, lease, Failure.of("attempts_used_up", message))
        return None
    if lease.is_refresh:
        return _begin_refresh(service, lease)
    with service.database.writing() as session:
        if (held := _hold(session, lease)) is None:
            return None
        feeder, job = held
        if lease.upload_id is not None:
            upload = session.get_one(NetworkUpload, lease.upload_id)
            return ImportCall(upload.filename, upload.model, NetworkSettings(**upload.settings))
        design = session.get_one(Design, lease.design_id)
        if design.result_status is None:
            if begin_design(session, feeder, design, service.clock()):
                assert design.case is not None
                allowance = Allowance(**design.allowance) if design.allowance else None
                samples = _samples(session, feeder, allowance)
                if design.switching_cases:
                    return _switching_call(session, design.switching_cases, samples)
                return DesignCall(_stored_network(session, design.network_id), design.case, samples)
        elif check := begin_check(session, feeder, design, service.clock()):
            network, conditions = _stored_network(session, check.network_id), check.conditions
            return CheckCall(
                network,
                check.cases_json,
                check.result_json,
                conditions.model_dump_json(),
                check.is_served,
                _samples(session, feeder, check.allowance),
            )
        session.delete(job)
        return None


def finish(service: Service, lease: Lease, outcome: Outcome) -> bool:
    """Record the outcome and remove the job. False if the lease was lost."""
    with service.database.writing() as session:
        if (held := _hold(session, lease)) is None:
            return False
        feeder, job = held
        session.delete(job)
        if isinstance(outcome, Result | Designed):
            design = session.get_one(Design, lease.design_id)
            plain = None
            if isinstance(outcome, Designed):
                design.network_id = outcome.network_id or design.network_id
                design.case, plain, outcome = outcome.case_json, outcome.plain, outcome.result
            complete_design(session, feeder, design, outcome, plain, service.clock)
        elif isinstance(outcome, Checked):
            design = session.get_one(Design, lease.design_id)
            conditions = Conditions.model_validate_json(outcome.conditions_json)
            complete_check(session, feeder, design, conditions, outcome.found, service.clock)
        elif isinstance(outcome, ImportedNetwork):
            upload = session.get_one(NetworkUpload, lease.upload_id)
            adopt_network(session, feeder, upload, outcome, service.clock())
        elif isinstance(outcome, Refreshed):
            complete_refresh(session, feeder, outcome, service.clock())
        elif lease.is_refresh:
            fail_refresh(session, feeder, outcome.as_one_notice(), service.clock())
        elif lease.upload_id is not None:
            upload = session.get_one(NetworkUpload, lease.upload_id)
            reject_network(session, feeder, upload, outcome.errors, service.clock())
        else:
            design = session.get_one(Design, lease.design_id)
            fail = fail_design if design.result_status is None else fail_check
            fail(session, feeder, design, outcome.as_one_notice(), service.clock())
    return True


def _begin_refresh(service: Service, lease: Lease) -> Call | None:
    # Loaded only here, to keep numpy out of the API's start-up.
    from app.operations.forecasting.gathering import gather

    with service.database.writing() as session:
        if (held := _hold(session, lease)) is None:
            return None
        begin_refresh(session, held[0], service.clock())
    with service.database.reading() as session:
        return gather(session, lease.feeder_id, service.clock())


def _switching_call(session: Session, cases: list[Json], samples: Samples | None) -> SwitchingCall:
    by_id = {each["network_id"]: each["case"] for each in cases}
    return SwitchingCall(
        {n: DesignCall(_stored_network(session, n), case, samples) for n, case in by_id.items()}
    )


def _samples(session: Session, feeder: Feeder, allowance: Allowance | None) -> Samples | None:
    if allowance is None:
        return None
    history = stored_history(session, feeder)
    return Samples(history, allowance.start, allowance.customer_ids, allowance.risk)


def _stored_network(session: Session, upload_id: int | None) -> bytes:
    network = session.scalar(select(NetworkUpload.imported).where(NetworkUpload.id == upload_id))
    assert network is not None
    return network


def _hold(session: Session, lease: Lease) -> tuple[Feeder, Job] | None:
    feeder = session.get(Feeder, lease.feeder_id, with_for_update={"key_share": True})
    job = held_job(session, lease)
    return (feeder, job) if feeder and job else None
