"""The customer register."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime

from sqlalchemy import delete, false, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import LATEST, Span, interval_at
from app.operations.access import LOCAL_OPERATOR, Principal, name_of, visible_customers, within_tags
from app.operations.inputs.changes import note_change
from app.operations.inputs.connection_points import free_connection_points
from app.operations.inputs.curve_changes import changing_curves, check_curves
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.given_curves import GivenCurve
from app.operations.inputs.networks import require_network
from app.operations.paging import BY_NUMBER, PageRequest
from app.schemas.common import Page
from app.schemas.customers import CustomerRecord
from app.schemas.keys import Role
from app.schemas.volt_var import OFF
from app.store.csip import IS_CONNECTED, CsipDevice
from app.store.database import insert_or_update
from app.store.tables import Customer, Declaration, Feeder, Json, PastRegistration
from solver_core.errors import InputError, InputProblem

_FALLBACKS = ("fallback_export_kw", "fallback_import_kw")
_CURVE = ("volt_var", "volt_var_rating_kva")
_CLEARED_TO = {**dict.fromkeys(_FALLBACKS, 0.0), "volt_var_trusted": False}
_JUDGED_BY = ("aggregator", *_FALLBACKS, *_CURVE, "volt_var_trusted")
_SIGNS_OF_A_DEVICE = ("aggregator", "lfdi", *_FALLBACKS)
_NOT_DESIGN_INPUTS = ("connection_point_id",)


def load_customers(
    session: Session, feeder: Feeder, principal: Principal = LOCAL_OPERATOR
) -> dict[str, Customer]:
    """By id, in the network's order."""
    query = select(Customer).where(visible_customers(principal, feeder.id))
    return {each.id: each for each in session.scalars(query.order_by(Customer.position))}


def naming_faults(
    where: str, named: Sequence[str], known: Collection[str]
) -> Iterator[InputProblem]:
    """The entries of a list that name an unknown customer, or one named already."""
    seen = set()
    for index, customer_id in enumerate(named):
        if customer_id not in known:
            yield InputProblem(f"{where}[{index}].id", f"there is no customer {customer_id!r}")
        elif customer_id in seen:
            yield InputProblem(f"{where}[{index}].id", f"customer {customer_id!r} is listed twice")
        seen.add(customer_id)


def list_customers(
    session: Session, principal: Principal, feeder: Feeder, page: PageRequest
) -> Page[CustomerRecord]:
    query = select(Customer).where(visible_customers(principal, feeder.id))
    if (after := page.after(BY_NUMBER)) is not None:
        query = query.where(Customer.position > after)
    found = session.scalars(query.order_by(Customer.position).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda customer: customer.position)
    return Page(items=[_describe(customer) for customer in rows], next=cursor)


def change_customers(
    session: Session,
    feeder: Feeder,
    records: Sequence[CustomerRecord],
    now: datetime,
    principal: Principal = LOCAL_OPERATOR,
) -> list[CustomerRecord]:
    require_network(feeder)
    customers = load_customers(session, feeder)
    if faults := list(naming_faults("customers", [each.id for each in records], customers)):
        raise InputError(*faults)
    _free_lfdis(session, principal, feeder, records)
    free_connection_points(session, principal, customers, records)
    with changing_curves(session, feeder, [record.id for record in records], now):
        _store(session, feeder, customers, records, now)
    return [_describe(customers[record.id]) for record in records]


def _store(
    session: Session,
    feeder: Feeder,
    customers: dict[str, Customer],
    records: Sequence[CustomerRecord],
    now: datetime,
) -> None:
    inputs_changed = False
    past, with_new_fallbacks, new_curves = [], [], {}
    for index, record in enumerate(records):
        before = {name: getattr(customers[record.id], name) for name in _JUDGED_BY}
        changed = _apply(customers[record.id], record)
        if changed.intersection(_JUDGED_BY):
            past.append(before | {"feeder_id": feeder.id, "customer_id": record.id, "until": now})
        inputs_changed |= bool(changed.difference(_NOT_DESIGN_INPUTS))
        if changed.intersection(("has_device", "aggregator", *_FALLBACKS)):
            with_new_fallbacks.append(customers[record.id])
        if changed.intersection(("lfdi", "aggregator")):
            customers[record.id].enrolled_at = now
        if "aggregator" in changed:
            _end_aggregators_declarations(session, customers[record.id])
        if changed.intersection(_CURVE) and (curve := customers[record.id].volt_var):
            rating_kva = customers[record.id].volt_var_rating_kva
            new_curves[index] = customers[record.id], GivenCurve.of(curve, rating_kva)
    try:
        session.flush()
    except IntegrityError:
        raise ConflictError(
            InputProblem("lfdi", "was given to another customer just now")
        ) from None
    if faults := list(_trust_faults(records, customers)):
        raise InputError(*faults)
    ahead = Span(interval_at(now, feeder.interval).start, LATEST)
    check_curves(session, feeder, new_curves, "volt_var_rating_kva", ahead)
    # What was changed twice in one instant was never in force in between.
    insert_or_update(session, PastRegistration, past, only_if=false())
    if inputs_changed:
        note_change(session, feeder, now)
        find_unreserved(session, feeder, with_new_fallbacks, Span(now, LATEST))


