"""Who may see what. Another party's object is answered exactly like one that doesn't exist."""

from dataclasses import dataclass
from functools import cache

from sqlalchemy import ColumnElement, and_, exists, select
from sqlalchemy.orm import Session

from app.errors import not_found
from app.schemas.envelopes import ServedLimit
from app.schemas.keys import Role
from app.store.tables import Customer, Feeder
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
    "revoke_key": OPERATOR,
    "create_feeder": OPERATOR,
    "list_feeders": DSO,
    "get_feeder": DSO,
    "change_feeder": OPERATOR,
    "delete_feeder": OPERATOR,
    "accept_warning": OPERATOR,
    "upload_network": OPERATOR,
    "change_network_settings": OPERATOR,
    "get_network_model": DSO,
    "get_network_geometry": DSO,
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
    "dispatch_cohort": OPERATOR | AGGREGATOR,
    "set_allocation": AGGREGATOR,
    "get_allocation": DSO | AGGREGATOR,
    "withdraw_allocation": AGGREGATOR,
    "list_envelopes": DSO | AGGREGATOR,
    "list_offers": DSO,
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


@dataclass(frozen=True)
class Principal:
    """The holder of a key."""

    key_id: str
    role: Role
    aggregator: str | None = None
    feeder_id: str | None = None
    customer_id: str | None = None

    @property
    def sees_everything(self) -> bool:
        return self.role in DSO


# For what is done on the machine itself, with no key.
LOCAL_OPERATOR = Principal(key_id="local", role=Role.OPERATOR)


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
    return and_(*conditions)


def may_see_customer(
    principal: Principal, feeder_id: str, customer_id: str, aggregator: str | None
) -> bool:
    """The rule of `visible_customers`, for a present customer that has been read already."""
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
    """Aggregators and devices know only the feeders where they have a customer."""
    query = select(Feeder).where(Feeder.id == feeder_id)
    if not principal.sees_everything:
        query = query.where(exists().where(visible_customers(principal, feeder_id)))
    feeder = session.scalar(query.with_for_update(key_share=True) if lock else query)
    if feeder is None:
        raise not_found("feeder", feeder_id)
    return feeder


def find_feeder_to_override(session: Session, feeder_id: str) -> Feeder:
    """An override is no input of a design, so it needs no more than that the feeder isn't deleted.

    This lock doesn't wait for the one that `find_feeder` takes.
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


def find_cohort_feeder(
    session: Session, principal: Principal, feeder_id: str, aggregator: str, *, lock: bool = False
) -> Feeder:
    feeder = find_feeder(session, principal, feeder_id, lock=lock)
    if not principal.sees_everything and principal.aggregator != aggregator:
        raise not_found("cohort", aggregator)
    return feeder
