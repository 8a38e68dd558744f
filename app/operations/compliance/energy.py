"""The energy that customers were offered, what they used, and how long they were at their limits.

It is worked out on asking, from the figures of the limits and the readings. Arrays are
(2, intervals, customers), with export first.
"""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span, intervals_over
from app.operations.envelopes.caps import cap_on, holds_in
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.periods import whole_intervals
from app.operations.inputs.capabilities import declarations_over
from app.operations.inputs.meter_history import meter_history
from app.operations.publications import SERVED_ENVELOPE, figure, overlapping
from app.schemas.energy import CustomerEnergy, Energy, EnergyUse
from app.store.tables import Customer, CustomerSet, Feeder, Publication
from solver_core.arrays import Flags, Reals
from solver_core.errors import InputError, InputProblem

MAX_CUSTOMER_INTERVALS = 300_000
NEAR_LIMIT_SHARE, NEAR_LIMIT_KW = 0.05, 0.05
_LIMITS = ("site_export_kw", "site_import_kw", "export_kw", "import_kw")


def energy_report(
    session: Session, feeder: Feeder, customers: Sequence[Customer], asked: Span
) -> Energy:
    most = MAX_CUSTOMER_INTERVALS // max(len(customers), 1)
    if asked.length > most * feeder.interval:
        message = f"can be {most:,} intervals after `from` at most, for so many customers"
        raise InputError(InputProblem("to", message))
    span, names = whole_intervals(asked, feeder.interval), [each.id for each in customers]
    site_kw = meter_history(session, feeder.id, span, feeder.interval, names).site_kw
    flow_kw, limit_kw = np.stack([site_kw, -site_kw]), _limits_kw(session, feeder, customers, span)
    has_device = _has_device(session, feeder, names, span)
    is_metered = has_device & np.isfinite(flow_kw)
    near_kw = limit_kw - np.maximum(NEAR_LIMIT_SHARE * abs(limit_kw), NEAR_LIMIT_KW)
    figures = [
        has_device * limit_kw.clip(0),
        is_metered * np.nan_to_num(flow_kw).clip(0),
        is_metered,
        is_metered & (flow_kw >= near_kw),
    ]
    sums = np.sum(figures, axis=2) * (feeder.interval / timedelta(hours=1))
    return Energy(
        start=span.start,
        end=span.end,
        **_both_ways(sums.sum(axis=2)),
        customers=[
            CustomerEnergy(id=name, **_both_ways(sums[..., at])) for at, name in enumerate(names)
        ],
    )


def _both_ways(sums: Reals) -> dict[str, EnergyUse]:
    return {
        side: EnergyUse(**dict(zip(EnergyUse.model_fields, own, strict=True)))
        for side, own in zip(("exports", "imports"), sums.T.round(3).tolist(), strict=True)
    }


def _rows(part: Span, span: Span, interval: timedelta) -> slice:
    """The intervals that start in the part."""
    first, end = (max(-((span.start - edge) // interval), 0) for edge in part)
    return slice(first, end)


def _has_device(session: Session, feeder: Feeder, names: list[str], span: Span) -> Flags:
    column_of = {name: at for at, name in enumerate(names)}
    found = np.zeros((2, span.length // feeder.interval, len(names)), dtype=bool)
    for each in declarations_over(session, feeder, span, names):
        rows = _rows(Span(each.valid_from, each.valid_until), span, feeder.interval)
        for side, field in enumerate(("max_export_kw", "max_import_kw")):
            found[side, rows, column_of[each.customer_id]] = each.capability[field] > 0
    return found


def _limits_kw(
    session: Session, feeder: Feeder, customers: Sequence[Customer], span: Span
) -> Reals:
    """At the meter, as they are served: a design's or the fallback, under any override."""
    column_of = {each.id: at for at, each in enumerate(customers)}
    intervals = list(intervals_over(span, feeder.interval))
    limits_kw = np.empty((4, len(intervals), len(customers)))
    # A fallback has no forecast to offset, so a cap is put on its limits at the meter.
    limits_kw[0::2] = [each.fallback_export_kw for each in customers]
    limits_kw[1::2] = [each.fallback_import_kw for each in customers]
    for start, end, name, *own_kw in session.execute(
        select(Publication.start, Publication.end, CustomerSet.customer_id)
        .add_columns(*(figure(SERVED_ENVELOPE, field) for field in _LIMITS))
        .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
        .where(overlapping(feeder.id, span), CustomerSet.customer_id.in_(column_of))
    ):
        limits_kw.T[column_of[name], _rows(Span(start, end), span, feeder.interval)] = own_kw
    site_kw, flexible_kw = limits_kw[:2], limits_kw[2:]
    overrides = overrides_over(session, [feeder.id], span)[feeder.id]
    for row, interval in enumerate(intervals):
        holding = [each for each in overrides if holds_in(each, interval)]
        for name, column in column_of.items() if holding else ():
            if cap := cap_on(holding, name, interval):
                site_kw[:, row, column] -= (flexible_kw[:, row, column] - cap[:2]).clip(0)
    return site_kw