def _trust_faults(
    records: Sequence[CustomerRecord], customers: dict[str, Customer]
) -> Iterator[InputProblem]:
    """A declared curve is another party's to change, so it can't be trusted as such."""
    for index, record in enumerate(records):
        if record.volt_var_trusted and customers[record.id].volt_var in (None, OFF):
            message = f"needs the curve of {record.id!r} in the register: give volt_var too"
            yield InputProblem(f"customers[{index}].volt_var_trusted", message)


def new_values(customer: Customer, record: CustomerRecord) -> Json:
    """The fields that the record would change."""
    given = record.model_dump(mode="json", exclude_unset=True)
    values = {name: _CLEARED_TO.get(name) if each is None else each for name, each in given.items()}
    return {name: value for name, value in values.items() if getattr(customer, name) != value}


def _apply(customer: Customer, record: CustomerRecord) -> set[str]:
    """Returns the fields whose values changed."""
    changed = set()
    for field, value in new_values(customer, record).items():
        setattr(customer, field, value)
        changed.add(field)
    if changed.intersection(_CURVE) and not record.volt_var_trusted:
        customer.volt_var_trusted = False
    if not customer.has_device and any(getattr(customer, name) for name in _SIGNS_OF_A_DEVICE):
        customer.has_device = True
        changed.add("has_device")
    return changed


def _free_lfdis(
    session: Session, principal: Principal, feeder: Feeder, records: Sequence[CustomerRecord]
) -> None:
    """An LFDI identifies one customer in the whole service, but may move from one to another."""
    given = {(feeder.id, each.id): each.lfdi for each in records if "lfdi" in each.model_fields_set}
    wanted = [each.lfdi for each in records if each.lfdi]
    holders = {}
    for holder in session.scalars(select(Customer).where(Customer.lfdi.in_(wanted))):
        customer = holder.feeder_id, holder.id
        if holder.position is not None and customer not in given:
            holders[holder.lfdi] = name_of(session, principal, holder)
        elif given.get(customer) != holder.lfdi:  # one that is sent again is no change
            holder.lfdi = None
    if principal.tags is not None:
        # The register outranks an aggregator's registration, so this would take over its device.
        elsewhere = select(CsipDevice.lfdi, Customer).join_from(CsipDevice, Customer, IS_CONNECTED)
        for lfdi, holder in session.execute(
            elsewhere.where(CsipDevice.lfdi.in_(wanted), CsipDevice.removed_at.is_(None)).where(
                ~within_tags(principal, Customer.feeder_id)
            )
        ):
            holders[lfdi] = name_of(session, principal, holder)
    faults = []
    for index, record in enumerate(records):
        if record.lfdi in holders:
            message = f"already belongs to customer {holders[record.lfdi]}"
            faults.append(InputProblem(f"customers[{index}].lfdi", message))
        elif record.lfdi:
            holders[record.lfdi] = repr(record.id)
    if faults:
        raise ConflictError(*faults)
    session.flush()


def _end_aggregators_declarations(session: Session, customer: Customer) -> None:
    """What an aggregator said, or was to coordinate, doesn't bind its successor."""
    session.execute(
        delete(Declaration).where(
            Declaration.feeder_id == customer.feeder_id,
            Declaration.customer_id == customer.id,
            (Declaration.declared_by == Role.AGGREGATOR)
            | Declaration.capability["coordinated"].as_boolean(),
        )
    )


def _describe(customer: Customer) -> CustomerRecord:
    return CustomerRecord.model_validate(customer, from_attributes=True)
