"""Turning a feeder's stored inputs into the case of one interval."""

import json
from collections.abc import Sequence

from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import fallback_allows_kw
from app.operations.inputs.forecasts import forecasts_at
from app.operations.inputs.networks import network_in_use
from app.store.tables import Customer, Declaration, Design, Feeder, Forecast, Json
from solver_core.formats.case import Policy
from solver_core.formats.result import Notice
from solver_core.notices import some_of


def take_inputs(
    session: Session, feeder: Feeder, policy: Policy, designs: Sequence[Design]
) -> list[tuple[Design, Notice]]:
    """Give each design its case. Returns those that can have none, with the reason.

    The feeder must be locked, so that the cases and the revision agree.
    """
    upload = network_in_use(session, feeder)
    customers = list(load_customers(session, feeder).values())
    forecasts = forecasts_at(session, feeder, [design.start for design in designs])
    declarations = declarations_over(session, feeder, Span(designs[0].start, designs[-1].end))
    refused = []
    for design in designs:
        design.revision, design.network_id = feeder.revision, upload.id
        forecast = forecasts.get(design.start)
        if reason := _forecast_gap(forecast, design, customers):
            refused.append((design, Notice(code="missing_forecast", message=reason)))
            continue
        assert forecast is not None
        network = {"path": upload.filename, **upload.settings}
        if forecast.source_pu is not None:
            network["source_pu"] = forecast.source_pu
        declared = in_force_at(declarations, design.start)
        rows = [
            case_row(each, forecast.loads[each.id], declared.get(each.id)) for each in customers
        ]
        case = {"network": network, "policy": policy.model_dump(), "customers": rows}
        design.case = json.dumps(case)
        design.warnings = _unreserved_fallbacks(customers, rows, declared)
    return refused


def case_row(customer: Customer, load: Json, declaration: Declaration | None) -> Json:
    """One customer as the solver sees it."""
    row = {"id": customer.id, **load}
    if declaration:
        row |= declaration.capability
        if row.pop("coordinated"):
            row["cohort"] = customer.aggregator
    for side, allowed_kw in fallback_allows_kw(customer, load).items():
        limit_kw, weight = (
            getattr(customer, f"{side}_limit_kw"),
            getattr(customer, f"{side}_weight"),
        )
        if declaration:
            capability_kw = row[f"max_{side}_kw"]
            if limit_kw is not None:
                capability_kw = min(capability_kw, limit_kw)
        else:
            # A fallback that is set stands for a device, which may use all of it.
            capability_kw = allowed_kw if getattr(customer, f"fallback_{side}_kw") else 0.0
        row[f"max_{side}_kw"] = capability_kw
        row[f"firm_{side}_kw"] = min(allowed_kw, capability_kw)
        row[f"{side}_weight"] = limit_kw if weight is None else weight
    return {field: value for field, value in row.items() if value is not None}


def _unreserved_fallbacks(
    customers: Sequence[Customer], rows: Sequence[Json], declared: dict[str, Declaration]
) -> list[Json]:
    """Warn where the connection agreement keeps a design from reserving a fallback that is set."""
    names = [
        f"{customer.id} ({side})"
        for customer, row in zip(customers, rows, strict=True)
        if customer.id in declared
        for side, allowed_kw in fallback_allows_kw(customer, row).items()
        if getattr(customer, f"fallback_{side}_kw")
        and min(allowed_kw, declared[customer.id].capability[f"max_{side}_kw"])
        > row[f"firm_{side}_kw"]
    ]
    if not names:
        return []
    message = (
        "at the forecast load, these fallbacks allow more flexible power than the connection "
        f"limit, and only the limit is reserved: {some_of(names)}"
    )
    return [Notice(code="fallback_over_limit", message=message).model_dump()]


def _forecast_gap(
    forecast: Forecast | None, design: Design, customers: Sequence[Customer]
) -> str | None:
    if forecast is None or forecast.end != design.end:
        return "there is no forecast for this interval"
    if lacking := [each.id for each in customers if each.id not in forecast.loads]:
        return f"the forecast lacks {some_of(lacking)}"
    return None
