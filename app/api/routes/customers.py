"""The customer register, and declared capabilities."""

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, Window
from app.operations import capabilities, customers
from app.schemas.common import Page, Text
from app.schemas.customers import (
    CustomerRecord,
    DeclarationReceipt,
    DeclaredCapability,
    NewDeclaration,
    RegisterChanges,
)

router = guarded_router("Customers")


@router.get("/feeders/{feeder_id}/customers")
def list_customers(call: Call, feeder_id: Text, page: Paging) -> Page[CustomerRecord]:
    with call.reading_feeder(feeder_id) as (session, feeder):
        return customers.list_customers(session, call.principal, feeder, page)


@router.patch("/feeders/{feeder_id}/customers")
def change_customers(call: Call, feeder_id: Text, body: RegisterChanges) -> Page[CustomerRecord]:
    """Answers with the customers that were named, as they now stand."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        return Page(items=customers.change_customers(session, feeder, body.customers, call.now))


@router.post("/feeders/{feeder_id}/capabilities", status_code=201)
def declare_capabilities(call: Call, feeder_id: Text, body: NewDeclaration) -> DeclarationReceipt:
    """Replaces these customers' earlier declarations where they overlap."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        capabilities.declare(session, call.principal, feeder, body, call.now)
    return DeclarationReceipt.model_validate(body)


@router.get("/feeders/{feeder_id}/capabilities")
def list_capabilities(
    call: Call, feeder_id: Text, window: Window, page: Paging
) -> Page[DeclaredCapability]:
    with call.reading_feeder(feeder_id) as (session, feeder):
        span = window.span(call.now)
        return capabilities.list_capabilities(session, call.principal, feeder, span, page)
