"""Judging a customer's readings by themselves.

A reading is a mean. Along any direction, it can go no further than the mean of how far the limits
of its time went. That is tried along both axes, and across every edge of a polygon. What the
inverter's volt-var curve can explain is taken off first.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import sub
from typing import NamedTuple

from app.operations.compliance.findings import Sample
from app.operations.compliance.history import History, Limits, Shares
from app.operations.compliance.regions import AXES, reach_of_any
from app.operations.compliance.volt_var import NO_RESPONSE, Range, ResponseJudge
from app.schemas.compliance import Breach, BreachKind
from solver_core.rounding import FLOAT_ERROR_KW


class Outcome(NamedTuple):
    """With neither, it is up to the customer's cohort, or can't be told."""

    sample: Sample
    is_within_own: bool
    breach: Breach | None


def judge_alone(
    history: History, customer_id: str, samples: Iterable[Sample], tolerance_kw: float
) -> Iterator[Outcome]:
    alike: dict[tuple[Shares, bool], list[Sample]] = defaultdict(list)
    for sample in samples:
        alike[history.shares_of(sample.span), sample.site_kvar is not None].append(sample)
    most_kw = tolerance_kw + FLOAT_ERROR_KW
    for (shares, with_kvar), group in alike.items():
        limits = [history.limits(each, customer_id, with_kvar=with_kvar) for each, _ in shares]
        ways: Sequence[complex] = AXES[:2]
        if with_kvar:
            ways = [*AXES, *(way for each in limits for way in each.own[-1].normals())]
        own, widest = _mean_reach(limits, shares, ways, outer=False), None
        inverter = ResponseJudge(history, customer_id, shares, tolerance_kw) if with_kvar else None
        for sample in group:
            possible, required = inverter.response(sample) if inverter else NO_RESPONSE
            along = _along(sample, required, ways)
            is_within, breach = max(map(sub, along, own)) <= most_kw, None
            if not is_within:
                widest = widest or _mean_reach(limits, shares, ways, outer=True)
                excess = [*map(sub, along, widest)]
                if max(excess) > most_kw:
                    untrusted = [*map(sub, _along(sample, possible, ways), widest)]
                    shortfall_kvar = _shortfall_kvar(ways, excess, untrusted, most_kw)
                    breach = _breach(history, customer_id, sample, shares, max(excess))
                    breach.volt_var_shortfall_kvar = shortfall_kvar
            yield Outcome(sample, is_within, breach)


def _along(sample: Sample, response: Range, ways: Sequence[complex]) -> list[float]:
    point = complex(sample.site_kw, sample.site_kvar or 0.0)
    if not any(response):
        return [(point / way).real for way in ways]
    return [(point / way).real - response.reach(way) for way in ways]


def _shortfall_kvar(
    ways: Sequence[complex], excess: Sequence[float], untrusted: Sequence[float], most_kw: float
) -> float | None:
    """The excess that is one only because the curve is trusted.

    Beside a breach of another kind, only what reactive power shows by itself is put down to that.
    """
    is_all = max(untrusted) <= most_kw
    found = (
        kvar
        for way, kvar, otherwise in zip(ways, excess, untrusted, strict=True)
        if otherwise <= most_kw < kvar and (is_all or not way.real)
    )
    return round(max(found, default=0.0), 3) or None


def _mean_reach(
    limits: Sequence[Limits], shares: Shares, ways: Sequence[complex], *, outer: bool
) -> list[float]:
    total = [0.0] * len(ways)
    for each, (_, share) in zip(limits, shares, strict=True):
        reach = reach_of_any(each.widest if outer else each.own, ways)
        total = [so_far + share * more for so_far, more in zip(total, reach, strict=True)]
    return total


def _breach(
    history: History, customer_id: str, sample: Sample, shares: Shares, excess_kw: float
) -> Breach:
    """Its kind is `reactive` if the active power alone would have been within the kW limits."""
    limits = [history.limits(each, customer_id, with_kvar=False) for each, _ in shares]
    export_kw, import_kw = _mean_reach(limits, shares, AXES[:2], outer=True)
    kind: BreachKind = "reactive"
    limit_kw = None
    if sample.site_kw > export_kw + FLOAT_ERROR_KW:
        kind, limit_kw = "export", round(export_kw, 3)
    elif sample.site_kw < -import_kw - FLOAT_ERROR_KW:
        kind, limit_kw = "import", round(-import_kw, 3) + 0.0
    longest = max(range(len(shares)), key=lambda at: shares[at][1])
    publication = shares[longest][0].publication
    return Breach(
        customer=customer_id,
        cohort=None,
        start=sample.span.start,
        end=sample.span.end,
        kind=kind,
        excess_kw=round(excess_kw, 3),
        site_kw=sample.site_kw,
        limit_kw=limit_kw,
        source=limits[longest].source,
        run_id=publication and publication.run_id,
        members_beyond_box=[],
    )
