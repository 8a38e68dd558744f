"""Narrowing cohorts whose AC margins would crowd out firm amounts.

Members that offset each other move large currents which no row sees, so a large cohort calls for
large margins. The firm amounts alone call for almost none, and they come before range.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from solver_core.customers import box_total
from solver_core.errors import DesignError
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.rounding import floor_to_watts
from solver_core.security.settle import Draft, HeadStart, settle

MOST_TRIES = 3
LEAST_SPARE = 0.02  # of a row's headroom; where firm amounts leave less, no margin would fit
LARGEST_STEP = 0.9


def settle_around_firm(interval: Interval, rows: Rows, head_start: HeadStart) -> Draft:
    """`settle`, and again with narrower members if that makes room for all the firm amounts."""
    widest = latest = settle(interval, rows, head_start)
    firm_kw, scale = interval.customers.firm_kw, 1.0
    if not interval.customers.cohorts or (widest.sets.limit_kw >= firm_kw).all():
        return widest
    for _ in range(MOST_TRIES):
        own = latest.rows
        firm = box_total(own.per_kw, firm_kw)
        crowded = firm > own.room - own.sliver
        spare, margin = (own.headroom - firm)[crowded], own.margin[crowded]
        if not crowded.any() or (spare < LEAST_SPARE * np.abs(own.headroom[crowded])).any():
            break
        # A miss goes with the square of the currents.
        scale *= LARGEST_STEP * np.sqrt((spare / np.maximum(margin, spare)).min())
        try:
            latest = settle(_narrowed(interval, scale), rows, HeadStart(head_start.allocator))
        except DesignError:
            break
        if (latest.sets.limit_kw >= firm_kw).all():
            return replace(latest, members_scale=scale)
    return widest


def _narrowed(interval: Interval, scale: float) -> Interval:
    """Every member's capability, drawn toward its firm amounts."""
    customers, narrowed = interval.customers, copy(interval)
    scales = np.where(customers.cohort_number < 0, 1.0, scale)
    narrowed.customers = replace(
        customers,
        max_kw=floor_to_watts(customers.firm_kw + scales * (customers.max_kw - customers.firm_kw)),
        max_kvar=floor_to_watts(scales * customers.max_kvar),
    )
    return narrowed
