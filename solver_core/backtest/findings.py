"""A backtest's figures in sentences, for a manager."""

from collections.abc import Iterator

from solver_core.backtest.summary import Binding, Score, Summary
from solver_core.notices import count_of, some_of
from solver_core.studies.pages.page import formatted


def percent(share: float | None) -> str:
    """Whole numbers, but small shares keep a decimal, and nothing is rounded to none or to all."""
    if share is None or round(100.0 * share, 9).is_integer() or 0.0995 <= share < 0.995:
        return formatted(None if share is None else 100 * share, ".0f", " %")
    return formatted(min(max(100 * share, 0.1), 99.9), ".1f", " %")


def kwh(energy_kwh: float) -> str:
    return formatted(energy_kwh, ",.0f" if abs(energy_kwh) >= 10 else ".1f", " kWh")


def rule_names(summary: Summary) -> dict[str, str]:
    return {
        "leeway": "Leeway",
        "static": f"Static limit ({_limits(summary, summary.static)})",
        "proved_static": f"Proved static limit ({_limits(summary, summary.proved_static)})",
        "common_practice": "Common practice",
        "no_limit": "No limit",
    }


def place_of(binding: Binding) -> str:
    if binding.kind == "thermal":
        kind, _, name = binding.element.partition(".")
        return f"{kind} {name}".strip()
    bus, _, phase = binding.element.rpartition(".")
    at_bus = f"bus {bus}, phase {phase}"
    if bus in map(str.lower, binding.customers_there):
        at_bus = f"phase {phase}"
    return (
        f"{some_of(binding.customers_there, 2)} ({at_bus})" if binding.customers_there else at_bus
    )


def problem_of(binding: Binding) -> str:
    return {"over_voltage": "high voltage", "under_voltage": "low voltage"}.get(
        binding.kind, "current"
    )


def headline(summary: Summary) -> str:
    if summary.best_rule == "leeway":
        return f"Leeway would have {_let_through(summary.leeway).partition(' and ')[0]}"
    if _is_from_meters(summary) and not summary.no_limit.broken_intervals:
        return "These meter readings show no need for Leeway"
    if not summary.no_limit.broken_intervals:
        return "This feeder needed no limits on these days"
    return "Leeway is not the best rule for this feeder"


def findings(summary: Summary) -> list[str]:
    return [
        *_verdict(summary),
        *(_comparison(summary, rule) for rule in ("static", "common_practice", "no_limit")),
        *_fairness(summary),
        *(
            f"What most often held homes back was the {problem_of(first)} "
            f"{'in' if first.kind == 'thermal' else 'at'} {place_of(first)}: reinforce there first."
            for first in summary.binding[:1]
            if summary.no_limit.broken_intervals
        ),
        *_sky(summary),
    ]


def cautions(summary: Summary) -> list[str]:
    """What puts the figures in doubt, gravest first."""
    said = []
    if summary.leeway.broken_share > summary.risk:
        said.append(
            f"Leeway broke a limit more often than the {percent(summary.risk)} risk that it was "
            "set to. Try a lower --risk, or more history."
        )
    if (sky := summary.one_sky) and sky.is_contradicted:
        remedy = "Allow more solar_dropouts, and a larger solar_spread."
        if sky.spread_needed and sky.spread_needed < 1:
            remedy = f"A solar_spread of {sky.spread_needed:g} would fit it."
        said.append(
            f"The history contradicts the stated sky: in {sky.intervals_outside:,} of "
            f"{count_of(sky.bright_intervals, 'bright interval')}, the roofs differed by more "
            f"than the policy allows. {remedy} The proof did not cover "
            f"{sky.intervals_unproved:,} of the {summary.intervals:,} replayed intervals."
        )
    messages = (warning.message.rstrip(".") for warning in summary.warnings)
    return [*said, *(f"{text[:1].upper()}{text[1:]}." for text in messages)]


def _is_from_meters(summary: Summary) -> bool:
    return any(warning.code == "estimated_from_meters" for warning in summary.warnings)


