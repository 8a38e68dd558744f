"""Who may see what. Another party's object is answered exactly like one that doesn't exist."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache

from pydantic import TypeAdapter
from sqlalchemy import ColumnElement, and_, exists, select, true
from sqlalchemy.orm import InstrumentedAttribute as Column
from sqlalchemy.orm import Session

from app.errors import ForbiddenError, not_found
from app.schemas.envelopes import ServedLimit
from app.schemas.keys import Role
from app.store.tables import Customer, Feeder, Json, Run
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import LimitKind

OPERATOR = frozenset({Role.OPERATOR})
DSO = OPERATOR | {Role.VIEWER}
AGGREGATOR = frozenset({Role.AGGREGATOR})
DEVICE = frozenset({Role.DEVICE})

# The roles that may call each route, by the route's name. A route that is not here can't be built.
ROLES_BY_ACTION: dict[str, frozenset[Role]] = {
    "create_key": OPERATOR,
    "list_keys": DSO,
    "get_current_key": DSO,
    "change_key": OPERATOR,
    "revoke_key": OPERATOR,
    "issue_device_keys": OPERATOR,
    "sign_out": DSO,
    "create_feeder": OPERATOR,
    "list_feeders": DSO | AGGREGATOR,
    "list_editions": DSO | AGGREGATOR,
    "get_feeder": DSO,
    "change_feeder": OPERATOR,
    "delete_feeder": OPERATOR,
    "accept_warning": OPERATOR,
    "upload_network": OPERATOR,
    "change_network_settings": OPERATOR,
    "get_network_model": DSO,
    "get_network_geometry": DSO,
    "list_plans": DSO,
    "get_plan": DSO,
    "get_plan_model": DSO,
    "move_plan": OPERATOR,
    "cancel_plan": OPERATOR,
    "list_customers": DSO | AGGREGATOR,
    "change_customers": OPERATOR,
    "declare_capabilities": OPERATOR | AGGREGATOR | DEVICE,
    "list_capabilities": DSO | AGGREGATOR | DEVICE,
    "get_volt_var": DSO | AGGREGATOR | DEVICE,
    "post_forecasts": OPERATOR,
    "list_forecasts": DSO,
    "post_transformer_readings": OPERATOR,
    "list_transformer_readings": DSO,
    "list_source_estimates": DSO,
    "list_voltage_mismatches": DSO,
    "start_run": OPERATOR,
    "list_runs": DSO,
    "get_run": DSO,
    "cancel_run": OPERATOR,
    "get_run_case": DSO,
    "get_run_result": DSO,
    "get_run_model": DSO,
    "get_customer_envelope": DSO | AGGREGATOR | DEVICE,
    "list_customer_envelopes": DSO | AGGREGATOR | DEVICE,
    "get_cohort_envelope": DSO | AGGREGATOR,
    "list_cohort_envelopes": DSO | AGGREGATOR,
    "dispatch_cohort": OPERATOR | AGGREGATOR,
    "set_allocation": AGGREGATOR,
    "get_allocation": DSO | AGGREGATOR,
    "withdraw_allocation": AGGREGATOR,
    "set_allocations": AGGREGATOR,
    "list_allocations": DSO | AGGREGATOR,
    "list_envelopes": DSO | AGGREGATOR,
    "list_offers": DSO,
    "get_fitting_fallbacks": DSO,
    "get_cohort_projection": DSO,
    "set_override": OPERATOR,
    "list_overrides": DSO,
    "lift_override": OPERATOR,
    "set_fleet_override": OPERATOR,
    "list_fleet_overrides": DSO,
    "lift_fleet_override": OPERATOR,
    "get_override_progress": DSO,
    "post_measurements": OPERATOR | AGGREGATOR | DEVICE,
    "post_fleet_measurements": OPERATOR | AGGREGATOR | DEVICE,
    "get_upload": DSO | AGGREGATOR | DEVICE,
    "list_measurements": DSO | AGGREGATOR | DEVICE,
    "get_compliance": DSO | AGGREGATOR,
    "get_energy": DSO | AGGREGATOR,
    "list_csip_devices": DSO,
    "list_csip_controls": DSO,
    "list_csip_subscriptions": DSO,
    "get_csip_settings": DSO,
    "change_csip_settings": OPERATOR,
    "get_csip_client": DSO,
    "change_csip_client": OPERATOR,
    "reset_csip_client": OPERATOR,
    "get_csip_feeder_settings": DSO,
    "change_csip_feeder_settings": OPERATOR,
    "list_audit": DSO,
    "get_status": DSO,
    "get_metrics": DSO,
}

# A caller with tags may call a route with a `feeder_id` in its path, which the guard checks, and
# these, which keep to `visible_feeders` themselves. Any other is for the whole fleet, and refused.
ACTIONS_KEPT_TO_TAGS = {
    "create_key",
    "list_keys",
    "get_current_key",
    "change_key",
    "revoke_key",
    "sign_out",
    "create_feeder",
    "list_feeders",
    "list_editions",
    "get_run",
    "cancel_run",
    "get_run_case",
    "get_run_result",
    "get_run_model",
    "set_fleet_override",
    "list_fleet_overrides",
    "lift_fleet_override",
    "get_override_progress",
    "post_fleet_measurements",
    "get_upload",
    "list_csip_devices",
    "list_csip_subscriptions",
    "get_csip_settings",
    "list_audit",
    "get_status",
    "get_metrics",
}


@dataclass(frozen=True)
class Person:
    """Someone who has signed in."""

    subject: str
    name: str | None
    email: str | None
    viewed_tags: Sequence[str] | None  # of all their groups, whatever the role. None for all
    signed_in_at: datetime


@dataclass(frozen=True)
class Principal:
    """The holder of a key, or a person."""

    key_id: str
    role: Role
    aggregator: str | None = None
    feeder_id: str | None = None
    customer_id: str | None = None
    tags: Sequence[str] | None = None  # it has its role on feeders with one of these. None for all
    expires_at: datetime | None = None
    person: Person | None = None

    @property
    def sees_everything(self) -> bool:
        """Of a feeder that it may see at all: `visible_feeders` says which those are."""
        return self.role in DSO

    def has_expired(self, now: datetime) -> bool:
        return self.expires_at is not None and self.expires_at <= now

    def as_reader(self) -> "Principal":
        """A person may be a viewer of more feeders than they are an operator of."""
        return replace(self, tags=self.person.viewed_tags) if self.person else self

    def to_json(self) -> Json:
        stored: Json = _STORED_PRINCIPAL.dump_python(self, mode="json")
        return stored

    @staticmethod
    def from_json(stored: Json) -> "Principal":
        return _STORED_PRINCIPAL.validate_python(stored)


_STORED_PRINCIPAL = TypeAdapter(Principal)

# For what is done on the machine itself, with no key.
LOCAL_OPERATOR = Principal(key_id="local", role=Role.OPERATOR)


def visible_feeders(principal: Principal) -> ColumnElement[bool]:
    """A filter on `Feeder`. Aggregators and devices know only those where they have a customer."""
    if not principal.sees_everything:
        theirs = select(Customer.feeder_id).where(visible_customers(principal, None))
        return Feeder.id.in_(theirs.correlate(None))
    return true() if principal.tags is None else Feeder.has_any_tag(principal.tags)


def within_tags(
    principal: Principal, feeder_id: Column[str] | Column[str | None]
) -> ColumnElement[bool]:
    """A filter on any table with a feeder's id. For a principal without tags it costs nothing."""
    if principal.tags is None:
        return true()
    return feeder_id.in_(
        select(Feeder.id).where(Feeder.has_any_tag(principal.tags)).correlate(None)
    )


