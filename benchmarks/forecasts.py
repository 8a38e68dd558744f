"""The forecaster and its allowance on measured homes, a day ahead, from October to December.

python -m benchmarks.forecasts [STRIDE]

Every `STRIDE`th half hour is designed under the plain promise, and its true loads are then solved
with the devices at each limit's worst corner.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from functools import cache

import numpy as np

from benchmarks.measuring import SHARED, network_at
from solver_core import Designer, read_case
from solver_core.forecasting.history import History
from solver_core.forecasting.loads import forecast_loads
from solver_core.limits.constraints import linear_constraints
from solver_core.limits.operating_point import operating_point
from solver_core.network.ports import factorise

FIRST_DAY, DAYS, PERIODS = date(2013, 9, 1), range(30, 122), 48
KVAR_PER_KW = np.tan(np.arccos(0.95))


@cache
def homes():
    case = read_case(SHARED / "homes" / "unity.json")
    network = network_at((SHARED / "homes" / case.network.path).resolve())
    table = np.genfromtxt(SHARED / "homes" / "loads.csv", delimiter=",", names=True)
    assert [c.id for c in case.customers] == list(network.customer_ids)
    load_kw = np.transpose([table[c.id] for c in case.customers])
    history = History(FIRST_DAY, load_kw.reshape(-1, PERIODS, len(case.customers)))
    plain = case.model_copy(update={"policy": case.policy.model_copy(update={"solar_spread": 1})})
    return network, plain, history, Designer(network), factorise(network, case.network)


@cache
def forecast(day):
    return forecast_loads(homes()[2], FIRST_DAY + timedelta(day))


def excess(number, risk):
    """How far the worst corner passes a limit, or the load alone where that is worse."""
    (network, case, history, designer, model), (day, period) = homes(), divmod(number, PERIODS)
    customers = [
        each.model_copy(
            update={"load_kw": kw, "load_kvar": KVAR_PER_KW * kw}
            | {"firm_export_kw": kw, "holds_site_limits": True}
        )
        for each, kw in zip(case.customers, forecast(day).load_kw[period].tolist(), strict=True)
    ]
    case = case.model_copy(update={"customers": customers})
    case = designer.allow_for(case, forecast(day).samples_kw(period), risk)
    site_kw = np.array([c.site_export_kw for c in designer.design(case).customers])
    point, true_kw = operating_point(network, model, case), history.kw[day, period]
    flexible_kw = np.clip(site_kw + true_kw, 0, point.customers.max_kw[0])
    corners = np.r_[[0 * true_kw], np.unique(linear_constraints(point).per_kw > 0, axis=0)]
    states = point.flow.solve(corners * flexible_kw - true_kw * (1 + 1j * KVAR_PER_KW))
    assert states.converged.all()
    principal = model.interpolation.principal
    idle, *others = np.abs(point.flow.values(states, principal))
    low, high = np.minimum(point.low[principal], idle), np.maximum(point.high[principal], idle)
    return np.maximum(others - high, low - others).max()


def main(stride=1):
    total_kw = homes()[2].kw.sum(axis=2)
    ours = np.mean([np.abs(forecast(day).load_kw.sum(axis=1) - total_kw[day]) for day in DAYS])
    naive = np.mean([np.abs(total_kw[day - 7] - total_kw[day]) for day in DAYS])
    print(f"the total's mean error is {ours:.2f} kW, {1 - ours / naive:.1%} below a week before's")
    numbers = range(DAYS.start * PERIODS, DAYS.stop * PERIODS, stride)
    with ProcessPoolExecutor() as pool:
        for risk in (0.01, 0.05):
            found = np.array(list(pool.map(excess, numbers, [risk] * len(numbers), chunksize=16)))
            print(
                f"risk {risk}: a limit is broken in {(found > 0).sum()} of {len(found)} half "
                f"hours, {(found > 0).mean():.2%}, by up to {max(found.max(), 0):.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
