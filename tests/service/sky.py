"""A lane of solar homes under one sky, and its worst sun in OpenDSS."""

from itertools import combinations, product

import numpy as np

from solver_core.formats.case import USUAL_KVAR_PER_KW
from tests.service.driver import FEEDER, HALF_HOUR, NOON, interval, model
from tests.service.judge import Extremes, Grid

ROOFS = ("ash", "birch", "cedar", "elm", "fir", "gum")  # on phases 1, 2, 3, 1, 2, 3
SKY = {"solar_spread": 0.2, "solar_dropouts": 0}
SIZE_KWP, LOAD_KW = 8, 0.3
MODEL = model(ROOFS, ohms_per_km=0.5)


def solar(home, **changes):
    return {"id": home, "max_export_kw": SIZE_KWP, "max_import_kw": 0, **changes}


def set_up(operator, work):
    operator.post("/v1/feeders", {"id": "lane", "policy": SKY})
    operator.upload(MODEL)
    work()
    operator.register(*({"id": h, "solar_kwp": SIZE_KWP, "fallback_export_kw": 0.2} for h in ROOFS))
    operator.declare(*map(solar, ROOFS))
    operator.forecast(*(interval(NOON + n * HALF_HOUR, LOAD_KW, ROOFS) for n in range(3)))


def on_sky(operator, intervals=3):
    offers = operator.all_pages(f"{FEEDER}/offers", from_=NOON, to=NOON + intervals * HALF_HOUR)
    return [each["one_sky"] for each in offers]


def worst(limits_kw, spread, dropouts=0):
    """Over every level of sun, with each roof at either end of the spread, or dropped out."""
    grid, limits = Grid(MODEL), np.array([limits_kw[home] for home in ROOFS])
    points = set()
    for sun, dim, out in product(
        (0.25, 0.5, 0.75, 1), product((0, 1), repeat=len(ROOFS)), combinations(range(6), dropouts)
    ):
        point = np.minimum(limits, sun * SIZE_KWP * (1 - spread * np.array(dim)))
        point[[*out]] = 0
        points.add(tuple(point))
    idle = np.full(len(ROOFS), -LOAD_KW * (1 + 1j * USUAL_KVAR_PER_KW))
    high, low, loading = np.transpose([grid.extremes(idle, np.array(each)) for each in points])
    return Extremes(high.max(), low.min(), loading.max())
