"""Turning a feeder's stored inputs into the case of one interval."""

import json
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.designing.allowances import Allowance
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.conditions import Conditions
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import fallback_uses
from app.operations.inputs.forecasts import forecasts_at, source_figures
from app.operations.inputs.given_curves import CurveError
from app.operations.inputs.inverters import Curve, Inverters
from app.operations.inputs.networks import network_in_use
from app.operations.inputs.sky import sky_in
from app.store.csip import CsipDevice
from app.store.tables import Customer, Declaration, Design, Feeder, Forecast, Json, NetworkUpload
from solver_core.formats.case import Policy
from solver_core.formats.result import Notice
from solver_core.notices import some_of

_LOAD_FIELDS = ("load_kw", "load_kvar", "load_error_kw", "load_error_kvar")


def take_inputs(
    session: Session,
    feeder: Feeder,
    policy: Policy,
    designs: Sequence[Design],
    publishing_at: datetime | None,
) -> list[tuple[Design, Notice]]:
    """Give each design its case. Returns those that can have none, with the reason.

    The feeder must be locked, so that the cases and the revision agree. `publishing_at` is the
    present time, or None for designs that won't be published.
    """
    upload = network_in_use(session, feeder)
    customers = list(load_customers(session, feeder).values())
    forecasts = forecasts_at(session, feeder, [design.start for design in designs])
    span = Span(designs[0].start, designs[-1].end)
    declarations = declarations_over(session, feeder, span)
    inverters, on_csip = Inverters(session, feeder, span), _on_csip(session, feeder)
    refused = []
    for design in designs:
        design.revision, design.network_id = feeder.revision, upload.id
        forecast = forecasts.get(design.start)
        curves = _forecast_gap(forecast, design, customers) or _curves(inverters, design)
        if isinstance(curves, Notice):
            refused.append((design, curves))
            continue
        assert forecast is not None
        declared = in_force_at(declarations, design.start)
        rows = _rows(customers, forecast, declared, curves, on_csip)
        sky = sky_in(feeder, policy, Span(design.start, design.end), customers, declared)
        is_late = publishing_at is not None and publishing_at > feeder.gate_of(design.start)
        if sky and not is_late:  # a late design would be served with its plain limits anyway
            design.sky = sky.model_dump(mode="json")
            for row in rows:
                if roof := sky.roofs.get(row["id"]):
                    row["solar_kwp"] = roof.solar_kwp
        design.case = _case(upload, forecast, policy, rows)
        allowance = Allowance.of(feeder, forecast, design.case)
        design.allowance = allowance.stored() if allowance else None
        design.holds_for = [Conditions.of(upload, policy, forecast, curves).model_dump()]
        design.warnings = _fallbacks_over_limit(customers, rows, declared)
    return refused


def cases_to_check(session: Session, feeder: Feeder, design: Design) -> list[str] | Notice:
    """The present case of a finished design's interval, or the reason why there is none.

    Its limits at the meter came from its own forecast, so if the loads have changed since, there is
    a second case with those. Neither counts on the sky, as only plain limits are checked.
    """
    customers = list(load_customers(session, feeder).values())
    forecast = forecasts_at(session, feeder, [design.start]).get(design.start)
    interval = Span(design.start, design.end)
    inverters = Inverters(session, feeder, interval)
    curves = _forecast_gap(forecast, design, customers) or _curves(inverters, design)
    if isinstance(curves, Notice):
        return curves
    assert forecast is not None
    assert design.case is not None
    declared = in_force_at(declarations_over(session, feeder, interval), design.start)
    own = {row["id"]: row for row in json.loads(design.case)["customers"]}
    present = _rows(customers, forecast, declared, curves, _on_csip(session, feeder))
    as_designed = [
        row
        | {name: figure for name, figure in own.get(row["id"], {}).items() if name in _LOAD_FIELDS}
        for row in present
    ]
    upload, policy = network_in_use(session, feeder), Policy(**feeder.policy)
    cases = (_case(upload, forecast, policy, rows) for rows in (present, as_designed))
    return list(dict.fromkeys(cases))


