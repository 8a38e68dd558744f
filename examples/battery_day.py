"""An aggregator that plans a day of its batteries against prices, inside each cohort's sets.

KEY=... python examples/battery_day.py http://127.0.0.1:8000 sunbank --prices 0.1 0.05 0.4 0.2

The plan is a linear programme, so this needs numpy and scipy beside the client.
"""

import argparse
import math
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from leeway_client import (
    Bounds,
    Client,
    CohortEnvelope,
    Dispatch,
    Fleet,
    LeewayError,
    Setpoint,
)

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
WEAR_PER_KWH = 0.001  # keeps a battery still where moving earns nothing
SOLVER_ERROR_KW = 1e-7

Plan = list[dict[str, float]]  # each member's flexible power in each interval, export positive


@dataclass(frozen=True)
class Battery:
    """Its power is as declared, and so is in the sets already. `efficiency` is each way's."""

    capacity_kwh: float
    stored_kwh: float
    efficiency: float = 0.95

    def bounds(self, member: str, hours: float) -> Bounds:
        """What it can keep up for so long."""
        space_kwh = self.capacity_kwh - self.stored_kwh
        return Bounds(
            member, -space_kwh / self.efficiency / hours, self.stored_kwh * self.efficiency / hours
        )


def plan_day(
    sets: Sequence[CohortEnvelope], prices: Sequence[float], batteries: Mapping[str, Battery]
) -> Plan:
    """The plan that earns most at a price for each set, and leaves no battery emptier than now.

    There are three variables for each battery and interval: its discharge and its charge in kW, and
    the energy that it then holds. Reactive power stays at zero, as does a member with no battery.
    """
    names, count = list(batteries), len(sets) * len(batteries)
    capacity_kwh, stored_kwh, efficiency = np.array(
        [(each.capacity_kwh, each.stored_kwh, each.efficiency) for each in batteries.values()]
    ).T
    hours = np.repeat([(each.end - each.start) / HOUR for each in sets], len(names))
    price, efficiency = np.repeat(prices, len(names)), np.tile(efficiency, len(sets))

    in_sets = sparse.block_diag([_columns_of(each, names) for each in sets], format="csr")
    inequalities = sparse.hstack([in_sets, -in_sets, sparse.csr_array(in_sets.shape)])
    gain = sparse.eye_array(count) - sparse.eye_array(count, k=-len(names))
    losses = sparse.diags_array(hours / efficiency), sparse.diags_array(-hours * efficiency)
    is_member = np.array([name in each.members for each in sets for name in names])
    most = np.r_[np.tile(np.where(is_member, np.inf, 0), 2), np.tile(capacity_kwh, len(sets))]
    least = np.r_[np.zeros(3 * count - len(names)), stored_kwh]
    while True:
        found = linprog(
            np.r_[hours * (WEAR_PER_KWH - price), hours * (WEAR_PER_KWH + price), np.zeros(count)],
            A_ub=inequalities,
            b_ub=np.concatenate([each.halfspaces.b for each in sets]),
            A_eq=sparse.hstack([*losses, gain]),
            b_eq=np.r_[stored_kwh, np.zeros(count - len(names))],
            bounds=np.column_stack([least, most]),
        )
        if not found.success:  # it can't be infeasible, as every set holds idle
            raise RuntimeError(f"no plan was found: {found.message}")
        discharge_kw, charge_kw, _ = np.split(found.x, 3)
        # At a negative price it would pay to do both at once and waste energy, which no battery
        # can. So the lesser is ruled out, and the day is planned again.
        does_both = np.minimum(discharge_kw, charge_kw) > SOLVER_ERROR_KW
        if not does_both.any():
            break
        is_charging = charge_kw >= discharge_kw
        most[np.flatnonzero(np.r_[does_both & is_charging, does_both & ~is_charging])] = 0
    p_kw = (discharge_kw - charge_kw).reshape(len(sets), len(names)).tolist()
    return [
        {name: kw for name, kw in zip(names, row, strict=True) if name in each.members}
        for each, row in zip(sets, p_kw, strict=True)
    ]


