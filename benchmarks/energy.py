"""How much solar each rule lets through: backtests of the public homes, a table row for each.

python -m benchmarks.energy --replay
python -m benchmarks.energy --from 2013-10-01 --to 2014-01-01 --every 5 --no-load-v 245 240 \\
    --feeders eulv enwl-four-wire/n1-f1 enwl/n16-f1 --sky on off
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from datetime import date
from itertools import product
from pathlib import Path

import numpy as np

from app.cli.backtest_inputs import Sources, days_to_replay, read_homes
from app.cli.backtest_outputs import write_outputs
from app.jobs.embedded import default_concurrency
from benchmarks.measuring import SHARED, network_at
from solver_core import read_case
from solver_core.backtest.figures import summarise
from solver_core.backtest.homes import Homes, Powers
from solver_core.backtest.run import Options, run_backtest
from solver_core.network.ports import factorise

HOMES = SHARED / "homes"
HEADINGS = (
    *("Feeder", "No load", "Inverters", "Sky", "Leeway", "Common practice", "Proved static"),
    *("Static", "No limit", "Worst-off home", "Worst excess", "Failed", "Time"),
)


def placed(case, homes, feeder):
    """The homes dealt to a feeder's customers in turn. Each new round has other days' loads."""
    path = (SHARED / "feeders" / feeder / "Master.dss").resolve()
    network = network_at(path)
    names = [customer.id for customer in case.customers]
    names = names if set(names) == set(network.customer_ids) else network.customer_ids
    turn, home = np.divmod(np.arange(len(names)), len(case.customers))
    customers = [
        case.customers[k].model_copy(update={"id": name})
        for name, k in zip(names, home, strict=True)
    ]
    # Fifteen of the homes already repeat others a week apart.
    earlier = np.arange(len(homes.starts))[:, None] - 14 * homes.periods_per_day * turn
    load_kw = homes.powers.load_kw[earlier % len(homes.starts), home]
    powers = Powers(load_kw, homes.powers.solar_kw[:, home], homes.powers.charging_kw[:, home])
    settings = case.network.model_copy(update={"path": str(path)})
    case = case.model_copy(update={"network": settings, "customers": customers})
    return network, case, Homes(homes.starts, homes.interval, powers)


def volts_per_pu(network, case):
    """What the customers see with no load, for a source at 1 pu."""
    return float(np.median(np.abs(factorise(network, case.network).open_port_v[:, 1])))


def replayed(backtest, folder):
    """The outside judge's score of the limits that were written there."""
    case, homes = backtest.case, backtest.homes
    (folder / "case.json").write_text(case.model_dump_json(exclude_none=True))
    for name, kw in (("loads", homes.powers.load_kw), ("solar", homes.powers.solar_kw)):
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["start", *(customer.id for customer in case.customers)])
            writer.writerows([at, *row] for at, row in zip(homes.starts, kw.tolist(), strict=True))
    files = (folder / name for name in ("case.json", "loads.csv", "solar.csv", "limits.csv"))
    command = [sys.executable, SHARED / "referee" / "replay.py", *files]
    score = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    worst = f"{score['worst_off_share']:.1%}, {score['beyond_voltage_pu']:.4f} pu"
    return f"{score['exported_share']:.1%}, {score['broken_share']:.1%}; {worst}"


def cells(summary):
    def pair(score):
        return f"{score.exported_share:.1%}, {score.broken_share:.1%}"

    own, work = summary.leeway, summary.designs
    return [
        pair(own),
        pair(summary.common_practice),
        f"{pair(summary.proved_static)} at {summary.proved_static.export_limit_kw:g} kW",
        pair(summary.static),
        pair(summary.no_limit),
        f"{own.worst_off_share:.1%}",
        f"{own.beyond_voltage_pu:.4f} pu, {own.overload:.1%}",
        f"{work.failed} of {work.failed + work.designed}",
        f"{work.elapsed_s:.0f} s, {work.elapsed_s * work.processes / work.design_s:.2f} x",
    ]


def arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--from", dest="first", type=date.fromisoformat, default=date(2013, 11, 4))
    add("--to", dest="end", type=date.fromisoformat, default=date(2013, 11, 18))
    add("--every", type=int, default=1, help="replay every Nth day")
    add("--feeders", nargs="+", default=["eulv"], help="folders with a Master.dss")
    add("--no-load-v", nargs="+", type=float, default=[None], help="by default the case's 245")
    add("--inverters", nargs="+", choices=["unity", "volt-var"], default=["unity", "volt-var"])
    add("--sky", nargs="+", choices=["on", "off"], default=["on"])
    add("--policy", type=json.loads, default={}, help="changes to the policy, as JSON")
    add("--risk", type=float, default=Options.risk)
    add("--processes", type=int, default=default_concurrency())
    add("--fairness", action="store_true", help="also try stricter fairness, as the command does")
    add("--replay", action="store_true", help="also score Leeway's limits in OpenDSS")
    add("--out", type=Path, help="keep each row's files in a folder under this one")
    return parser.parse_args()


def main(asked, scratch):
    """Each rule has the share exported, then the share of the intervals with a limit broken.

    The time is the backtest's, and then that against its designs alone, on as many processes.
    """
    cases = {name: read_case(HOMES / f"{name}.json") for name in {"unity", *asked.inverters}}
    usual = cases["unity"]
    public, _ = read_homes(usual, Sources([HOMES / "loads.csv"], [HOMES / "solar.csv"]))
    days = days_to_replay(public, asked.first, asked.end, asked.every)
    usual_v = usual.network.source_pu * volts_per_pu(placed(usual, public, "eulv")[0], usual)
    options = Options(asked.risk, tries_stricter_fairness=asked.fairness, processes=asked.processes)
    headings = [*HEADINGS, *["Leeway in OpenDSS"] * asked.replay]
    print("| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|", flush=True)
    for feeder, volts, inverters, sky in product(
        asked.feeders, asked.no_load_v, asked.inverters, asked.sky
    ):
        network, case, homes = placed(cases[inverters], public, feeder)
        source_pu = round((volts or usual_v) / volts_per_pu(network, case), 6)
        changes = asked.policy | ({"solar_spread": 1.0} if sky == "off" else {})
        update = {
            "network": case.network.model_copy(update={"source_pu": source_pu}),
            "policy": case.policy.model_copy(update=changes),
        }
        backtest = run_backtest(network, case.model_copy(update=update), homes, days, options)
        summary, setting = (
            summarise(backtest),
            [feeder, f"{volts or usual_v:.0f} V", inverters, sky],
        )
        row = [*setting, *cells(summary)]
        if asked.out or asked.replay:
            folder = (asked.out or scratch) / "-".join(setting).replace("/", "-").replace(" ", "")
            write_outputs(backtest, summary, feeder, folder)
            row += [replayed(backtest, folder)] if asked.replay else []
        print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(arguments(), Path(temporary))
