"""A backtest's figures, from its limits and scores."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

import numpy as np

from solver_core.arrays import Reals
from solver_core.backtest.doubts import doubts
from solver_core.backtest.run import Backtest, Rule
from solver_core.backtest.sky import check_sky
from solver_core.backtest.summary import Binding, Home, Score, Stricter, Summary, Work
from solver_core.backtest.workers import Designed
from solver_core.customers import EXPORT, IMPORT
from solver_core.formats.report import standing_warnings
from solver_core.formats.result import LimitedBy, Notice

HELD_BACK_KW = 0.01  # less than this is rounding
# Leeway stays the best rule unless another lets through this much more of all that was wanted.
CLEAR_LEAD = 0.005
# A home that has next to no surplus can't be the worst off.
LEAST_SURPLUS_KWH = 0.01


def summarise(backtest: Backtest, warnings: Sequence[Notice] = ()) -> Summary:
    """`warnings` are those of reading the tables."""
    case, homes, powers = backtest.case, backtest.homes, backtest.powers
    hours = homes.interval / timedelta(hours=1)
    wanted_kwh = hours * np.stack([powers.surplus_kw, powers.charging_kw]).sum(axis=1)
    given_kwh = {
        name: wanted_kwh - hours * powers.curtailed_kw(rule.limit_kw).sum(axis=0)
        for name, rule in backtest.rules.items()
    }
    scores = {
        name: _score(rule, wanted_kwh, given_kwh[name], is_static="static" in name)
        for name, rule in backtest.rules.items()
    }
    risk = backtest.options.risk
    return Summary(
        **scores,
        best_rule=best_rule(scores, risk),
        first_day=backtest.days[0],
        last_day=backtest.days[-1],
        days=len(backtest.days),
        interval_minutes=round(60 * hours),
        intervals=len(powers),
        risk=risk,
        sharing=case.policy.sharing,
        sigma_export=case.policy.sigma_export,
        max_catch_up=case.policy.max_catch_up,
        surplus_kwh=round(wanted_kwh[EXPORT].sum(), 1),
        charging_kwh=round(wanted_kwh[IMPORT].sum(), 1),
        homes=list(_homes(backtest, wanted_kwh, given_kwh)),
        binding=_binding(backtest, hours),
        stricter_fairness=list(
            _stricter(backtest, wanted_kwh[EXPORT], given_kwh["leeway"][EXPORT])
        ),
        one_sky=check_sky(backtest) if case.rests_on_one_sky else None,
        designs=_work(backtest),
        warnings=[*doubts(backtest), *warnings],
        model_warnings=standing_warnings(backtest.network.report, case.network),
    )


def best_rule(scores: dict[str, Score], risk: float) -> str:
    """Of those that break limits within the risk or, if none does, least often."""
    most_broken = max(risk, min(score.broken_share for score in scores.values()))
    own = scores["leeway"]
    lead_kwh = CLEAR_LEAD * (
        own.exported_kwh + own.curtailed_kwh + own.charged_kwh + own.charging_held_kwh
    )

    def merit(name: str) -> float:
        return scores[name].exported_kwh + scores[name].charged_kwh + lead_kwh * (name == "leeway")

    kept = [name for name in scores if scores[name].broken_share <= most_broken]
    return "no_limit" if not scores["no_limit"].broken_intervals else max(kept, key=merit)


def _share(part: float, whole: float) -> float | None:
    return round(part / whole, 4) if whole > 0 else None


def _worst_off(could_kwh: Reals, did_kwh: Reals) -> float | None:
    counts = could_kwh > LEAST_SURPLUS_KWH
    return round((did_kwh[counts] / could_kwh[counts]).min(), 4) if counts.any() else None


def _score(rule: Rule, wanted_kwh: Reals, given_kwh: Reals, is_static: bool) -> Score:
    wanted, given, excess = wanted_kwh.sum(axis=1), given_kwh.sum(axis=1), rule.excess
    static_kw = [kw if is_static and np.isfinite(kw) else None for kw in rule.limit_kw[0, :, 0]]
    return Score(
        exported_share=_share(given[EXPORT], wanted[EXPORT]),
        exported_kwh=round(given[EXPORT], 1),
        curtailed_kwh=round(wanted[EXPORT] - given[EXPORT], 1),
        worst_off_share=_worst_off(wanted_kwh[EXPORT], given_kwh[EXPORT]),
        charged_share=_share(given[IMPORT], wanted[IMPORT]),
        charged_kwh=round(given[IMPORT], 1),
        charging_held_kwh=round(wanted[IMPORT] - given[IMPORT], 1),
        broken_share=round(excess.is_broken.mean(), 5),
        broken_intervals=int(excess.is_broken.sum()),
        unsolved_intervals=int((~excess.is_solved).sum()),
        beyond_voltage_pu=round(excess.voltage_pu.max(), 5),
        overload=round(excess.overload.max(), 4),
        export_limit_kw=static_kw[EXPORT],
        import_limit_kw=static_kw[IMPORT] if wanted[IMPORT] else None,
    )


def _homes(backtest: Backtest, wanted_kwh: Reals, given_kwh: dict[str, Reals]) -> Iterator[Home]:
    for i, customer in enumerate(backtest.case.customers):
        exported, charged = (
            {name: round(kwh[side, i] / own_kwh, 4) for name, kwh in given_kwh.items()}
            if own_kwh > LEAST_SURPLUS_KWH
            else None
            for side, own_kwh in enumerate(wanted_kwh[:, i])
        )
        if exported or charged:
            yield Home(
                id=customer.id,
                surplus_kwh=round(wanted_kwh[EXPORT, i], 2),
                charging_kwh=round(wanted_kwh[IMPORT, i], 2),
                exported_share=exported,
                charged_share=charged,
            )


def _binding(backtest: Backtest, hours: float) -> list[Binding]:
    """What each design gave as the reason for the limits that were then reached."""
    homes, intervals = backtest.homes, Counter[LimitedBy]()
    held_kwh = defaultdict[LimitedBy, float](float)
    curtailed_kw = backtest.powers.curtailed_kw(backtest.rules["leeway"].limit_kw)
    for row, own_kw in zip(backtest.rows.tolist(), curtailed_kw, strict=True):
        design = backtest.designs.by_moment.get((homes.starts[row].date(), int(homes.period[row])))
        if isinstance(design, Designed):
            reasons = {}
            for side, i in np.argwhere(own_kw > HELD_BACK_KW).tolist():
                reasons[reason := design.limited_by[side][i]] = 1
                held_kwh[reason] += hours * own_kw[side, i]
            intervals.update(reasons)

    network, spelling = backtest.network, {c.id.lower(): c.id for c in backtest.case.customers}
    at_node = defaultdict[str, list[str]](list)
    for customer, (node, _) in zip(network.ports.customer, network.ports.nodes, strict=True):
        at_node[network.node_names[node]].append(spelling[network.customer_ids[customer]])
    return [
        Binding(
            kind=reason.kind,
            element=reason.element,
            customers_there=at_node[reason.element],
            intervals=count,
            held_back_kwh=round(held_kwh[reason], 1),
        )
        for reason, count in intervals.most_common()
        if reason.element
    ]


def _stricter(backtest: Backtest, could_kwh: Reals, did_kwh: Reals) -> Iterator[Stricter]:
    """Each home's share is moved by as much as the stricter designs moved it in the sample.

    A sampled design is tried against its time of day on every day, so that no one cloud decides.
    """
    period, surplus_kw = backtest.homes.period[backtest.rows], backtest.powers.surplus_kw
    for policy, sample in backtest.designs.stricter.items():
        could_kw, gained_kw = np.zeros((2, len(could_kwh)))
        for moment, stricter in sample.items():
            if isinstance(usual := backtest.designs.by_moment[moment], Designed):
                own_kw = surplus_kw[period == moment[1]]
                new_kw, old_kw = (
                    np.clip(design.limit_kw[EXPORT], 0, own_kw) for design in (stricter, usual)
                )
                could_kw += own_kw.sum(axis=0)
                gained_kw += (new_kw - old_kw).sum(axis=0)
        gained = np.divide(gained_kw, could_kw, out=np.zeros_like(could_kw), where=could_kw > 0)
        estimate_kwh = np.clip(did_kwh + gained * could_kwh, 0, could_kwh)
        if could_kw.any() and (worst := _worst_off(could_kwh, estimate_kwh)) is not None:
            yield Stricter(
                sigma_export=policy.sigma_export,
                sampled_intervals=len(sample),
                exported_share=round(estimate_kwh.sum() / could_kwh.sum(), 4),
                worst_off_share=worst,
            )


def _work(backtest: Backtest) -> Work:
    tried = backtest.designs.by_moment.values()
    made = [design for design in tried if isinstance(design, Designed)]
    return Work(
        designed=len(made),
        failed=len(tried) - len(made),
        stressed=sum(design.status == "stressed" for design in made),
        processes=backtest.options.processes,
        design_s=round(sum(design.design_s for design in made), 2),
        elapsed_s=round(backtest.elapsed_s, 2),
    )
