"""The numerics of a refresh, and of a design's allowance for error. For the solver process."""

from datetime import datetime, timedelta

import numpy as np

from app.jobs.calls import Samples
from app.jobs.load_history import LoadHistory, forecast_for, read_history
from app.jobs.sky_review import review_sky
from app.operations.forecasting.messages import (
    Context,
    LoadOutlook,
    Powers,
    RefreshCall,
    Refreshed,
    SourceEstimates,
    Voltages,
)
from app.schemas.forecasts import LoadOrigin
from app.schemas.sky import SkyReview
from app.schemas.voltage import VoltageMismatch
from solver_core.arrays import Reals
from solver_core.errors import DesignError
from solver_core.estimation.disagreement import Disagreement
from solver_core.estimation.readings import BusMeter, Readings
from solver_core.estimation.review import review_voltages
from solver_core.estimation.source_forecast import DAILY_DECAY, forecast_source
from solver_core.forecasting.use import curtailed_shares, expected_use
from solver_core.formats.case import MAX_SOURCE_ERROR_PU, PER_UNIT_RANGE, Case, Customer
from solver_core.network.storage import load_network
from solver_core.volt_var import Curves

_DAY = timedelta(days=1)
_RANGE = (0.005, 0.995)  # the quantiles of a load's samples that are stored beside its forecast
_WIDEST_BAND_PU = 0.99 * MAX_SOURCE_ERROR_PU  # it is stored a little wider
_WORDS = {
    "wrong_phase": "{name} seems to be on phase {phase}",
    "reversed_power": "{name} seems to report export as import, and import as export",
    "impedance": "{name} seems to have {ohm:.2f} ohm {more} in its connection than the model",
    "offset": "{name} reads {volts:.1f} V too {high}, as a faulty meter or another tap would",
    "other_source": "{name} doesn't follow this feeder's source, or its clock is wrong",
    "wrong_unit": "{name} reads so far from its supply's voltage that it may not be in volts",
    "unknown": "{name} differs by {residual_v:.1f} V, for no clear reason",
}


def refresh(call: RefreshCall) -> Refreshed:
    context, stored, new_history = call.context, call.history, None
    estimates, mismatches = _review(call.voltages, context) if call.voltages else (None, [])
    if isinstance(stored, Powers):
        separated = LoadHistory.separated(stored, context.setup, context.customer_ids)
        new_history = stored.digest, separated.dump()
        stored = new_history[1]
    customer_ids = tuple(context.customer_ids)
    history = read_history(stored, customer_ids) if stored else None
    if history and np.isnan(history.site.kw).all():  # a new model has none of its customers
        stored = history = None
    return Refreshed(
        context=context,
        estimates=estimates,
        mismatches=mismatches,
        source=_source_ahead(estimates, context) if estimates and context.starts else {},
        new_history=new_history,
        history_until=history.until if history else None,
        loads={at: _loads_at(stored, customer_ids, at) for at in context.starts} if stored else {},
        sky=review_sky(history, call.sky, context.setup.risk)
        if history and call.sky
        else SkyReview(),
    )


def with_expected_use(case: Case, samples: Samples) -> Case:
    """For sharing by use. Only a solar home's meter shows what it would have exported."""
    if case.policy.sharing != "by_use":
        return case
    history = read_history(samples.history, tuple(each.id for each in case.customers))
    day, period = history.place(samples.start)
    # Fairness is judged on the latest days that are known, however long ago they ended.
    known = history.site.recent(day, 1)
    last_day = known.first_day + len(known.kw) * _DAY
    customers = [
        own.model_copy(update={"expected_export_kw": expected_kw, "curtailed_share": share})
        if own.max_export_kw
        else own
        for own, expected_kw, share in zip(
            case.customers,
            expected_use(history.surplus, day, period),
            curtailed_shares(history.surplus, history.site, last_day),
            strict=True,
        )
    ]
    return case.model_copy(update={"customers": customers})


def samples_for(case: Case, samples: Samples) -> Reals:
    """(samples, customers) loads, with NaN for a customer whose forecast was posted."""
    customer_ids = tuple(each.id for each in case.customers)
    day, period = read_history(samples.history, customer_ids).place(samples.start)
    forecast, _ = forecast_for(samples.history, customer_ids, day)
    is_automatic = np.isin(customer_ids, samples.customer_ids)
    return np.where(is_automatic, forecast.samples_kw(period), np.nan)


def _loads_at(stored: bytes, customer_ids: tuple[str, ...], start: datetime) -> list[LoadOutlook]:
    day, period = read_history(stored, customer_ids).place(start)
    forecast, is_from_meters = forecast_for(stored, customer_ids, day)
    load_kw = forecast.load_kw[period]
    low_kw, high_kw = np.quantile(forecast.samples_kw(period), _RANGE, axis=0)
    figures = np.stack([load_kw, np.minimum(low_kw, load_kw), np.maximum(high_kw, load_kw)], axis=1)
    default: LoadOrigin = "neighbours" if is_from_meters else "typical"
    return [
        LoadOutlook(default if is_default else "readings", *own)
        for is_default, own in zip(
            forecast.is_default[period], figures.round(3).tolist(), strict=True
        )
    ]


