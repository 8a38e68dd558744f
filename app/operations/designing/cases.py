"""Turning a feeder's stored inputs into the case of one interval."""

import json
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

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
from app.operations.inputs.sky import sky_in
from app.operations.inputs.switching import Holding
from app.store.csip import CsipDevice
from app.store.tables import Customer, Declaration, Design, Feeder, Forecast, Json, NetworkUpload
from solver_core.formats.case import Policy
from solver_core.formats.result import Notice
from solver_core.notices import some_of

_LOAD_FIELDS = ("load_kw", "load_kvar", "load_error_kw", "load_error_kvar")
_BEYOND_A_FALLBACK = ("cohort", "max_inject_kvar", "max_absorb_kvar")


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
    inputs = _Inputs(session, feeder, designs)
    refused = []
    for design in designs:
        interval = Span(design.start, design.end)
        holding = inputs.models.over(interval)
        design.revision, design.network_id = feeder.revision, holding.uploads[0].id
        on_models = inputs.on_each(design, holding, holding.uploads)
        if isinstance(on_models, Notice):
            refused.append((design, on_models))
            continue
        forecast, declared = inputs.forecasts[design.start], inputs.declared_at(design.start)
        _, customers, rows, _ = on_models[0]
        sky = sky_in(feeder, policy, interval, customers, declared)
        is_late = publishing_at is not None and publishing_at > feeder.gate_of(design.start)
        # A late design would be served with its plain limits anyway, and so would one for a switch.
        if sky and not is_late and len(on_models) == 1:
            design.sky = sky.model_dump(mode="json")
            for row in rows:
                if roof := sky.roofs.get(row["id"]):
                    row["solar_kwp"] = roof.solar_kwp
        cases = {on.upload.id: _case(on.upload, forecast, policy, on.rows) for on in on_models}
        design.case = cases[design.network_id]
        if len(cases) > 1:
            design.switching_cases = [{"network_id": n, "case": case} for n, case in cases.items()]
        allowance = Allowance.of(feeder, forecast, design.case)
        design.allowance = allowance.stored() if allowance else None
        design.holds_for = [
            Conditions.of(on.upload, policy, forecast, on.curves).model_dump() for on in on_models
        ]
        design.warnings = _fallbacks_over_limit(customers, rows, declared)
    return refused


def cases_to_check(
    session: Session, feeder: Feeder, design: Design, network_id: int
) -> list[str] | Notice:
    """The present case of a finished design's interval on one model, or why there is none.

    Its limits at the meter came from its own forecast, so if the loads have changed since, there is
    a second case with those. Neither counts on the sky, as only plain limits are checked.
    """
    inputs = _Inputs(session, feeder, [design])
    holding = inputs.models.over(Span(design.start, design.end))
    upload = session.get_one(NetworkUpload, network_id)
    on_models = inputs.on_each(design, holding, [upload])
    if isinstance(on_models, Notice):
        return on_models
    assert design.case is not None
    own = {row["id"]: row for row in json.loads(design.case)["customers"]}
    present = on_models[0].rows
    as_designed = [
        row
        | {name: figure for name, figure in own.get(row["id"], {}).items() if name in _LOAD_FIELDS}
        for row in present
    ]
    forecast, policy = inputs.forecasts[design.start], Policy(**feeder.policy)
    cases = (_case(upload, forecast, policy, rows) for rows in (present, as_designed))
    return list(dict.fromkeys(cases))


class _OnModel(NamedTuple):
    """One interval's customers, as one model has them."""

    upload: NetworkUpload
    customers: list[Customer]
    rows: list[Json]
    curves: dict[str, Curve]


class _Inputs:
    """What is stored for some intervals, which are in order."""

    def __init__(self, session: Session, feeder: Feeder, designs: Sequence[Design]) -> None:
        span = Span(designs[0].start, designs[-1].end)
        self._register = load_customers(session, feeder)
        self.forecasts = forecasts_at(session, feeder, [design.start for design in designs])
        self._declarations = declarations_over(session, feeder, span)
        self._inverters, self._on_csip = Inverters(session, feeder, span), _on_csip(session, feeder)
        self.models = self._inverters.models

    def declared_at(self, start: datetime) -> dict[str, Declaration]:
        return in_force_at(self._declarations, start)

    def on_each(
        self, design: Design, holding: Holding, uploads: Sequence[NetworkUpload]
    ) -> list[_OnModel] | Notice:
        if refusal := holding.not_ready or _nobody_stays(holding, self._register):
            return refusal
        forecast, declared = self.forecasts.get(design.start), self.declared_at(design.start)
        found = []
        for upload in uploads:
            # The past may be on a plan whose customers have since left the register.
            names = upload.customer_ids or self._register
            customers = [self._register[name] for name in names if name in self._register]
            curves = _forecast_gap(forecast, design, customers) or _curves(
                self._inverters, design, upload
            )
            if isinstance(curves, Notice):
                return curves
            assert forecast is not None
            rows = _rows(customers, forecast, declared, curves, self._on_csip)
            rows = [_on_fallback(row) if row["id"] in holding.absent else row for row in rows]
            found.append(_OnModel(upload, customers, rows, curves))
        return found


def _nobody_stays(holding: Holding, register: Collection[str]) -> Notice | None:
    if holding.absent and holding.absent.issuperset(register):
        return Notice(code="bad_input", message="no customer is on the feeder throughout")
    return None


def _on_fallback(row: Json) -> Json:
    """For a customer that is on the feeder for only a part of the interval."""
    kept = {name: value for name, value in row.items() if name not in _BEYOND_A_FALLBACK}
    return kept | {"max_export_kw": row["firm_export_kw"], "max_import_kw": row["firm_import_kw"]}


def _curves(
    inverters: Inverters, design: Design, upload: NetworkUpload
) -> dict[str, Curve] | Notice:
    """Curves are checked when they are given, so only a new network can leave one unfit."""
    try:
        return inverters.curves_at(design.start, upload)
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
    network |= source_figures(forecast, upload)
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
