"""Applying overrides. A capped set lies inside the one it came from, and still holds idle."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from app.intervals import Span
from app.schemas.envelopes import CustomerRow, ServedLimit
from app.store.tables import Override
from solver_core.formats.result import Halfspaces
from solver_core.rounding import floor_to_watts

_BY_OVERRIDE = ServedLimit(kind="override", element=None)


class Cap(NamedTuple):
    """Infinite where there is none. The last three are orders to the device itself."""

    export_kw: float
    import_kw: float
    generation_kw: float = math.inf
    consumption_kw: float = math.inf
    disconnect: bool = False


NO_CAP = Cap(math.inf, math.inf)


class HasFallback(Protocol):
    """A customer's registration, present or past."""

    @property
    def fallback_export_kw(self) -> float: ...
    @property
    def fallback_import_kw(self) -> float: ...


class Fallback(NamedTuple):
    site_export_kw: float
    site_import_kw: float


def cap_on(overrides: Iterable[Override], customer_id: str, interval: Span) -> Cap | None:
    """The tightest of the overrides that hold for the customer in any part of the interval."""
    return tightest_cap((each for each in overrides if holds_in(each, interval)), customer_id)


def tightest_cap(
    overrides: Iterable[Override], customer_id: str, *, meter_apart: bool = False
) -> Cap | None:
    """A cap on the device's own power caps its export or import as well.

    `meter_apart` is for a device that is sent both kinds of limit. Where an override states both,
    each then stays as it was stated.
    """
    caps = [_cap_of(each, meter_apart) for each in overrides if holds_for(each, customer_id)]
    if not caps:
        return None
    export_kw, import_kw, generation_kw, consumption_kw, disconnect = zip(*caps, strict=True)
    return Cap(
        min(export_kw), min(import_kw), min(generation_kw), min(consumption_kw), any(disconnect)
    )


def holds_for(override: Override, customer_id: str) -> bool:
    return override.customers is None or customer_id in override.customers


def holds_in(override: Override, interval: Span) -> bool:
    """Once lifted, it stays only in the record of the intervals that ended under it."""
    return (
        override.start < interval.end
        and override.end > interval.start
        and (override.lifted_at is None or override.created_at < interval.end <= override.lifted_at)
    )


def capped_design(row: CustomerRow, cap: Cap) -> CustomerRow:
    export_cut_kw, import_cut_kw = row.export_kw - cap.export_kw, row.import_kw - cap.import_kw
    polygon = row.polygon and _clip(_clip(row.polygon, 1.0, cap.export_kw), -1.0, cap.import_kw)
    return CustomerRow(
        id=row.id,
        cohort=row.cohort,
        export_kw=min(row.export_kw, cap.export_kw),
        import_kw=min(row.import_kw, cap.import_kw),
        q_setpoint_kvar=row.q_setpoint_kvar,
        site_export_kw=_lowered(row.site_export_kw, export_cut_kw),
        site_import_kw=_lowered(row.site_import_kw, import_cut_kw),
        polygon=[(0.0, 0.0)] if polygon and cap.disconnect else polygon,
        export_limited_by=_BY_OVERRIDE if export_cut_kw > 0 else row.export_limited_by,
        import_limited_by=_BY_OVERRIDE if import_cut_kw > 0 else row.import_limited_by,
    )


def capped_fallback(customer: HasFallback, cap: Cap | None) -> Fallback:
    """A fallback has no forecast to offset, so the cap is put on its limits at the meter."""
    most = cap or NO_CAP
    return Fallback(
        site_export_kw=min(customer.fallback_export_kw, most.export_kw),
        site_import_kw=min(customer.fallback_import_kw, most.import_kw),
    )


def capped_halfspaces(halfspaces: Halfspaces, caps: Sequence[Cap | None]) -> Halfspaces:
    """A cohort's set, with a cap or None for each member."""
    a_p, a_q, b = list(halfspaces.a_p), list(halfspaces.a_q), list(halfspaces.b)
    zeros = [0.0] * len(caps)
    for member, cap in enumerate(caps):
        most = cap or NO_CAP
        most_kvar = 0.0 if most.disconnect else math.inf
        for along, across, sign, bound in (
            (a_p, a_q, 1.0, most.export_kw),
            (a_p, a_q, -1.0, most.import_kw),
            (a_q, a_p, 1.0, most_kvar),
            (a_q, a_p, -1.0, most_kvar),
        ):
            if bound == math.inf:
                continue
            axis = [*zeros[:member], sign, *zeros[member + 1 :]]
            rows = (i for i, row in enumerate(along) if row[member] == sign and row == axis)
            if (own := next((i for i in rows if across[i] == zeros), None)) is not None:
                b[own] = min(b[own], bound)
            else:
                along.append(axis)
                across.append(zeros)
                b.append(bound)
    return Halfspaces(a_p=a_p, a_q=a_q, b=b)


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


def _cap_of(override: Override, meter_apart: bool) -> Cap:
    def one_way(flexible_kw: float | None, own_kw: float | None) -> tuple[float, float]:
        # With 0 at the meter alone, a device would go on supplying or soaking up its home's power.
        if override.disconnect or flexible_kw == 0:
            own_kw = 0.0
        elif own_kw is None:
            own_kw = math.inf
        if flexible_kw is None:
            return own_kw, own_kw
        return flexible_kw if meter_apart else min(flexible_kw, own_kw), own_kw

    export_kw, generation_kw = one_way(override.export_kw, override.generation_kw)
    import_kw, consumption_kw = one_way(override.import_kw, override.consumption_kw)
    return Cap(export_kw, import_kw, generation_kw, consumption_kw, override.disconnect)


def _lowered(limit_kw: float, cut_kw: float) -> float:
    return floor_to_watts(limit_kw - cut_kw) if cut_kw > 0 else limit_kw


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
