"""The two transactions of a job, or of a batch of one run's designs: before solving, and after.

A job imports a model, solves a design, checks a design that has its result already, or refreshes
what is learnt from a feeder's readings.
Each step locks the feeder and checks the lease first. So a worker that was too slow, or whose run
was cancelled or whose feeder was deleted, changes nothing.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial

from sqlalchemy import select
from sqlalchemy.orm import Session, undefer
from sqlalchemy.orm.interfaces import ORMOption

from app.intervals import Clock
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
from app.operations.designing.checks import Check, begin_check, complete_check, fail_check
from app.operations.designing.designs import Solved, begin_designs, complete_designs, fail_design
from app.operations.forecasting.due import begin_refresh
from app.operations.forecasting.messages import Refreshed
from app.operations.forecasting.recording import complete_refresh, fail_refresh
from app.operations.inputs.conditions import Conditions
from app.operations.inputs.imports import adopt_network, reject_network
from app.schemas.feeders import ImportedNetwork
from app.schemas.runs import RunStatus
from app.service import Service
from app.store import queue
from app.store.queue import Lease
from app.store.tables import Design, Feeder, Job, NetworkUpload
from solver_core.formats.case import NetworkSettings
from solver_core.formats.result import Result


def begin(service: Service, lease: Lease) -> Call | None:
    """What to ask of the solver for one job, or None if nothing is left to do."""
    return begin_batch(service, lease, 1).get(lease)


def finish(service: Service, lease: Lease, outcome: Outcome) -> bool:
    """Record one job's outcome. False if its lease was lost."""
    return lease in finish_batch(service, {lease: outcome})


def begin_batch(service: Service, lease: Lease, most: int) -> dict[Lease, Call]:
    """What to ask of the solver, in order. Jobs with nothing left to do are removed.

    A design that is not pressing takes the next of its run along, up to `most` in all.
    """
    attempts = service.settings.job_attempts
    if lease.attempt > attempts:
        message = f"its process died or went silent on each of {attempts} attempts"
        finish(service, lease, Failure.of("attempts_used_up", message))
        return {}
    if lease.is_refresh:
        refresh = _begin_refresh(service, lease)
        return {lease: refresh} if refresh else {}
    with service.database.writing() as session:
        if (held := _hold(session, [lease])) is None:
            return {}
        (feeder, jobs), leases, now = held, [lease], service.clock()
        if lease.upload_id is not None:
            upload = session.get_one(NetworkUpload, lease.upload_id)
            settings = NetworkSettings(**upload.settings)
            return {lease: ImportCall(upload.filename, upload.model, settings)}
        if most > 1 and lease.run_id and lease.attempt == 1 and not lease.is_pressing:
            leases += queue.lease_next_in_run(session, jobs[lease], most - 1, now)
        designs = _designs(session, leases, undefer(Design.case))
        calls, made = _Calls(session, feeder), dict[Lease, Call]()
        if designs[lease].result_status is None:
            begun = begin_designs(session, feeder, [*designs.values()], now)
            made |= {each: calls.for_design(d) for each, d in designs.items() if d in begun}
        elif check := begin_check(session, feeder, designs[lease], now):
            made[lease] = calls.for_check(check)
        queue.remove(session, [each for each in leases if each not in made])
        return made


def finish_batch(
    service: Service, outcomes: Mapping[Lease, Outcome], unstarted: Collection[Lease] = ()
) -> list[Lease]:
    """Record the outcomes whose leases stand, and return those. The `unstarted` are handed back."""
    with service.database.writing() as session:
        if (held := _hold(session, [*outcomes, *unstarted])) is None:
            return []
        feeder, jobs = held
        if returned := [lease for lease in unstarted if lease in jobs]:
            queue.hand_back(session, returned)
            for design in _designs(session, returned).values():
                design.status = RunStatus.QUEUED
        recorded = [lease for lease in outcomes if lease in jobs]
        queue.remove(session, recorded)
        solved = {}
        for lease, design in _designs(session, recorded).items():
            outcome = outcomes[lease]
            if isinstance(outcome, Result):
                solved[design] = Solved(outcome, None)
            elif isinstance(outcome, Designed):
                solved[design] = Solved(outcome.result, outcome.plain)
                design.case = outcome.case_json
                design.network_id = outcome.network_id or design.network_id
        for lease in recorded:
            if not isinstance(outcome := outcomes[lease], Result | Designed):
                _record_other(session, feeder, lease, outcome, service.clock)
        if solved:  # last, as the commit must follow at once
            complete_designs(session, feeder, solved, service.clock)
    return recorded


