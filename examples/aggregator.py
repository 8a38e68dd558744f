"""An aggregator that dispatches its cohort now, reshapes its boxes ahead, and checks its record.

KEY=... python examples/aggregator.py http://127.0.0.1:8000 wattle-street sunbank --total-kw 30
"""

import argparse
import math
import os
import sys
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from leeway_client import Allocation, Box, Client, CohortEnvelope, LeewayError

AHEAD = timedelta(hours=2)


def dispatch_now(client: Client, aggregator: str, total_kw: float, lost: list[str]) -> None:
    """Do this again at each interval's start, on an override, and when a member is lost."""
    answer = client.dispatch(aggregator, total_kw=total_kw, lost=lost)
    if answer.provisional:
        print("The interval is not final yet, so the members stay on their fallbacks.")
        return
    verdict = "as asked" if answer.admissible else f"the nearest to {total_kw:+.3f} kW"
    print(f"Dispatch until {answer.end:%H:%M} UTC: {answer.total_kw:+.3f} kW, {verdict}")
    for each in answer.customers:
        print(f"  {each.id}: {each.p_kw:+.3f} kW, {each.q_kvar:+.3f} kvar")
    if not answer.within_boxes:
        print("  This is safe only while every one of them holds its setpoint.")


def fit_boxes(cohort: CohortEnvelope, present: Allocation, wishes: Iterable[Box]) -> list[Box]:
    """Give every member the least that it must have, and then grant the wishes in their order.

    Boxes fit if each half-space holds the corner that reaches furthest into it. In a row of `a_p`,
    that corner has the members with positive entries exporting, and the others importing. Each kW
    also takes the reactive power that is reserved beside it, in whichever direction is worse.
    """
    column = {member: index for index, member in enumerate(cohort.members)}
    room, granted_kw = list(cohort.halfspaces.b), dict[tuple[str, int], float]()
    reserved = {box.id: box.reserved_kvar_per_kw for box in present.customers}

    def slopes(member: str, sign: int) -> list[float]:
        at, rows = column[member], zip(cohort.halfspaces.a_p, cohort.halfspaces.a_q, strict=True)
        # A row on reactive power alone is the capability, at which the reserve stops.
        return [max(sign * p[at] + reserved[member] * abs(q[at]) * any(p), 0.0) for p, q in rows]

    def grant(member: str, sign: int, more_kw: float) -> None:
        granted_kw[member, sign] = granted_kw.get((member, sign), 0.0) + more_kw
        room[:] = (left - a * more_kw for left, a in zip(room, slopes(member, sign), strict=True))

    for box in present.customers:
        grant(box.id, +1, box.least_export_kw)
        grant(box.id, -1, box.least_import_kw)
    for wish in wishes:
        for sign, wanted_kw in ((+1, wish.export_kw), (-1, wish.import_kw)):
            fits_kw = [left / a for left, a in zip(room, slopes(wish.id, sign), strict=True) if a]
            more_kw = min([wanted_kw - granted_kw[wish.id, sign], *fits_kw])
            grant(wish.id, sign, math.floor(max(more_kw, 0.0) * 1000) / 1000)
    return [
        Box(each.id, granted_kw[each.id, +1], granted_kw[each.id, -1]) for each in present.customers
    ]


def favour(client: Client, aggregator: str, member: str, at: datetime) -> None:
    """Give one member all the export that it can have, and the rest what is left of their boxes."""
    cohort, present = client.cohort(aggregator, at=at), client.allocation(aggregator, at=at)
    if member not in cohort.members:
        sys.exit(f"{member} is none of the members: {', '.join(cohort.members)}")
    wishes = [Box(member, math.inf, 0), *present.customers]
    allocation = client.allocate(aggregator, fit_boxes(cohort, present, wishes), at=at)
    print(f"Boxes from {allocation.start:%H:%M} UTC:")
    for before, after in zip(present.customers, allocation.customers, strict=True):
        print(f"  {after.id}: {after.export_kw:.3f} kW of export, was {before.export_kw:.3f} kW")


def show_record(client: Client) -> None:
    record = client.compliance()
    print(f"Breaches in the last 24 hours: {len(record.breaches)}")
    for each in record.breaches:
        who = each.customer or "the cohort"
        print(f"  {each.start:%H:%M} UTC, {who}: {each.kind}, by {each.excess_kw:.3f} kW")
    silent = [each.id for each in record.customers if each.status == "no_readings"]
    print(f"Without readings: {', '.join(silent) or 'nobody'}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Work a cohort. The key is read from KEY.")
    parser.add_argument("url")
    parser.add_argument("feeder")
    parser.add_argument("aggregator")
    parser.add_argument("--total-kw", type=float, required=True, help="export is positive")
    parser.add_argument("--lost", nargs="+", default=[], help="members that are out of touch")
    parser.add_argument("--favour", type=str.lower, help="a member to give room to in two hours")
    options = parser.parse_args()
    try:
        client = Client(options.url, os.environ.get("KEY", ""), options.feeder)
    except ValueError as error:
        parser.error(str(error))
    try:
        dispatch_now(client, options.aggregator, options.total_kw, options.lost)
        if options.favour:
            favour(client, options.aggregator, options.favour, datetime.now(UTC) + AHEAD)
        show_record(client)
    except LeewayError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