def _review(
    given: Voltages, context: Context
) -> tuple[SourceEstimates | None, list[VoltageMismatch]]:
    network, meters, period = load_network(given.network), given.meters, context.setup.period
    if list(network.customer_ids) != meters.customer_ids:
        raise DesignError("the network changed while its readings were being read")
    at_buses = {BusMeter(*place): volts for place, volts in given.at_buses.items()}
    readings = Readings(
        meters.site_kw, meters.site_kvar, meters.voltage_v, _DAY // period, at_buses
    )
    curves = Curves.of(
        [
            Customer(id=name, load_kw=0, load_kvar=0, volt_var=given.curves.get(name))
            for name in network.customer_ids
        ]
    )
    review = review_voltages(network, readings, np.array(given.capability_kw), curves)
    mismatches = [
        _mismatch(each, meters.customer_ids, [*at_buses]) for each in review.disagreements
    ]
    if not len(known := np.flatnonzero(np.isfinite(review.source_pu))):
        return None, mismatches

    def listed(values: Reals) -> list[float | None]:
        return [
            None if np.isnan(x) else x for x in values[known[0] : known[-1] + 1].round(5).tolist()
        ]

    estimates = SourceEstimates(
        start=meters.starts[known[0]],
        period_s=period.seconds,
        source_pu=listed(review.source_pu),
        standard_error_pu=listed(review.standard_error_pu),
        network=given.network_digest,
    )
    if given.before:
        _carry_shift(given.before, estimates, context.now)
    return estimates, mismatches


def _carry_shift(before: SourceEstimates, after: SourceEstimates, now: datetime) -> None:
    """A new model reads the same voltages as another source voltage, as with another tap.

    Either the model was mended, or the network itself changed and the old estimates were right.
    Only later readings can tell, so forecasts allow for both until those have taken over.
    """
    after.shift_pu, after.shifted_at = before.shift_pu, before.shifted_at
    if before.network == after.network:
        return
    then = {before.start_of(row): pu for row, pu in enumerate(before.source_pu) if pu}
    pairs = ((then.get(after.start_of(row)), pu) for row, pu in enumerate(after.source_pu))
    if gaps_pu := [old - new for old, new in pairs if old and new]:
        after.shift_pu, after.shifted_at = float(np.median(gaps_pu)) + _shift_left(before), now


def _shift_left(estimates: SourceEstimates) -> float:
    since = estimates.end - (estimates.shifted_at or estimates.end)
    return float(estimates.shift_pu * DAILY_DECAY ** max(since / _DAY, 0))


def _source_ahead(known: SourceEstimates, context: Context) -> dict[datetime, tuple[float, float]]:
    period = context.setup.period
    rows, of_start = np.unique(
        [(at - known.start) // period for at in context.starts], return_inverse=True
    )
    source_pu, error_pu = np.array([known.source_pu, known.standard_error_pu], dtype=float)
    ahead = forecast_source(source_pu, error_pu, _DAY // period, rows, context.setup.risk)
    if ahead is None:
        return {}
    doubt_pu = _shift_left(known) / 2
    centres = (ahead.source_pu + doubt_pu).clip(*PER_UNIT_RANGE).round(5)[of_start]
    bands = np.minimum(ahead.error_pu + abs(doubt_pu), _WIDEST_BAND_PU)[of_start]
    return dict(
        zip(context.starts, zip(centres.tolist(), bands.tolist(), strict=True), strict=True)
    )


def _mismatch(
    found: Disagreement, customer_ids: list[str], at_buses: list[BusMeter]
) -> VoltageMismatch:
    at_bus = (
        at_buses[found.voltmeter - len(customer_ids)]
        if found.voltmeter >= len(customer_ids)
        else None
    )
    customer = None if at_bus else customer_ids[found.voltmeter]
    ohm, volts = found.extra_ohm or 0.0, found.offset_v or 0.0
    message = _WORDS[found.cause].format(
        name=f"bus {at_bus.bus}" if at_bus else customer,
        phase=found.phase,
        ohm=abs(ohm),
        more="more" if ohm > 0 else "less",
        volts=abs(volts),
        high="high" if volts > 0 else "low",
        residual_v=found.residual_v,
    )
    return VoltageMismatch(
        customer=customer,
        bus=at_bus.bus if at_bus else None,
        cause=found.cause,
        phase=found.phase,
        residual_v=round(found.residual_v, 2),
        message=message,
    )
