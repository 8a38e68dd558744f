"""The customer register, and declared capabilities."""

from typing import Annotated

from app.api.guard import guarded_router
from app.api.parameters import At, Call, Paging, Window
from app.api.table_uploads import TAKES_TABLES, UNLESS_TABLE, UploadedTable, storing_table
from app.operations.access import find_customer
from app.operations.inputs import capabilities, customers
from app.operations.inputs.curve_changes import curve_in_force
from app.schemas.common import CustomerId, Page, Text
from app.schemas.customers import (
    AnyDeclaration,
    CustomerRecord,
    DeclarationReceipt,
    DeclaredCapability,
    RegisterChanges,
)
from app.schemas.volt_var import CurveInForce
from app.tables.customers import read_capabilities, read_register

router = guarded_router("Customers")


@router.get("/feeders/{feeder_id}/customers")
def list_customers(call: Call, feeder_id: Text, page: Paging) -> Page[CustomerRecord]:
    with call.reading_feeder(feeder_id) as (session, feeder):
        return customers.list_customers(session, call.principal, feeder, page)


@router.patch("/feeders/{feeder_id}/customers", openapi_extra=TAKES_TABLES)
def change_customers(
    call: Call, feeder_id: Text, body: Annotated[RegisterChanges, UNLESS_TABLE], file: UploadedTable
) -> Page[CustomerRecord]:
    """Takes JSON or a table. Answers with the customers that were named, as they now stand."""
    if file:
        with (
            storing_table(call, feeder_id, file, read_register) as (session, feeder, table),
            table.naming_rows(),
        ):
            changed = customers.change_customers(
                session, feeder, table.content, call.now, call.principal
            )
            return Page(items=changed)
    with call.changing_feeder(feeder_id) as (session, feeder):
        changed = customers.change_customers(
            session, feeder, body.customers, call.now, call.principal
        )
        return Page(items=changed)


@router.get("/feeders/{feeder_id}/customers/{customer_id:path}/volt-var")
def get_volt_var(
    call: Call, feeder_id: Text, customer_id: CustomerId, at: At = None
) -> CurveInForce:
    """The curve that the register and the declarations come to, by default in this interval."""
    with call.reading() as session:
        feeder, customer = find_customer(session, call.principal, feeder_id, customer_id)
        return curve_in_force(session, feeder, customer, at or call.now)


@router.post("/feeders/{feeder_id}/capabilities", status_code=201, openapi_extra=TAKES_TABLES)
def declare_capabilities(
    call: Call, feeder_id: Text, body: Annotated[AnyDeclaration, UNLESS_TABLE], file: UploadedTable
) -> DeclarationReceipt:
    """Takes JSON or a table, for one period or many.

    Replaces these customers' earlier declarations where they overlap.
    """
    if file:
        with storing_table(call, feeder_id, file, read_capabilities) as (session, feeder, parts):
            new = [part.content for part in parts]
            return capabilities.declare_all(
                session, call.principal, feeder, new, call.now, lambda at: parts[at].naming_rows()
            )
    with call.changing_feeder(feeder_id) as (session, feeder):
        return capabilities.declare(session, call.principal, feeder, body, call.now)


@router.get("/feeders/{feeder_id}/capabilities")
def list_capabilities(
    call: Call, feeder_id: Text, window: Window, page: Paging
) -> Page[DeclaredCapability]:
    with call.reading_feeder(feeder_id) as (session, feeder):
        span = window.span(call.now)
        return capabilities.list_capabilities(session, call.principal, feeder, span, page)
