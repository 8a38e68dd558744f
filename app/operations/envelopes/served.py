"""Turning what is stored for an interval into what one caller is served."""

from collections.abc import Iterable
from datetime import datetime
from typing import Protocol

from app.intervals import Span
from app.operations.access import Principal, redact_envelope
from app.operations.envelopes.caps import cap_on, capped_design, capped_fallback
from app.schemas.envelopes import ServedEnvelope
from app.store.tables import Json, Override


class Registered(Protocol):
    """What is needed of a `Customer`."""

    @property
    def id(self) -> str: ...
    @property
    def fallback_export_kw(self) -> float: ...
    @property
    def fallback_import_kw(self) -> float: ...


def designed(interval: Span, run_id: str, status: str, final_at: datetime, now: datetime) -> Json:
    """The fields of `Validity`, for a set that comes from a design."""
    return {
        "start": interval.start,
        "end": interval.end,
        "run_id": run_id,
        "status": status,
        "provisional": now < final_at,
        "source": "design",
    }


def undesigned(interval: Span, final_at: datetime, now: datetime) -> Json:
    return {
        "start": interval.start,
        "end": interval.end,
        "run_id": None,
        "status": None,
        "provisional": now < final_at,
        "source": "fallback",
    }


def serve_customer(
    principal: Principal,
    customer: Registered,
    row: Json | None,
    validity: Json,
    overrides: Iterable[Override],
) -> ServedEnvelope:
    """`row` is the customer's in the design. One that joined the network since has none."""
    cap = cap_on(overrides, customer.id, Span(validity["start"], validity["end"]))
    fallback = capped_fallback(_fallback(customer), cap) if cap else _fallback(customer)
    validity = validity | {
        "fallback_export_kw": fallback["site_export_kw"],
        "fallback_import_kw": fallback["site_import_kw"],
    }
    if row is None:
        validity |= {"run_id": None, "status": None, "source": "fallback"}
        row = fallback
    else:
        row = redact_envelope(principal, capped_design(row, cap) if cap else row)
    return ServedEnvelope.model_validate(row | validity | ({"source": "override"} if cap else {}))


def _fallback(customer: Registered) -> Json:
    return {
        "id": customer.id,
        "cohort": None,
        "export_kw": 0.0,
        "import_kw": 0.0,
        "q_setpoint_kvar": 0.0,
        "site_export_kw": customer.fallback_export_kw,
        "site_import_kw": customer.fallback_import_kw,
        "polygon": [(0.0, 0.0)],
        "export_limited_by": None,
        "import_limited_by": None,
    }
