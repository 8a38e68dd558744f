"""Applying overrides. A capped set lies inside the one it came from, and still holds idle."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from app.intervals import Span
from app.store.tables import Json, Override
from solver_core.rounding import floor_to_watts

_SIDES = (("export", 1.0), ("import", -1.0))


class Cap(NamedTuple):
    """Infinite in a direction that is not capped."""

    export_kw: float
    import_kw: float


NO_CAP = Cap(math.inf, math.inf)


def cap_on(overrides: Iterable[Override], customer_id: str, interval: Span) -> Cap | None:
    """The tightest of the overrides that hold for the customer in any part of the interval."""
    return tightest_cap((each for each in overrides if holds_in(each, interval)), customer_id)


def tightest_cap(overrides: Iterable[Override], customer_id: str) -> Cap | None:
    holding = [e for e in overrides if e.customers is None or customer_id in e.customers]
    if not holding:
        return None
    return Cap(
        min(math.inf if each.export_kw is None else each.export_kw for each in holding),
        min(math.inf if each.import_kw is None else each.import_kw for each in holding),
    )


def holds_in(override: Override, interval: Span) -> bool:
    """Once lifted, it stays only in the record of the intervals that ended under it."""
    return (
        override.start < interval.end
        and override.end > interval.start
        and (override.lifted_at is None or override.created_at < interval.end <= override.lifted_at)
    )


def capped_design(row: Json, cap: Cap) -> Json:
    """A customer's row of a result, under the cap."""
    row = dict(row)
    for (side, sign), cap_kw in zip(_SIDES, cap, strict=True):
        if (cut_kw := row[f"{side}_kw"] - cap_kw) > 0:
            row[f"{side}_kw"] = cap_kw
            row[f"site_{side}_kw"] = floor_to_watts(row[f"site_{side}_kw"] - cut_kw)
            row[f"{side}_limited_by"] = {"kind": "override", "element": None}
        if row["polygon"] is not None:
            row["polygon"] = _clip(row["polygon"], sign, cap_kw)
    return row


def capped_fallback(row: Json, cap: Cap) -> Json:
    """A fallback has no forecast to offset, so the cap is put on its limits at the meter."""
    return row | {
        "site_export_kw": min(row["site_export_kw"], cap.export_kw),
        "site_import_kw": min(row["site_import_kw"], cap.import_kw),
    }


def capped_halfspaces(halfspaces: Json, caps: Sequence[Cap | None]) -> Json:
    """A cohort's set, with a cap or None for each member."""
    a_p, a_q, b = (list(halfspaces[name]) for name in ("a_p", "a_q", "b"))
    zeros = [0.0] * len(caps)
    for member, cap in enumerate(caps):
        for (_, sign), cap_kw in zip(_SIDES, cap or NO_CAP, strict=True):
            if cap_kw == math.inf:
                continue
            axis = [*zeros[:member], sign, *zeros[member + 1 :]]
            rows = (i for i, p in enumerate(a_p) if p[member] == sign and p == axis)
            if (own := next((i for i in rows if a_q[i] == zeros), None)) is not None:
                b[own] = min(b[own], cap_kw)
            else:
                a_p.append(axis)
                a_q.append(zeros)
                b.append(cap_kw)
    return {"a_p": a_p, "a_q": a_q, "b": b}


def capped_totals_kw(
    limits_kw: Iterable[Sequence[Any]], overrides: Sequence[Override], interval: Span
) -> tuple[float, float]:
    """The sums of export and of import, over rows of `customer_id, export_kw, import_kw`."""
    total_export_kw = total_import_kw = 0.0
    for customer_id, export_kw, import_kw in limits_kw:
        cap = cap_on(overrides, customer_id, interval) or NO_CAP
        total_export_kw += min(export_kw, cap.export_kw)
        total_import_kw += min(import_kw, cap.import_kw)
    return total_export_kw, total_import_kw


def _clip(
    polygon: Sequence[Sequence[float]], sign: float, cap_kw: float
) -> list[tuple[float, float]]:
    """The part with `sign * p <= cap_kw`. It may be a segment or a point."""
    corners: list[tuple[float, float]] = []
    for here, ahead in zip(polygon, [*polygon[1:], polygon[0]], strict=True):
        if sign * here[0] <= cap_kw:
            corners.append((here[0], here[1]))
        # In one order, so that both ways along a segment give the very same crossing.
        (p0, q0), (p1, q1) = sorted((tuple(here), tuple(ahead)))
        if p0 < (p := sign * cap_kw + 0.0) < p1:
            corners.append((p, q0 + (q1 - q0) * (p - p0) / (p1 - p0) + 0.0))
    return list(dict.fromkeys(corners))
