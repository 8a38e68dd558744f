"""Invented weeks of Wattle Street's load, sun and charging, as the files that a backtest takes."""

import csv
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from app.demo import households, street
from solver_core.arrays import Reals
from solver_core.formats.case import Case, CaseNetwork, Customer, Policy
from solver_core.readers.starting_case import case_as_text

FIRST_DAY = date(2025, 10, 13)  # the clocks don't change in the weeks that follow
HISTORY_DAYS, REPLAYED_DAYS = 28, 2
PERIODS = 48

_HOURS = (np.arange(PERIODS) + 0.5) * 24 / PERIODS
_SOLAR_NOON_H, _HALF_DAY_H = 13.0, 6.7


class Sample(NamedTuple):
    case: Path
    loads: Path
    solar: Path
    charging: Path
    first_day: date  # to replay


def write_sample(folder: Path) -> Sample:
    """The same every time. Batteries rest, so a home's inverter gives only what its roof does."""
    midnight = datetime.combine(FIRST_DAY, time(), ZoneInfo(households.TIMEZONE))
    days, step = HISTORY_DAYS + REPLAYED_DAYS, timedelta(days=1) / PERIODS
    starts = [midnight + k * step for k in range(days * PERIODS)]
    usual = [households.forecast(start).customers for start in starts[:PERIODS]]
    usual_kw = np.array([[load.load_kw for load in loads] for loads in usual])
    case, rng = _case(), np.random.default_rng(1)
    roofs = [c for c in case.customers if c.solar_kwp]
    chargers = [c for c in case.customers if c.max_import_kw]

    folder.mkdir(parents=True, exist_ok=True)
    (folder / case.network.path).write_text(street.opendss_model(), encoding="utf-8")
    (path := folder / "wattle-street.json").write_text(case_as_text(case), encoding="utf-8")
    return Sample(
        path,
        _write(folder / "loads.csv", starts, case.customers, _loads_kw(rng, days, usual_kw)),
        _write(folder / "solar.csv", starts, roofs, _solar_kw(rng, days, roofs)),
        _write(folder / "charging.csv", starts, chargers, _charging_kw(rng, days, chargers)),
        FIRST_DAY + timedelta(days=HISTORY_DAYS),
    )


def _case() -> Case:
    devices = {}
    for own in households.capabilities():
        is_charger = own.max_import_kw > own.max_export_kw
        solar = {"max_export_kw": own.max_export_kw, "solar_kwp": round(1.2 * own.max_export_kw, 1)}
        devices[own.id] = {"max_import_kw": own.max_import_kw} if is_charger else solar
    customers = [
        Customer.model_validate({"id": h.id, "load_kw": 0, "load_kvar": 0, **devices.get(h.id, {})})
        for h in street.HOUSES
    ]
    return Case(
        network=CaseNetwork(path="wattle-street.dss", nominal_voltage_v=street.NOMINAL_VOLTAGE_V),
        policy=Policy(
            v_min_pu=0.94, v_max_pu=1.1, sharing="by_use", solar_spread=0.4, solar_dropouts=1
        ),
        customers=customers,
    )


def _loads_kw(rng: np.random.Generator, days: int, usual_kw: Reals) -> Reals:
    """Skewed as homes' loads are, and higher for everybody on some days."""
    weather = rng.lognormal(0, 0.12, (days, 1, 1))
    swing = rng.gamma(3, 1 / 3, (days, *usual_kw.shape))
    load_kw: Reals = usual_kw + np.clip(usual_kw, 0.3, 1) * (weather * swing - 1)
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


def _write(path: Path, starts: list[datetime], homes: list[Customer], kw: Reals) -> Path:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer, rows = csv.writer(file), (kw.reshape(len(starts), -1).round(3) + 0.0).tolist()
        writer.writerow(["start", *(home.id for home in homes)])
        writer.writerows([at.isoformat(), *row] for at, row in zip(starts, rows, strict=True))
    return path