def _record_other(
    session: Session,
    feeder: Feeder,
    lease: Lease,
    outcome: Checked | ImportedNetwork | Refreshed | Failure,
    clock: Clock,
) -> None:
    if isinstance(outcome, Checked):
        design = session.get_one(Design, lease.design_id)
        conditions = Conditions.model_validate_json(outcome.conditions_json)
        complete_check(session, feeder, design, conditions, outcome.found, clock)
    elif isinstance(outcome, ImportedNetwork):
        upload = session.get_one(NetworkUpload, lease.upload_id)
        adopt_network(session, feeder, upload, outcome, clock())
    elif isinstance(outcome, Refreshed):
        complete_refresh(session, feeder, outcome, clock())
    elif lease.is_refresh:
        fail_refresh(session, feeder, outcome.as_one_notice(), clock())
    elif lease.upload_id is not None:
        upload = session.get_one(NetworkUpload, lease.upload_id)
        reject_network(session, feeder, upload, outcome.errors, clock())
    else:
        design = session.get_one(Design, lease.design_id)
        fail = fail_design if design.result_status is None else fail_check
        fail(session, feeder, design, outcome.as_one_notice(), clock())


def _begin_refresh(service: Service, lease: Lease) -> Call | None:
    # Loaded only here, to keep numpy out of the API's start-up.
    from app.operations.forecasting.gathering import gather

    with service.database.writing() as session:
        if (held := _hold(session, [lease])) is None:
            return None
        begin_refresh(session, held[0], service.clock())
    with service.database.reading() as session:
        return gather(session, lease.feeder_id, service.clock())


class _Calls:
    """Makes calls for the solver, and reads what they share only once."""

    def __init__(self, session: Session, feeder: Feeder) -> None:
        self._network = cache(partial(_stored_network, session))
        self._history = cache(partial(stored_history, session, feeder))

    def for_design(self, design: Design) -> DesignCall | SwitchingCall:
        assert design.case is not None
        samples = self._samples(Allowance(**design.allowance) if design.allowance else None)
        if not design.switching_cases:
            return DesignCall(self._network(design.network_id), design.case, samples)
        cases = {each["network_id"]: each["case"] for each in design.switching_cases}
        return SwitchingCall(
            {n: DesignCall(self._network(n), case, samples) for n, case in cases.items()}
        )

    def for_check(self, check: Check) -> CheckCall:
        return CheckCall(
            self._network(check.network_id),
            check.cases_json,
            check.result_json,
            check.conditions.model_dump_json(),
            check.is_served,
            self._samples(check.allowance),
        )

    def _samples(self, allowance: Allowance | None) -> Samples | None:
        if allowance is None:
            return None
        return Samples(self._history(), allowance.start, allowance.customer_ids, allowance.risk)


def _stored_network(session: Session, upload_id: int | None) -> bytes:
    network = session.scalar(select(NetworkUpload.imported).where(NetworkUpload.id == upload_id))
    assert network is not None
    return network


def _designs(session: Session, leases: Sequence[Lease], *options: ORMOption) -> dict[Lease, Design]:
    """Of those that have one, in the order of their starts."""
    by_id = {lease.design_id: lease for lease in leases if lease.design_id is not None}
    if not by_id:
        return {}
    query = select(Design).where(Design.id.in_(by_id)).order_by(Design.start).options(*options)
    return {by_id[design.id]: design for design in session.scalars(query)}


def _hold(session: Session, leases: Sequence[Lease]) -> tuple[Feeder, dict[Lease, Job]] | None:
    """The jobs whose leases stand, with their feeder. None if there are none."""
    feeder = session.get(Feeder, leases[0].feeder_id, with_for_update={"key_share": True})
    if feeder is None or not (jobs := queue.held_jobs(session, leases)):
        return None
    for job in jobs.values():
        queue.add_followers(session, feeder, job)
    return feeder, jobs
