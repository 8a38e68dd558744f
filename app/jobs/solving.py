"""The solver process: `python -m app.jobs.solving`. It has no database, and keeps no truth.

It answers one call after another on the socket that it inherits, and ends when that closes.
"""

import math
import resource
import signal
import sys
import tempfile
import traceback
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from pydantic import ValidationError

import solver_core
from app.errors import message_of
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
    time_limit_s,
)
from app.jobs.importing import import_model
from app.jobs.learning import refresh, samples_for, with_expected_use
from app.jobs.switching import Model, design_for_all
from app.operations.forecasting.messages import RefreshCall
from solver_core.errors import DesignError, InputError, InputProblem
from solver_core.formats.case import Case
from solver_core.formats.result import Notice, Result
from solver_core.network.storage import load_network

_DESIGNERS_KEPT = 4
_GRACE_S = 10

# By the network's stored form. A designer holds its factorisation and warm starts.
_designers: OrderedDict[bytes, "solver_core.Designer"] = OrderedDict()


def _design(call: DesignCall) -> Result | Designed:
    case = _read_case(call.case_json)
    with _designer(call.network) as designer:
        if call.samples is None and not case.rests_on_one_sky:
            return designer.design(case)
        case_json, plain = call.case_json, None
        if call.samples:
            case = _with_scenarios(designer, with_expected_use(case, call.samples), call.samples)
            case_json = case.model_dump_json(exclude_unset=True, exclude_none=True)
        if case.rests_on_one_sky:
            policy = case.policy.model_copy(update={"solar_spread": 1.0})
            plain = designer.design(case.model_copy(update={"policy": policy}))
        return Designed(case_json, designer.design(case), plain)


def _design_switching(call: SwitchingCall) -> Designed:
    models = []
    for each in call.models.values():
        case = _read_case(each.case_json)
        if each.samples:
            with _designer(each.network) as designer:
                case = with_expected_use(case, each.samples)
                case = _with_scenarios(designer, case, each.samples)
        models.append(Model(partial(_designer, each.network), case))
    at, case, result = design_for_all(models)
    case_json = case.model_dump_json(exclude_unset=True, exclude_none=True)
    return Designed(case_json, result, None, [*call.models][at])


def _with_scenarios(designer: "solver_core.Designer", case: Case, samples: Samples | None) -> Case:
    if samples is None:
        return case
    return designer.allow_for(case, samples_for(case, samples), samples.risk)


def _check(call: CheckCall) -> Checked:
    cases, result = map(_read_case, call.cases_json), Result.model_validate_json(call.result_json)
    if call.is_served and result.summary.ac and not result.summary.ac.proved:
        # An upgrade must not put every feeder on its fallbacks for want of a proof.
        from solver_core.studies.unproved import verify_by_audit

        network = load_network(call.network)
        found = [verify_by_audit(network, case, result) for case in cases]
    else:
        with _designer(call.network) as designer:
            found = [
                designer.verify(_with_scenarios(designer, case, call.samples), result)
                for case in cases
            ]
    worst = max(found, key=lambda each: (not each.holds, each.status == "stressed"))
    return Checked(call.conditions_json, worst)


def _read_case(case_json: str) -> Case:
    try:
        return Case.model_validate_json(case_json)
    except ValidationError as error:
        faults = [InputProblem(".".join(map(str, e["loc"])), message_of(e)) for e in error.errors()]
        raise InputError(*faults) from None


@contextmanager
def _designer(network: bytes) -> Iterator["solver_core.Designer"]:
    # Taken out while in use, so that one left in a bad state by an error is not used again.
    designer = _designers.pop(network, None) or solver_core.Designer(load_network(network))
    yield designer
    _designers[network] = designer
    if len(_designers) > _DESIGNERS_KEPT:
        _designers.popitem(last=False)


def _answer(call: Call) -> Outcome:
    try:
        if isinstance(call, ImportCall):
            return import_model(call)
        if isinstance(call, RefreshCall):
            return refresh(call)
        if isinstance(call, SwitchingCall):
            return _design_switching(call)
        return _design(call) if isinstance(call, DesignCall) else _check(call)
    except InputError as error:
        return Failure([Notice(code="bad_input", message=str(fault)) for fault in error.faults])
    except DesignError as error:
        return Failure.of("design_failed", str(error))
    except MemoryError:
        return Failure.of("out_of_memory", "it needed more memory than LEEWAY_JOB_MEMORY_MB")
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        return Failure.of("internal_error", message, traceback.format_exc())


def _serve(connection: Connection, scratch: Path, timeout_s: float, memory_mb: int) -> None:
    tempfile.tempdir = str(scratch)  # the worker removes it, even if this process is killed
    if sys.platform == "linux":
        _, hard = resource.getrlimit(resource.RLIMIT_AS)
        if hard == resource.RLIM_INFINITY or memory_mb << 20 < hard:
            resource.setrlimit(resource.RLIMIT_AS, (memory_mb << 20, hard))
    while True:
        try:
            call = connection.recv()
            # The worker enforces the time limit. This ends a hang that outlives the worker.
            signal.alarm(math.ceil(time_limit_s(call, timeout_s)) + _GRACE_S)
            connection.send(_answer(call))
            signal.alarm(0)
        except (EOFError, ConnectionError):
            return


if __name__ == "__main__":
    descriptor, folder, timeout, memory = sys.argv[1:]
    _serve(Connection(int(descriptor)), Path(folder), float(timeout), int(memory))
