"""Turning what is stored for an interval into what one caller is served, by JSON or CSIP-AUS."""

import math
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache
from typing import Protocol, cast

from app.intervals import Span
from app.operations.access import Principal, visible_cohort, visible_limit
from app.operations.envelopes.caps import (
    NO_CAP,
    HasFallback,
    capped_design,
    capped_fallback,
    holds_in,
    tightest_cap,
)
from app.schemas.envelopes import CustomerRow, ServedEnvelope, Validity
from app.store.tables import Override
from solver_core.formats.result import Status


class Registered(HasFallback, Protocol):
    """What is needed of a `Customer`."""

    @property
    def id(self) -> str: ...


def designed(
    interval: Span, run_id: str, status: str, final_at: datetime, one_sky: bool, now: datetime
) -> Validity:
    return _validity(interval, run_id, cast(Status, status), now < final_at, one_sky)


def undesigned(interval: Span, final_at: datetime, now: datetime) -> Validity:
    return _validity(interval, None, None, now < final_at, one_sky=False)


@lru_cache(maxsize=4096)  # a feeder's devices all poll for the same few
def _validity(
    interval: Span, run_id: str | None, status: Status | None, provisional: bool, one_sky: bool
) -> Validity:
    return Validity(
        start=interval.start,
        end=interval.end,
        run_id=run_id,
        status=status,
        provisional=provisional,
        source="fallback" if run_id is None else "design",
        one_sky=one_sky,
    )


def serve_customer(
    principal: Principal,
    customer: Registered,
    row: CustomerRow | None,
    validity: Validity,
    overrides: Iterable[Override],
    part: Span | None = None,
) -> ServedEnvelope:
    """`row` is the customer's in the design. One that joined the network since has none.

    `overrides` are all those of the feeder. `part` is for CSIP-AUS, whose controls can cover a part
    of an interval, and have limits for the meter and for the device.
    """
    interval = Span(validity.start, validity.end)
    holding = [each for each in overrides if holds_in(each, interval)]
    if part:
        holding = [each for each in holding if not each.exact_times or holds_in(each, part)]
    cap = tightest_cap(holding, customer.id, meter_apart=part is not None)
    most = cap or NO_CAP
    fallback = capped_fallback(customer, cap)
    if row and cap:
        row = capped_design(row, cap)
    return ServedEnvelope(
        id=row.id if row else customer.id,
        cohort=visible_cohort(principal, row.cohort) if row else None,
        export_kw=row.export_kw if row else 0.0,
        import_kw=row.import_kw if row else 0.0,
        q_setpoint_kvar=row.q_setpoint_kvar if row else 0.0,
        site_export_kw=(row or fallback).site_export_kw,
        site_import_kw=(row or fallback).site_import_kw,
        polygon=row.polygon if row else [(0.0, 0.0)],
        export_limited_by=visible_limit(principal, row.export_limited_by) if row else None,
        import_limited_by=visible_limit(principal, row.import_limited_by) if row else None,
        start=validity.start,
        end=validity.end,
        run_id=validity.run_id if row else None,
        status=validity.status if row else None,
        provisional=validity.provisional,
        source="override" if cap else validity.source if row else "fallback",
        one_sky=validity.one_sky and row is not None,
        fallback_export_kw=fallback.site_export_kw,
        fallback_import_kw=fallback.site_import_kw,
        generation_kw=None if most.generation_kw == math.inf else most.generation_kw,
        consumption_kw=None if most.consumption_kw == math.inf else most.consumption_kw,
        disconnect=most.disconnect,
    )