def _limits(summary: Summary, score: Score) -> str:
    export_kw, import_kw = (
        "any" if kw is None else formatted(kw, "g", " kW")
        for kw in (score.export_limit_kw, score.import_limit_kw)
    )
    if not summary.charging_kwh:
        return export_kw
    return (
        f"{export_kw} export, {import_kw} import" if summary.surplus_kwh else f"{import_kw} import"
    )


def _let_through(score: Score) -> str:
    parts = []
    if score.exported_share is not None:
        parts.append(f"exported {percent(score.exported_share)} of the solar surplus")
    if score.charged_share is not None:
        parts.append(f"allowed {percent(score.charged_share)} of the charging")
    return " and ".join(parts) or "curtailed nothing"


def _breaking(summary: Summary, score: Score) -> str:
    if not score.broken_intervals:
        return "with no network limit broken"
    return (
        f"with a network limit broken in {score.broken_intervals:,} of "
        f"{count_of(summary.intervals, 'interval')} ({percent(score.broken_share)})"
    )


def _verdict(summary: Summary) -> Iterator[str]:
    own, best = summary.leeway, summary.scores[summary.best_rule]
    did = f"Leeway {_let_through(own)}, {_breaking(summary, own)}."
    if summary.best_rule == "leeway":
        yield f"{did} No other rule let clearly more through while keeping the limits."
    elif not summary.no_limit.broken_intervals:
        said = "Leeway is not the best rule here: with no limits at all, the network stayed safe."
        doubt = " If a limit was in force when the meters were read, that is no reason to lift it."
        yield said + doubt * _is_from_meters(summary)
        yield did
    else:
        yield (
            f"Leeway is not the best rule here. {rule_names(summary)[summary.best_rule]} is: it "
            f"{_let_through(best)}, {_breaking(summary, best)}."
        )
        yield did


def _comparison(summary: Summary, rule: str) -> str:
    own, other = summary.leeway, summary.scores[rule]
    name = f"A static limit ({_limits(summary, other)})" if rule == "static" else "Common practice"
    if rule == "no_limit":
        return f"No limit at all would have let everything through, {_breaking(summary, other)}."
    gain_kwh = own.exported_kwh + own.charged_kwh - other.exported_kwh - other.charged_kwh
    gain = f"{kwh(abs(gain_kwh))} {'more' if gain_kwh > 0 else 'less'}"
    gain = gain if abs(gain_kwh) >= 0.05 else "as much"
    return f"{name} {_let_through(other)}, {_breaking(summary, other)}. Leeway let {gain} through."


def _fairness(summary: Summary) -> Iterator[str]:
    own = summary.leeway
    if own.worst_off_share is None or own.exported_share is None:
        return
    said = (
        f"The worst-off home exported {percent(own.worst_off_share)} of its surplus under Leeway, "
        f"and {percent(summary.static.worst_off_share)} under the static limit."
    )
    if summary.stricter_fairness and own.curtailed_kwh:
        best = max(summary.stricter_fairness, key=lambda each: each.worst_off_share)
        stricter = (
            f"Stricter fairness would give it about {percent(best.worst_off_share)}, and all "
            f"homes about {percent(best.exported_share)}."
        )
        helps = best.worst_off_share >= own.worst_off_share + 0.01
        said += f" {stricter}" if helps else " Stricter fairness would do little for it."
    yield said


def _sky(summary: Summary) -> Iterator[str]:
    if not (sky := summary.one_sky):
        return
    which = f"all but {sky.solar_dropouts} of" if sky.solar_dropouts else "all"
    said = (
        f"These figures rest on one sky: that {which} the roofs give at "
        f"least {percent(1 - sky.solar_spread)} of what the sunniest does for its size."
    )
    is_made_up = any(warning.code == "clear_sky" for warning in summary.warnings)
    if sky.is_contradicted:
        yield f"{said} The history contradicts that."
    elif is_made_up or not sky.bright_intervals:
        yield f"{said} There is too little measured sun to check that by."
    elif not sky.intervals_outside:
        yield f"{said} The history bears that out."
    else:
        held = sky.bright_intervals - sky.intervals_outside
        yield f"{said} That held in {held:,} of {sky.bright_intervals:,} past bright intervals."
