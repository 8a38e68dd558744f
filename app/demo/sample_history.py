"""Invented weeks of Wattle Street's load, sun and charging, for the demo and its backtest."""

import csv
from datetime import date, datetime, time, timedelta
from itertools import compress
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from app.demo import households, street
from app.schemas.volt_var import PRESETS
from solver_core.arrays import Reals
from solver_core.formats.case import Case, CaseNetwork, Customer, Policy
from solver_core.readers.starting_case import case_as_text

FIRST_DAY = date(2025, 10, 13)  # the clocks don't change in the weeks that follow
HISTORY_DAYS, REPLAYED_DAYS = 28, 2
PERIODS = 48

_HOURS = (np.arange(PERIODS) + 0.5) * 24 / PERIODS
_MILD_WEATHER = 0.6  # of the usual demand, as it is spring
_SOLAR_NOON_H, _HALF_DAY_H = 13.0, 6.7


class Sample(NamedTuple):
    case: Path
    loads: Path
    solar: Path
    charging: Path
    first_day: date  # to replay


class Weeks(NamedTuple):
    """(days, periods, houses) by the local clock, with no limit on anyone."""

    load_kw: Reals
    solar_kw: Reals
    charging_kw: Reals


def invented_weeks() -> Weeks:
    """The same every time. Batteries rest, so a home's inverter gives only what its roof does."""
    days, homes, rng = HISTORY_DAYS + REPLAYED_DAYS, _case().customers, np.random.default_rng(1)
    usual_kw = [[households.usual_demand_kw(h, hour) for h in street.HOUSES] for hour in _HOURS]
    load_kw = _loads_kw(rng, days, _MILD_WEATHER * np.array(usual_kw))
    return Weeks(load_kw, _solar_kw(rng, days, homes), _charging_kw(rng, days, homes))


def write_sample(folder: Path) -> Sample:
    """The weeks and the street, as the files that a backtest takes."""
    case, weeks = _case(), invented_weeks()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / case.network.path).write_text(street.opendss_model(), encoding="utf-8")
    (path := folder / "wattle-street.json").write_text(case_as_text(case), encoding="utf-8")
    return Sample(
        path,
        _write(folder / "loads.csv", weeks.load_kw),
        _write(folder / "solar.csv", weeks.solar_kw),
        _write(folder / "charging.csv", weeks.charging_kw),
        FIRST_DAY + timedelta(days=HISTORY_DAYS),
    )


def _starts(days: int) -> list[datetime]:
    midnight = datetime.combine(FIRST_DAY, time(), ZoneInfo(households.TIMEZONE))
    return [midnight + k * timedelta(days=1) / PERIODS for k in range(days * PERIODS)]


def _case() -> Case:
    devices: dict[str, dict[str, object]] = {}
    sizes_kwp = {house.id: households.roof_kwp(house) for house in street.HOUSES}
    preset = PRESETS[households.VOLT_VAR]
    for own in households.capabilities():
        if not sizes_kwp[own.id]:
            devices[own.id] = {"max_import_kw": own.max_import_kw}
            continue
        devices[own.id] = {"max_export_kw": own.max_export_kw, "solar_kwp": sizes_kwp[own.id]}
    for each in households.inverters():
        kvar = np.multiply([preset.inject, 0, 0, -preset.absorb], each.volt_var_rating_kva or 0)
        curve = [*zip(preset.voltages, kvar.round(3).tolist(), strict=True)]
        devices[each.id] |= {"volt_var": curve, "volt_var_trusted": True}
    customers = [
        Customer.model_validate({"id": h.id, "load_kw": 0, "load_kvar": 0, **devices.get(h.id, {})})
        for h in street.HOUSES
    ]
    return Case(
        network=CaseNetwork(path="wattle-street.dss", nominal_voltage_v=street.NOMINAL_VOLTAGE_V),
        policy=Policy.model_validate(households.POLICY),
        customers=customers,
    )


def _loads_kw(rng: np.random.Generator, days: int, usual_kw: Reals) -> Reals:
    """Skewed as homes' loads are, and higher for everybody on some days."""
    weather = rng.lognormal(0, 0.12, (days, 1, 1))
    swing = rng.gamma(3, 1 / 3, (days, *usual_kw.shape))
    load_kw: Reals = usual_kw + np.minimum(usual_kw, 1) * (weather * swing - 1)
    return load_kw


def _solar_kw(rng: np.random.Generator, days: int, roofs: list[Customer]) -> Reals:
    noon_h = _SOLAR_NOON_H + rng.uniform(-0.4, 0.4, len(roofs))  # as each roof faces
    height = np.cos(np.clip((_HOURS[:, None] - noon_h) / _HALF_DAY_H, -1, 1) * np.pi / 2)
    cloud = rng.beta(0.7, 2, (days, 1, 1)) * rng.uniform(0.4, 1, (days, PERIODS, 1))
    sun = 0.85 * height**1.4 * (1 - cloud) * rng.uniform(0.92, 1, (days, PERIODS, len(roofs)))
    return np.minimum(sun * [c.solar_kwp for c in roofs], [c.max_export_kw for c in roofs])


def _charging_kw(rng: np.random.Generator, days: int, chargers: list[Customer]) -> Reals:
    """Most evenings, for an hour or three."""
    shape = (days, 1, len(chargers))
    since_h = _HOURS[:, None] - rng.uniform(18, 20.5, shape)
    is_charging = (since_h > 0) & (since_h < rng.uniform(1, 3, shape)) & (rng.random(shape) < 0.7)
    charging_kw: Reals = is_charging * np.array([c.max_import_kw for c in chargers])
    return charging_kw


def _write(path: Path, kw: Reals) -> Path:
    """With a column for each house that has any."""
    starts, has_any = _starts(len(kw)), kw.any(axis=(0, 1))
    homes, kw = compress(street.HOUSES, np.ravel(has_any)), kw[..., has_any]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer, rows = csv.writer(file), (kw.reshape(len(starts), -1).round(3) + 0.0).tolist()
        writer.writerow(["start", *(home.id for home in homes)])
        writer.writerows([at.isoformat(), *row] for at, row in zip(starts, rows, strict=True))
    return path
