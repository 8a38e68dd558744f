"""Designing an interval in which the network may be switched. For the solver process.

The sets must hold on every model. Each attempt only proposes some, and the proof on the
interval's own cases decides.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

from solver_core.errors import DesignError
from solver_core.formats.case import Case, Customer
from solver_core.formats.result import CustomerEnvelope, Notice, Result

if TYPE_CHECKING:
    from solver_core import Designer

# Of the least limits that any model gives. Range: sets that only just hold may not be proved.
_SHARES = (1.0, 0.95, 0.8, 0.5, 0.0)
_SIDES = (("export", "inject"), ("import", "absorb"))


class Model(NamedTuple):
    designer: Callable[[], AbstractContextManager["Designer"]]
    case: Case


class Proposal(NamedTuple):
    model: int  # the place of the one that it was designed on
    case: Case
    result: Result


def design_for_all(models: Sequence[Model]) -> Proposal:
    """A customer that some model lacks gets no row, and is allowed for on its fallback."""
    staying = set.intersection(*({each.id for each in model.case.customers} for model in models))
    own, reason = [_design(models, at, model.case) for at, model in enumerate(models)], None
    for proposal in _proposals(models, own):
        rows = [row for row in proposal.result.customers if row.id.lower() in staying]
        result = proposal.result.model_copy(update={"customers": rows})
        statuses = {result.status}
        for at, model in enumerate(models):
            if proposal is own[at]:  # which its design proved
                continue
            with model.designer() as designer:
                found = designer.verify(model.case, result)
            if not found.status:
                reason = found.reason
                break
            statuses.add(found.status)
        else:
            status = "stressed" if "stressed" in statuses else result.status
            update = {"status": status, "warnings": [*result.warnings, _notice(len(models))]}
            return proposal._replace(result=result.model_copy(update=update))
    raise DesignError(f"no envelopes were found that hold before and after the switching: {reason}")


def _design(models: Sequence[Model], at: int, case: Case) -> Proposal:
    with models[at].designer() as designer:
        return Proposal(at, case, designer.design(case))


def _proposals(models: Sequence[Model], own: Sequence[Proposal]) -> Iterator[Proposal]:
    """Each model's own design, which serves if the others are stronger. Then narrower ones."""
    yield from own
    rows: dict[str, list[CustomerEnvelope]] = {}
    for row in (row for each in own for row in each.result.customers):
        rows.setdefault(row.id.lower(), []).append(row)
    weakest = min(own, key=lambda each: each.result.summary.range_kw)
    for share in _SHARES:
        customers = [
            _narrowed(each, rows[each.id], share, weakest.case.policy.reserved_power_factor)
            for each in weakest.case.customers
        ]
        case = weakest.case.model_copy(update={"customers": customers})
        narrow = _design(models, weakest.model, case)
        explained = [_explained(row, rows[row.id.lower()]) for row in narrow.result.customers]
        yield narrow._replace(result=narrow.result.model_copy(update={"customers": explained}))


def _narrowed(
    customer: Customer, rows: Sequence[CustomerEnvelope], share: float, power_factor: float
) -> Customer:
    """Capable only of its least limits, with no more reactive power than the policy reserves."""
    update = {}
    for side, _ in _SIDES:
        least_kw = share * min(getattr(row, f"{side}_kw") for row in rows)
        update[f"max_{side}_kw"] = max(least_kw, getattr(customer, f"firm_{side}_kw"))
    reserved_kvar = max(update.values()) * (power_factor**-2 - 1) ** 0.5
    for _, way in _SIDES:
        update[f"max_{way}_kvar"] = min(getattr(customer, f"max_{way}_kvar"), reserved_kvar)
    return customer.model_copy(update=update)


def _explained(row: CustomerEnvelope, rows: Sequence[CustomerEnvelope]) -> CustomerEnvelope:
    """What looks like its capability is the limit of the model that gave it least."""
    update = {}
    for side, _ in _SIDES:
        if getattr(row, field := f"{side}_limited_by").kind == "capability":
            limits_kw = [getattr(each, f"{side}_kw") for each in rows]
            update[field] = getattr(rows[limits_kw.index(min(limits_kw))], field)
    return row.model_copy(update=update)


def _notice(models: int) -> Notice:
    message = f"the network may be switched in this interval, so the sets hold on {models} models"
    return Notice(code="switching", message=message)