def _columns_of(cohort: CohortEnvelope, names: Sequence[str]) -> sparse.csr_array:
    """Its `a_p`, with a column for each of these. Members may come and go during the day."""
    is_same = [[member == name for name in names] for member in cohort.members]
    return sparse.csr_array(np.array(cohort.halfspaces.a_p) @ np.array(is_same))


def dispatch_step(
    client: Client, cohort: CohortEnvelope, step: dict[str, float], batteries: Mapping[str, Battery]
) -> Dispatch:
    """The set may have changed since the plan was made, and the batteries may have strayed."""
    hours = (cohort.end - cohort.start) / HOUR
    return client.dispatch(
        cohort.id,
        setpoints=[Setpoint(member, p_kw) for member, p_kw in step.items()],
        bounds=[batteries[member].bounds(member, hours) for member in step],
        at=cohort.start,
    )


def price_at(moment: datetime, prices: Sequence[float], timezone: str) -> float:
    """The prices share the local day equally, from midnight."""
    local = moment.astimezone(ZoneInfo(timezone))
    return prices[(local.hour * 60 + local.minute) * len(prices) // (24 * 60)]


def work_fleet(fleet: Fleet, aggregator: str, prices: Sequence[float], battery: Battery) -> None:
    """Do this again for the feeders in `fleet.changes()`, with what each battery really holds."""
    for feeder in fleet.feeders():
        client = fleet.client(feeder.id)
        sets = client.cohorts(aggregator)
        if not (sets := [each for each in sets if each.start < sets[0].start + DAY]):
            print(f"{feeder.id}: no customer is coordinated")
            continue
        batteries = {member: battery for each in sets for member in each.members}
        own_prices = [price_at(each.start, prices, feeder.timezone) for each in sets]
        plan = plan_day(sets, own_prices, batteries)
        energy_kwh = [
            sum(step.values()) * ((each.end - each.start) / HOUR)
            for each, step in zip(sets, plan, strict=True)
        ]
        earned = np.dot(own_prices, energy_kwh)
        print(f"{feeder.id}: {len(batteries)} batteries earn {earned:.2f} in {len(sets)} intervals")
        for each, price, step in zip(sets, own_prices, plan, strict=True):
            print(f"  {each.start:%H:%M} UTC at {price:g}: {sum(step.values()):+.3f} kW")
        if (answer := dispatch_step(client, sets[0], plan[0], batteries)).provisional:
            print("  No set is final yet, so the members stay on their fallbacks.")
        else:
            setpoints = ", ".join(f"{each.id} {each.p_kw:+.3f}" for each in answer.customers)
            print(f"  Dispatch until {answer.end:%H:%M} UTC, in kW: {setpoints}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Plan a day. The key is read from KEY.")
    parser.add_argument("url")
    parser.add_argument("aggregator")
    parser.add_argument(
        "--prices",
        type=float,
        nargs="+",
        required=True,
        help="for a kWh, spread over the local day",
    )
    parser.add_argument("--capacity-kwh", type=float, default=13.5, help="of every battery")
    parser.add_argument("--charge", type=float, default=0.5, help="the share that each holds now")
    parser.add_argument("--efficiency", type=float, default=0.95, help="each way")
    options = parser.parse_args()
    if not all(map(math.isfinite, options.prices)) or not 0 < options.capacity_kwh < math.inf:
        parser.error("the prices must be numbers, and the capacity above 0")
    if not (0 <= options.charge <= 1 and 0 < options.efficiency <= 1):
        parser.error("--charge and --efficiency are shares, between 0 and 1")
    battery = Battery(
        options.capacity_kwh, options.capacity_kwh * options.charge, options.efficiency
    )
    try:
        fleet = Fleet(options.url, os.environ.get("KEY", ""))
    except ValueError as error:
        parser.error(str(error))
    try:
        work_fleet(fleet, options.aggregator, options.prices, battery)
    except LeewayError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