def foreign_tags(principal: Principal, tags: Iterable[str]) -> list[str]:
    """Those that the principal may not give, take away or act on."""
    if principal.tags is None:
        return []
    own = {tag.casefold() for tag in principal.tags}
    return [tag for tag in tags if tag.casefold() not in own]


def beyond_tags(principal: Principal, where: str, what: str) -> ForbiddenError:
    own = " or ".join(map(repr, principal.tags or ()))
    return ForbiddenError(InputProblem(where, f"{what}: you are held to feeders tagged {own}"))


def check_tagging(principal: Principal, before: Sequence[str], after: Sequence[str]) -> None:
    """Another's tag gives its holders the feeder, and puts it under their overrides."""
    kept = {tag.casefold() for tag in before} & {tag.casefold() for tag in after}
    changed = [tag for tag in (*before, *after) if tag.casefold() not in kept]
    if foreign := foreign_tags(principal, changed):
        raise beyond_tags(principal, "tags", f"can't gain or lose {foreign[0]!r}")
    if principal.tags is not None and len(foreign_tags(principal, after)) == len(after):
        raise beyond_tags(principal, "tags", "must include one of yours")


def visible_customers(principal: Principal, feeder_id: str | None) -> ColumnElement[bool]:
    """A filter on `Customer`: the principal's present customers, on one feeder or on all."""
    conditions: list[ColumnElement[bool]] = [Customer.position.is_not(None)]
    if feeder_id is not None:
        conditions.append(Customer.feeder_id == feeder_id)
    if principal.feeder_id is not None:
        conditions.append(Customer.feeder_id == principal.feeder_id)
    if principal.role is Role.AGGREGATOR:
        conditions.append(Customer.aggregator == principal.aggregator)
    if principal.role is Role.DEVICE:
        conditions.append(Customer.id == principal.customer_id)
    if principal.tags is not None:
        conditions.append(within_tags(principal, Customer.feeder_id))
    return and_(*conditions)


