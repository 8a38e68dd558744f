"""Laying changes over a policy, and which policies may be published."""

from pydantic import ValidationError

from app.errors import message_of
from app.store.tables import Json
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import Policy


def changed_fields(changes: Policy | None) -> Json:
    return changes.model_dump(exclude_unset=True) if changes else {}


def merge_policy(base: Json, changes: Json) -> Policy:
    try:
        return Policy.model_validate(base | changes)
    except ValidationError as error:
        raise InputError(*(InputProblem("policy", message_of(e)) for e in error.errors())) from None


def require_publishable(policy: Policy) -> None:
    """Devices may rely only on sets that are AC-checked and that hold idle."""
    advice = "can't be published: try it in a run with `publish: false`"
    faults = []
    if not policy.ac_secure:
        faults.append(InputProblem("policy.ac_secure", f"a design with no AC check {advice}"))
    if policy.reactive_setpoints != "zero":
        faults.append(InputProblem("policy.reactive_setpoints", f"optimised setpoints {advice}"))
    if faults:
        raise InputError(*faults)
