"""Turning a feeder's stored inputs into the case of one interval."""

import json
from collections.abc import Sequence

from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.conditions import Conditions
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import fallback_uses_kw
from app.operations.inputs.forecasts import forecasts_at
from app.operations.inputs.networks import network_in_use
from app.store.tables import Customer, Declaration, Design, Feeder, Forecast, Json, NetworkUpload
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
            refused.append((design, reason))
            continue
        assert forecast is not None
        declared = in_force_at(declarations, design.start)
        rows = [
            case_row(each, forecast.loads[each.id], declared.get(each.id)) for each in customers
        ]
        design.case = _case(upload, forecast, policy, rows)
        design.holds_for = [Conditions.of(upload, policy, forecast.source_pu).model_dump()]
        design.warnings = _fallbacks_over_limit(customers, rows, declared)
    return refused


def cases_to_check(session: Session, feeder: Feeder, design: Design) -> list[str] | Notice:
    """The present case of a finished design's interval, or the reason why there is none.

    Its limits at the meter came from its own forecast, so if the loads have changed since, there is
    a second case with those.
    """
    customers = list(load_customers(session, feeder).values())
    forecast = forecasts_at(session, feeder, [design.start]).get(design.start)
    if reason := _forecast_gap(forecast, design, customers):
        return reason
    assert forecast is not None
    assert design.case is not None
    interval = Span(design.start, design.end)
    declared = in_force_at(declarations_over(session, feeder, interval), design.start)
    own = {row["id"]: row for row in json.loads(design.case)["customers"]}
    present = [case_row(each, forecast.loads[each.id], declared.get(each.id)) for each in customers]
    as_designed = [
        row | {name: own.get(row["id"], row)[name] for name in forecast.loads[row["id"]]}
        for row in present
    ]
    upload, policy = network_in_use(session, feeder), Policy(**feeder.policy)
    cases = (_case(upload, forecast, policy, rows) for rows in (present, as_designed))
    return list(dict.fromkeys(cases))


def case_row(customer: Customer, load: Json, declaration: Declaration | None) -> Json:
    """One customer as the solver sees it."""
    capability = declaration.capability if declaration else None
    row = {"id": customer.id, **load, **(capability or {})}
    if row.pop("coordinated", False):
        row["cohort"] = customer.aggregator
    for side, fallback_kw in fallback_uses_kw(customer, load, capability).items():
        limit_kw, weight = (
            getattr(customer, f"{side}_limit_kw"),
            getattr(customer, f"{side}_weight"),
        )
        capability_kw = row.get(f"max_{side}_kw", fallback_kw)
        if declaration and limit_kw is not None:
            capability_kw = min(capability_kw, limit_kw)
        row[f"max_{side}_kw"] = capability_kw
        row[f"firm_{side}_kw"] = min(fallback_kw, capability_kw)
        row[f"{side}_weight"] = limit_kw if weight is None else weight
    return {field: value for field, value in row.items() if value is not None}


def _case(upload: NetworkUpload, forecast: Forecast, policy: Policy, rows: list[Json]) -> str:
    network = {"path": upload.filename, **upload.settings}
    if forecast.source_pu is not None:
        network["source_pu"] = forecast.source_pu
    return json.dumps({"network": network, "policy": policy.model_dump(), "customers": rows})


def _fallbacks_over_limit(
    customers: Sequence[Customer], rows: Sequence[Json], declared: dict[str, Declaration]
) -> list[Json]:
    """Warn where the connection agreement keeps a design from reserving a fallback."""
    names = [
        f"{customer.id} ({side})"
        for customer, row in zip(customers, rows, strict=True)
        if customer.id in declared
        for side, kw in fallback_uses_kw(customer, row, declared[customer.id].capability).items()
        if kw > row[f"firm_{side}_kw"]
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
) -> Notice | None:
    if forecast is None or forecast.end != design.end:
        return Notice(code="missing_forecast", message="there is no forecast for this interval")
    if lacking := [each.id for each in customers if each.id not in forecast.loads]:
        return Notice(code="missing_forecast", message=f"the forecast lacks {some_of(lacking)}")
    return None
