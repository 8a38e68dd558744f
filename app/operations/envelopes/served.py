"""Turning what is stored for an interval into what one caller is served."""

from collections.abc import Iterable
from datetime import datetime
from typing import Protocol, cast

from app.intervals import Span
from app.operations.access import Principal, visible_cohort, visible_limit
from app.operations.envelopes.caps import (
    Fallback,
    HasFallback,
    cap_on,
    capped_design,
    capped_fallback,
)
from app.schemas.envelopes import CustomerRow, ServedEnvelope, Validity
from app.store.tables import Override
from solver_core.formats.result import Status


class Registered(HasFallback, Protocol):
    """What is needed of a `Customer`."""

    @property
    def id(self) -> str: ...


def designed(
    interval: Span, run_id: str, status: str, final_at: datetime, now: datetime
) -> Validity:
    return Validity(
        start=interval.start,
        end=interval.end,
        run_id=run_id,
        status=cast(Status, status),
        provisional=now < final_at,
        source="design",
    )


def undesigned(interval: Span, final_at: datetime, now: datetime) -> Validity:
    return Validity(
        start=interval.start,
        end=interval.end,
        run_id=None,
        status=None,
        provisional=now < final_at,
        source="fallback",
    )


def serve_customer(
    principal: Principal,
    customer: Registered,
    row: CustomerRow | None,
    validity: Validity,
    overrides: Iterable[Override],
) -> ServedEnvelope:
    """`row` is the customer's in the design. One that joined the network since has none."""
    cap = cap_on(overrides, customer.id, Span(validity.start, validity.end))
    fallback, is_designed = capped_fallback(customer, cap), row is not None
    if row is None:
        row = _fallback_row(customer.id, fallback)
    elif cap:
        row = capped_design(row, cap)
    return ServedEnvelope(
        id=row.id,
        cohort=visible_cohort(principal, row.cohort),
        export_kw=row.export_kw,
        import_kw=row.import_kw,
        q_setpoint_kvar=row.q_setpoint_kvar,
        site_export_kw=row.site_export_kw,
        site_import_kw=row.site_import_kw,
        polygon=row.polygon,
        export_limited_by=visible_limit(principal, row.export_limited_by),
        import_limited_by=visible_limit(principal, row.import_limited_by),
        start=validity.start,
        end=validity.end,
        run_id=validity.run_id if is_designed else None,
        status=validity.status if is_designed else None,
        provisional=validity.provisional,
        source="override" if cap else validity.source if is_designed else "fallback",
        fallback_export_kw=fallback.site_export_kw,
        fallback_import_kw=fallback.site_import_kw,
    )


def _fallback_row(customer_id: str, fallback: Fallback) -> CustomerRow:
    return CustomerRow(
        id=customer_id,
        cohort=None,
        export_kw=0.0,
        import_kw=0.0,
        q_setpoint_kvar=0.0,
        site_export_kw=fallback.site_export_kw,
        site_import_kw=fallback.site_import_kw,
        polygon=[(0.0, 0.0)],
        export_limited_by=None,
        import_limited_by=None,
    )