def _curves(inverters: Inverters, design: Design) -> dict[str, Curve] | Notice:
    """Curves are checked when they are given, so only a new network can leave one unfit."""
    try:
        return inverters.curves_at(design.start)
    except CurveError as error:
        return Notice(code="bad_input", message=str(error))


def _on_csip(session: Session, feeder: Feeder) -> set[str]:
    """The customers whose devices an aggregator registered. Others have an LFDI in the register."""
    theirs = CsipDevice.feeder_id == feeder.id, CsipDevice.removed_at.is_(None)
    return {*filter(None, session.scalars(select(CsipDevice.customer_id).where(*theirs)))}


def _rows(
    customers: Sequence[Customer],
    forecast: Forecast,
    declared: dict[str, Declaration],
    curves: dict[str, Curve],
    on_csip: set[str],
) -> list[Json]:
    return [
        case_row(
            each,
            forecast.loads[each.id],
            declared.get(each.id),
            curves.get(each.id),
            is_on_csip=each.id in on_csip,
        )
        for each in customers
    ]


def case_row(
    customer: Customer,
    load: Json,
    declaration: Declaration | None,
    curve: Curve | None,
    *,
    is_on_csip: bool = False,
) -> Json:
    """One customer as the solver sees it."""
    capability = declaration.capability if declaration else None
    row = {"id": customer.id, **load, **(capability or {})}
    if row.pop("coordinated", False):
        row["cohort"] = customer.aggregator
    holds = row.pop("holds_site_limits", False) or is_on_csip or customer.lfdi is not None
    if customer.holds_site_limits is not None:
        holds = customer.holds_site_limits
    if holds and "cohort" not in row:  # a member may be dispatched beyond its own limits
        row["holds_site_limits"] = True
    fallback = fallback_uses(customer, load["load_kw"], capability)
    export_kw, import_kw = fallback
    if capability:
        export_kw = _capped(capability["max_export_kw"], customer.export_limit_kw)
        import_kw = _capped(capability["max_import_kw"], customer.import_limit_kw)
    row |= {
        "max_export_kw": export_kw,
        "firm_export_kw": min(fallback.export_kw, export_kw),
        "export_weight": _weight(customer.export_weight, customer.export_limit_kw),
        "max_import_kw": import_kw,
        "firm_import_kw": min(fallback.import_kw, import_kw),
        "import_weight": _weight(customer.import_weight, customer.import_limit_kw),
    }
    if curve:
        row |= {"volt_var": curve.points, "volt_var_trusted": curve.trusted}
    return {field: value for field, value in row.items() if value is not None}


def _capped(declared_kw: float, limit_kw: float | None) -> float:
    return declared_kw if limit_kw is None else min(declared_kw, limit_kw)


def _weight(weight: float | None, limit_kw: float | None) -> float | None:
    return limit_kw if weight is None else weight


def _case(upload: NetworkUpload, forecast: Forecast, policy: Policy, rows: list[Json]) -> str:
    network = {"path": upload.filename, **upload.settings}
    network |= source_figures(forecast, upload.settings)
    return json.dumps({"network": network, "policy": policy.model_dump(), "customers": rows})


def _fallbacks_over_limit(
    customers: Sequence[Customer], rows: Sequence[Json], declared: dict[str, Declaration]
) -> list[Json]:
    """Warn where the connection agreement keeps a design from reserving a fallback."""
    names = []
    for customer, row in zip(customers, rows, strict=True):
        if declaration := declared.get(customer.id):
            fallback = fallback_uses(customer, row["load_kw"], declaration.capability)
            if fallback.export_kw > row["firm_export_kw"]:
                names.append(f"{customer.id} (export)")
            if fallback.import_kw > row["firm_import_kw"]:
                names.append(f"{customer.id} (import)")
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
