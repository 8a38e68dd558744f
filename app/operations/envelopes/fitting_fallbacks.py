"""The fallbacks that would fit, where the designs ahead have no room for the present ones."""

import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import fallback_uses
from app.operations.inputs.forecasts import forecasts_at
from app.operations.publications import overlapping
from app.schemas.overviews import FittingFallback, FittingFallbacks
from app.store.tables import Customer, Design, Feeder, Publication
from solver_core.formats.result import FirmCaps
from solver_core.rounding import floor_to_watts

_SIDES = ("export", "import")
_WATT_KW = 0.001


def fitting_fallbacks(session: Session, feeder: Feeder, now: datetime) -> FittingFallbacks:
    alerted = session.execute(
        select(Publication.start, Publication.alerts, Design.summary, Design.plain_summary)
        .join(Design)
        .where(overlapping(feeder.id, Span(now, LATEST)), Publication.alerts.is_not(None))
    ).all()
    starts = defaultdict(list)
    network_kw, unfit = dict.fromkeys(_SIDES, math.inf), set()
    for start, alerts, *summaries in alerted:
        for alert in alerts or ():
            starts[alert["code"]].append(start)
        caps = [FirmCaps(**s["firm_caps"]) for s in summaries if s and s.get("firm_caps")]
        # A design of release 0.1 has the warning, and no caps.
        if start in starts["firm_not_met"] and not (caps and all(each.found for each in caps)):
            unfit.add(start)
        for each in caps:
            for side, cap_kw in zip(_SIDES, (each.export_kw, each.import_kw), strict=True):
                network_kw[side] = min(network_kw[side], math.inf if cap_kw is None else cap_kw)
    customers = load_customers(session, feeder)
    most_kw = {name: dict(network_kw) for name in customers}
    for start, name, side, cap_kw in _connection_caps(
        session, feeder, customers, starts["fallback_over_limit"]
    ):
        most_kw[name][side] = min(most_kw[name][side], max(cap_kw, 0.0))
        unfit |= {start} if cap_kw < 0 else set()
    export_kw, import_kw = (None if math.isinf(cap) else cap for cap in network_kw.values())
    return FittingFallbacks(
        export_kw=export_kw,
        import_kw=import_kw,
        customers=[
            FittingFallback(
                id=name,
                fallback_export_kw=min(each.fallback_export_kw, most_kw[name]["export"]),
                fallback_import_kw=min(each.fallback_import_kw, most_kw[name]["import"]),
            )
            for name, each in customers.items()
            if each.fallback_export_kw > most_kw[name]["export"]
            or each.fallback_import_kw > most_kw[name]["import"]
        ],
        unresolved=sorted(unfit),
    )


def _connection_caps(
    session: Session, feeder: Feeder, customers: dict[str, Customer], starts: list[datetime]
) -> Iterator[tuple[datetime, str, str, float]]:
    """Where a fallback allows more than a connection limit, the most that doesn't, even below 0."""
    if not starts:
        return
    declarations = declarations_over(session, feeder, Span(min(starts), LATEST))
    for start, forecast in forecasts_at(session, feeder, starts).items():
        for name, declaration in in_force_at(declarations, start).items():
            if name not in customers or name not in forecast.loads:
                continue
            customer, load_kw = customers[name], forecast.loads[name]["load_kw"]
            uses = fallback_uses(customer, load_kw, declaration.capability)
            for side, uses_kw, limit_kw, own_kw in (
                ("export", uses.export_kw, customer.export_limit_kw, load_kw),
                ("import", uses.import_kw, customer.import_limit_kw, -load_kw),
            ):
                if limit_kw is not None and uses_kw > limit_kw:
                    cap_kw = floor_to_watts(limit_kw - own_kw)
                    # The last bits of a float must not put it over again.
                    is_over = cap_kw + own_kw > limit_kw
                    yield start, name, side, floor_to_watts(cap_kw - _WATT_KW * is_over)