def may_see_customer(
    principal: Principal, feeder_id: str, customer_id: str, aggregator: str | None
) -> bool:
    """The rule of `visible_customers`, for a present customer that has been read already.

    Tags are left to the guard, so that a device's poll pays nothing for them.
    """
    return (
        principal.feeder_id in (None, feeder_id)
        and (principal.role is not Role.AGGREGATOR or principal.aggregator == aggregator)
        and (principal.role is not Role.DEVICE or principal.customer_id == customer_id)
    )


def visible_limit(principal: Principal, limit: ServedLimit | None) -> ServedLimit | None:
    """What holds a limit down, less what tells of the network."""
    if principal.sees_everything or limit is None or limit.element is None:
        return limit
    return _kind_alone(limit.kind)


@cache  # making a model on every poll would slow it
def _kind_alone(kind: LimitKind) -> ServedLimit:
    return ServedLimit(kind=kind, element=None)


def visible_cohort(principal: Principal, cohort: str | None) -> str | None:
    """An aggregator is never told of another's."""
    is_hidden = principal.role is Role.AGGREGATOR and cohort != principal.aggregator
    return None if is_hidden else cohort


def find_feeder(
    session: Session, principal: Principal, feeder_id: str, *, lock: bool = False
) -> Feeder:
    query = select(Feeder).where(Feeder.id == feeder_id)
    if not principal.sees_everything:  # `visible_feeders`, without a look at the other feeders
        query = query.where(exists().where(visible_customers(principal, feeder_id)))
    elif principal.tags is not None:
        query = query.where(visible_feeders(principal))
    feeder = session.scalar(query.with_for_update(key_share=True) if lock else query)
    if feeder is not None:
        return feeder
    if (reader := principal.as_reader()).tags != principal.tags:
        find_feeder(session, reader, feeder_id)
        raise beyond_tags(principal, "", f"you may view {feeder_id!r}, but not change it")
    raise not_found("feeder", feeder_id)


def name_of(session: Session, principal: Principal, customer: Customer) -> str:
    """For telling an operator whom a clash is with, anywhere in the fleet."""
    its_feeder = select(Feeder.id).filter_by(id=customer.feeder_id)
    if principal.tags is None or session.scalar(its_feeder.where(visible_feeders(principal))):
        return f"{customer.id!r} on feeder {customer.feeder_id!r}"
    return "on a feeder outside your tags"


def feeder_refusals(
    session: Session, asked: Sequence[tuple[Principal, str]]
) -> list[InputError | None]:
    """What `find_feeder` would raise for each, for the guard, whose ids are as they were sent."""

    def refusal(principal: Principal, feeder_id: str) -> InputError | None:
        if "\0" in feeder_id:  # Postgres would fail the whole batch
            return not_found("feeder", feeder_id)
        try:
            find_feeder(session, principal, feeder_id)
        except InputError as error:
            return error
        return None

    return [refusal(*each) for each in asked]


def find_feeder_to_override(session: Session, feeder_id: str) -> Feeder:
    """An override is no input of a design, so it needs no more than that the feeder isn't deleted.

    This lock doesn't wait for the one that `find_feeder` takes. Tags are left to the guard.
    """
    feeder = session.get(Feeder, feeder_id, with_for_update={"read": True, "key_share": True})
    if feeder is None:
        raise not_found("feeder", feeder_id)
    return feeder


def find_customer(
    session: Session, principal: Principal, feeder_id: str, customer_id: str
) -> tuple[Feeder, Customer]:
    found = session.execute(
        select(Feeder, Customer)
        .join(Customer)
        .where(visible_customers(principal, feeder_id), Customer.id == customer_id)
    ).first()
    if found is None:
        find_feeder(session, principal, feeder_id)
        raise not_found("customer", customer_id)
    return found[0], found[1]


def find_run(session: Session, principal: Principal, run_id: str) -> Run:
    visible = within_tags(principal.as_reader(), Run.feeder_id)
    run = session.scalar(select(Run).where(Run.id == run_id, visible))
    if run is None:
        raise not_found("run", run_id)
    return run


def find_cohort_feeder(
    session: Session, principal: Principal, feeder_id: str, aggregator: str, *, lock: bool = False
) -> Feeder:
    feeder = find_feeder(session, principal, feeder_id, lock=lock)
    if not principal.sees_everything and principal.aggregator != aggregator:
        raise not_found("cohort", aggregator)
    return feeder
