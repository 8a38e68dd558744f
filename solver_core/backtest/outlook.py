"""From what was known before a day to the case of each of its intervals."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from solver_core.arrays import Reals
from solver_core.backtest.homes import Past
from solver_core.errors import InputError, InputProblem
from solver_core.forecasting.history import around
from solver_core.forecasting.use import USE_DAYS, USE_MINUTES, expected_use
from solver_core.formats.case import USUAL_KVAR_PER_KW, Case

# Speed. Meters show a few watts of solar at night. A time of day that has had no more than this
# share of the busiest one's use gets no design.
LEAST_USE = 0.001

_WITHOUT_LOAD = {
    **dict.fromkeys(("load_kw", "load_kvar", "load_error_kw", "load_error_kvar"), 0.0),
    **dict.fromkeys(("scenario_load_kw", "scenario_load_kvar")),
}


@dataclass(frozen=True)
class Outlook:
    """One interval, as it looked the day before. Lists have an entry for each customer."""

    load_kw: Reals  # (customers,)
    samples_kw: Reals  # (samples, customers) loads that it may have
    expected_export_kw: list[list[float] | None]
    expected_import_kw: list[list[float] | None]
    curtailed_share: list[float | None]


def replayed_case(case: Case) -> Case:
    """The case's network, policy and devices, with each device holding its own meter.

    Nobody knows how an aggregator would have dispatched, so cohorts' members stand alone.
    """
    policy = case.policy
    if not policy.ac_secure or policy.reactive_setpoints != "zero":
        message = "a backtest replays what the service would publish, which needs ac_secure true"
        raise InputError(InputProblem("policy", f"{message} and reactive_setpoints zero"))
    if not any(c.max_export_kw or c.max_import_kw for c in case.customers):
        message = "none has a max_export_kw or a max_import_kw, so there is nothing to limit"
        raise InputError(InputProblem("customers", message))
    if "sharing" not in policy.model_fields_set:
        policy = policy.model_copy(update={"sharing": "by_use"})
    changes = _WITHOUT_LOAD | {"cohort": None, "holds_site_limits": True}
    customers = [customer.model_copy(update=changes) for customer in case.customers]
    return case.model_copy(update={"policy": policy, "customers": customers})


def periods_in_use(past: Past, day: date) -> list[int]:
    """The times of day at or beside which devices have lately wanted to use the network."""
    periods = len(past.forecast.load_kw)
    is_used = np.zeros(periods, dtype=bool)
    for wanted in (past.exports, past.imports):
        total_kw = np.nansum(wanted.recent(day, USE_DAYS).kw, axis=2, keepdims=True)
        use = np.array([around(total_kw, period, USE_MINUTES).sum() for period in range(periods)])
        is_used |= use > LEAST_USE * use.max()
    return np.flatnonzero(is_used).tolist()


def outlook_for(past: Past, day: date, period: int, curtailed: list[float | None]) -> Outlook:
    return Outlook(
        load_kw=past.forecast.load_kw[period].round(3),
        samples_kw=past.forecast.samples_kw(period),
        expected_export_kw=expected_use(past.exports, day, period),
        expected_import_kw=expected_use(past.imports, day, period),
        curtailed_share=curtailed,
    )


def interval_case(case: Case, outlook: Outlook) -> Case:
    """With no allowance for error yet. As in the service, a fallback of 0 at the meter is firm."""
    customers = []
    for i, (own, load_kw) in enumerate(zip(case.customers, outlook.load_kw.tolist(), strict=True)):
        changes = {
            "load_kw": load_kw,
            "load_kvar": round(USUAL_KVAR_PER_KW * load_kw, 3),
            "firm_export_kw": max(own.firm_export_kw, load_kw),
            "firm_import_kw": max(own.firm_import_kw, -load_kw),
            "expected_export_kw": outlook.expected_export_kw[i] if own.max_export_kw else None,
            "expected_import_kw": outlook.expected_import_kw[i] if own.max_import_kw else None,
            "curtailed_share": outlook.curtailed_share[i],
        }
        customers.append(own.model_copy(update=changes))
    return case.model_copy(update={"customers": customers})
