"""Solar from installed sizes and a place, for feeders where none was measured."""

from datetime import UTC, datetime, timedelta

import numpy as np

from solver_core.arrays import Reals
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import Case

TILT_DEGREES = 20  # toward the equator
AIR_C = 20
POWER_PER_C = -0.004  # crystalline silicon
LOSSES = 0.14  # PVWatts's default: dirt, shade, wiring and age


def clear_sky_solar_kw(
    starts: list[datetime], interval: timedelta, place: tuple[float, float], case: Case
) -> Reals:
    """(intervals, customers) with no cloud. A roof's size is its `solar_kwp`, or its inverter's."""
    try:
        import pandas as pd
        import pvlib
    except ImportError:
        message = "needs pvlib: install it with pip install 'leeway-doe[solar]'"
        raise InputError(InputProblem("--place", message)) from None

    latitude, longitude = place
    middles = pd.DatetimeIndex([start.astimezone(UTC) + interval / 2 for start in starts])
    site = pvlib.location.Location(latitude, longitude, altitude=0)
    sun = site.get_solarposition(middles)
    sky = site.get_clearsky(middles, solar_position=sun)
    on_roof = pvlib.irradiance.get_total_irradiance(
        TILT_DEGREES,
        180 if latitude > 0 else 0,
        sun["apparent_zenith"],
        sun["azimuth"],
        dni=sky["dni"],
        ghi=sky["ghi"],
        dhi=sky["dhi"],
    )["poa_global"]
    cell_c = pvlib.temperature.faiman(on_roof, AIR_C)
    per_kwp = pvlib.pvsystem.pvwatts_dc(on_roof, cell_c, 1 - LOSSES, POWER_PER_C)
    size_kwp = [c.solar_kwp or c.max_export_kw for c in case.customers]
    solar_kw = np.outer(np.nan_to_num(per_kwp.to_numpy()), size_kwp)
    clipped_kw: Reals = np.clip(solar_kw, 0, [c.max_export_kw for c in case.customers]).round(3)
    return clipped_kw
