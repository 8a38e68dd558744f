"""Who lives in the street: their equipment, their aggregators, and their load through the day."""

import math
import random
from datetime import datetime
from typing import Final
from zoneinfo import ZoneInfo

from app.demo.street import HOUSES, House
from app.schemas.customers import Capability, CustomerRecord
from app.schemas.forecasts import IntervalForecast, Load

TIMEZONE = "Australia/Adelaide"
BATTERY_FLEET = "sunbank"
CHARGER_FLEET = "voltway"
VOLT_VAR: Final = "as4777_australia_a"
POLICY = {
    "v_min_pu": 0.9,
    "v_max_pu": 1.1,
    "reserved_power_factor": 0.98,
    "sharing": "by_use",
    "solar_spread": 0.4,
    "solar_dropouts": 1,
}
STATIC_EXPORT_KW = 1.5  # what homes with only solar were held to, and now fall back on

# Dealt to the houses in turn. `old_solar` can't be controlled, so it is part of the fixed load.
_KINDS = (
    "battery",
    "fleet_battery",
    "plain",
    "solar",
    "fleet_charger",
    "old_solar",
    "fleet_battery",
)
_AGGREGATORS = {"fleet_battery": BATTERY_FLEET, "fleet_charger": CHARGER_FLEET}

# Export and import in kW, reactive power in kvar either way, and the inverter's kVA.
_EQUIPMENT = {
    "battery": (8.0, 5.0, 3.0, 8.5),
    "fleet_battery": (10.0, 5.0, 3.0, 10.5),
    "solar": (6.0, 0.0, 2.5, 6.0),
    "fleet_charger": (5.0, 7.0, 2.0, 7.4),
}


def _kind(house: House) -> str:
    return _KINDS[(house.number - 1) % len(_KINDS)]


def register() -> list[CustomerRecord]:
    return [
        CustomerRecord(
            id=house.id,
            aggregator=_AGGREGATORS.get(_kind(house)),
            connection_point_id=f"WS{house.number:04}",
            fallback_export_kw=0.5 if _kind(house) in _EQUIPMENT else 0.0,
            fallback_import_kw=1.0 if _kind(house) in _EQUIPMENT else 0.0,
        )
        for house in HOUSES
    ]


def inverters() -> list[CustomerRecord]:
    """What the operator knows of the homes that have only solar, on top of the register."""
    return [
        CustomerRecord(
            id=house.id,
            solar_kwp=roof_kwp(house),
            fallback_export_kw=STATIC_EXPORT_KW,
            holds_site_limits=True,
            volt_var=VOLT_VAR,
            volt_var_rating_kva=_EQUIPMENT["solar"][-1],
            volt_var_trusted=True,
        )
        for house in HOUSES
        if _kind(house) == "solar"
    ]


def roof_kwp(house: House) -> float:
    """Of solar that can be controlled."""
    has_roof = _kind(house) in ("solar", "battery", "fleet_battery")
    return round(1.2 * _EQUIPMENT[_kind(house)][0], 1) if has_roof else 0.0


def capabilities() -> list[Capability]:
    declared = []
    for house in HOUSES:
        if equipment := _EQUIPMENT.get(_kind(house)):
            export_kw, import_kw, reactive_kvar, rating_kva = equipment
            capability = Capability(
                id=house.id,
                max_export_kw=export_kw,
                max_import_kw=import_kw,
                max_inject_kvar=reactive_kvar,
                max_absorb_kvar=reactive_kvar,
                rating_kva=rating_kva,
                coordinated=_kind(house) in _AGGREGATORS,
            )
            declared.append(capability)
    return declared


def forecast(start: datetime) -> IntervalForecast:
    local = start.astimezone(ZoneInfo(TIMEZONE))
    hour = local.hour + local.minute / 60
    return IntervalForecast(start=start, customers=[_load(house, hour) for house in HOUSES])


def usual_demand_kw(house: House, hour: float) -> float:
    habits = random.Random(house.number)
    size, lateness_h = habits.uniform(0.6, 1.4), habits.uniform(-1, 1)
    breakfast, evening = _bump(hour, 7.5 + lateness_h, 1.1), _bump(hour, 18.8 + lateness_h, 1.8)
    return size * (0.35 + 0.7 * breakfast + 1.8 * evening)


def _load(house: House, hour: float) -> Load:
    demand_kw = usual_demand_kw(house, hour)
    solar_kw = 3.0 * _bump(hour, 12.5, 2.6) if _kind(house) == "old_solar" else 0.0
    return Load(
        id=house.id,
        load_kw=round(demand_kw - solar_kw, 3),
        load_kvar=round(0.3 * demand_kw, 3),
        load_error_kw=round(0.2 * (demand_kw + solar_kw), 3),
    )


def _bump(hour: float, peak_hour: float, width_h: float) -> float:
    distance_h = (hour - peak_hour + 12) % 24 - 12
    return math.exp(-((distance_h / width_h) ** 2) / 2)
