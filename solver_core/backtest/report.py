"""`report.html`: one page, for a manager."""

from collections.abc import Iterator
from datetime import date, datetime, time

import numpy as np
import plotly.graph_objects as go

from solver_core.arrays import Reals
from solver_core.backtest.findings import (
    cautions,
    findings,
    headline,
    kwh,
    percent,
    place_of,
    problem_of,
    rule_names,
)
from solver_core.backtest.run import Backtest
from solver_core.backtest.summary import Summary
from solver_core.customers import IMPORT
from solver_core.notices import count_of
from solver_core.studies.pages.charts import COLOURS, as_text, chart
from solver_core.studies.pages.page import Grid, Page, Section, formatted, render

MOST_BINDING = 6  # further rows are seldom more than the same cable again
_COLOURS = {
    "leeway": COLOURS[0],
    "static": COLOURS[1],
    "proved_static": COLOURS[3],
    "common_practice": COLOURS[2],
    "no_limit": COLOURS[6],
}
_SHORT_NAMES = {
    "leeway": "Leeway",
    "static": "Static",
    "proved_static": "Proved static",
    "common_practice": "Common practice",
    "no_limit": "No limit",
}


def report_html(backtest: Backtest, summary: Summary, case_name: str) -> str:
    sides = [side for side, own in enumerate((summary.surplus_kwh, summary.charging_kwh)) if own]
    sections = [
        *(_rules(summary, side) for side in sides[1:]),
        *(_energy(summary, side) for side in sides),
        _safety(summary, backtest.case.network.nominal_voltage_v),
        *(_typical_day(backtest, side) for side in sides),
        *(_each_home(summary, side) for side in sides),
        *_stricter_fairness(summary),
        *_binding(summary),
    ]
    about = (
        f"Backtest of {case_name}, {_dates(summary.first_day, summary.last_day)}: "
        f"{count_of(summary.days, 'day')} and {count_of(len(backtest.case.customers), 'home')}. "
        "Each day's limits were set from earlier days alone."
    )
    lead = _rules(summary, sides[0]) if sides else None
    page = Page(headline(summary), findings(summary), sections, lead)
    return render(page, about, cautions(summary), list(_notes(backtest, summary)))


def _dates(first: date, last: date) -> str:
    """Such as 4 to 17 November 2013."""
    month = f" {first:%B}" * (first.replace(day=1) != last.replace(day=1))
    since = f"{first.day}{month}{f' {first.year}' * (first.year != last.year)} to "
    return f"{since * (first != last)}{last.day} {last:%B %Y}"


def _figure(traces: list[go.Scatter | go.Bar], x_title: str, y_title: str) -> go.Figure:
    """Not for zooming: on a phone, a drag should scroll the page."""
    figure = chart({"": traces}, x_title, y_title)
    figure.update_xaxes(fixedrange=True).update_yaxes(fixedrange=True)
    return figure.update_layout(margin={"l": 45, "r": 5, "t": 50}, modebar_remove=["toImage"])


def _rules(summary: Summary, side: int) -> Section:
    """Bars that lie under their labels, which a narrow screen has no room for beside them."""
    figure = go.Figure()
    for row, (rule, score) in enumerate(summary.scores.items()):
        share = (score.exported_share, score.charged_share)[side]
        is_unsafe = score.broken_share > summary.risk
        figure.add_bar(
            x=[share],
            y=[-row],
            orientation="h",
            width=0.36,
            marker={"color": _COLOURS[rule], "pattern_shape": "/" if is_unsafe else ""},
            text=[percent(share)],
            textposition="outside",
            hoverinfo="skip",
        )
        label = f"<b>{_SHORT_NAMES[rule]}</b>"
        if "static" in rule:
            limit_kw = (score.export_limit_kw, score.import_limit_kw)[side]
            label += " (unlimited)" if limit_kw is None else f" ({limit_kw:g} kW)"
        unsafe = f": unsafe in {percent(score.broken_share)} of intervals"
        label += unsafe if score.broken_intervals else ": safe throughout"
        figure.add_annotation(
            x=0, y=0.38 - row, text=label, xanchor="left", showarrow=False, font_size=12
        )
    figure.update_xaxes(range=(0, 1.2), visible=False, fixedrange=True)
    figure.update_yaxes(range=(0.6 - len(summary.scores), 0.7), visible=False, fixedrange=True)
    figure.update_layout(
        template="plotly_white",
        height=290,
        showlegend=False,
        barmode="overlay",
        margin=dict.fromkeys("lrtb", 0),
        font={"family": "system-ui, sans-serif", "size": 14},
        modebar_remove=["toImage"],
    )
    caption = (
        "A rule is unsafe in an interval if a voltage or a rating is passed. Striped rules were "
        f"unsafe in more than {percent(summary.risk)} of the intervals with {_activity(summary)}."
    )
    if side == IMPORT and summary.surplus_kwh:
        caption = "The share of what the chargers wanted, when they wanted it."
    return Section(("Solar surplus exported", "Charging allowed")[side], caption, figure)


def _activity(summary: Summary) -> str:
    if summary.charging_kwh:
        return "sun or charging" if summary.surplus_kwh else "charging"
    return "sun"


def _energy(summary: Summary, side: int) -> Section:
    rows = []
    for rule, s in summary.scores.items():
        both_kwh = ((s.exported_kwh, s.curtailed_kwh), (s.charged_kwh, s.charging_held_kwh))[side]
        rows.append([_SHORT_NAMES[rule], *(formatted(each, ",.0f") for each in both_kwh)])
    if side == IMPORT:
        caption = f"The chargers wanted {kwh(summary.charging_kwh)}."
        return Section("Charging", caption, Grid(["", "Allowed (kWh)", "Held back (kWh)"], rows))
    caption = f"The roofs could give {kwh(summary.surplus_kwh)} more than their homes used."
    return Section("Solar energy", caption, Grid(["", "Exported (kWh)", "Curtailed (kWh)"], rows))


def _safety(summary: Summary, nominal_v: float | None) -> Section:
    scale, unit = (nominal_v, " V") if nominal_v else (100, " %")
    rows = [
        [
            _SHORT_NAMES[rule],
            f"{score.broken_intervals:,}",
            formatted(scale * score.beyond_voltage_pu, ".2f", unit),
            formatted(100 * score.overload, ".1f", " %"),
        ]
        for rule, score in summary.scores.items()
    ]
    caption = (
        f"Out of the {count_of(summary.intervals, 'interval')} of {summary.interval_minutes} "
        f"minutes with {_activity(summary)}, and how far beyond its limits the network went."
    )
    for rule, score in summary.scores.items():
        if count := score.unsolved_intervals:
            caption += f" {_SHORT_NAMES[rule]}: in {count:,}, the voltages found no steady state."
    headings = ["", "Unsafe intervals", "Worst voltage", "Worst overload"]
    return Section("Network limits broken", caption, Grid(headings, rows))


def _typical_day(backtest: Backtest, side: int) -> Section:
    homes, powers = backtest.homes, backtest.powers
    wanted_kw = (powers.surplus_kw, powers.charging_kw)[side]
    periods = homes.periods_per_day
    days = len(np.unique(homes.day[backtest.rows]))

    def mean_kw(rule: str) -> Reals:
        given_kw = wanted_kw - powers.curtailed_kw(backtest.rules[rule].limit_kw)[:, side]
        return np.bincount(homes.period[backtest.rows], given_kw.sum(axis=1), periods) / days

    used = np.flatnonzero(mean_kw("no_limit") > 0)
    shown = np.arange(max(used[0] - 1, 0), min(used[-1] + 2, periods))
    times = [datetime.combine(homes.first_day, time()) + homes.interval * k for k in shown.tolist()]
    traces = [
        go.Scatter(
            x=times,
            y=mean_kw(rule)[shown].round(1),
            name=_SHORT_NAMES[rule],
            mode="lines",
            line={
                "color": _COLOURS[rule],
                "width": 3.5 if rule == "leeway" else 1.8,
                "dash": "dot" if rule == "no_limit" else "solid",
            },
            hovertemplate="%{y:.1f} kW",
        )
        for rule in ("leeway", "static", "common_practice", "no_limit")
    ]
    what = ("export", "charging")[side]
    figure = _figure(traces, "", f"{what} (kW)").update_layout(hovermode="x unified")
    figure.update_xaxes(tickformat="%H:%M", hoverformat="%H:%M").update_yaxes(rangemode="tozero")
    caption = f"All the homes' {what} together, at each time of day, averaged over the days."
    return Section(f"A typical day's {what}", caption, figure)


def _each_home(summary: Summary, side: int) -> Section:
    both = ((home.id, (home.exported_share, home.charged_share)[side]) for home in summary.homes)
    homes = sorted(((name, own) for name, own in both if own), key=lambda home: home[1]["leeway"])

    def points(rule: str) -> dict[str, object]:
        return {
            "x": [as_text(name) for name, _ in homes],
            "y": [round(100 * shares[rule], 1) for _, shares in homes],
            "name": _SHORT_NAMES[rule],
            "marker_color": _COLOURS[rule],
            "hovertemplate": "%{y:.0f} %",
        }

    traces = [
        go.Bar(**points("leeway"), opacity=0.55),
        go.Scatter(**points("static"), mode="markers"),
        go.Scatter(**points("common_practice"), mode="markers", marker_symbol="diamond"),
    ]
    figure = _figure(traces, "", ("surplus exported (%)", "charging allowed (%)")[side])
    figure.update_xaxes(type="category", tickfont_size=10, tickangle=-60)
    figure.update_yaxes(range=(0, 104)).update_layout(hovermode="x unified")
    worse = sum(shares["leeway"] < shares["static"] - 0.005 for _, shares in homes)
    caption = (
        f"The worst off under Leeway come first. Of {count_of(len(homes), 'home')}, "
        f"{worse or 'none'} did worse than under the static limit."
    )
    return Section(f"Each home's share of its {('surplus', 'charging')[side]}", caption, figure)


def _stricter_fairness(summary: Summary) -> Iterator[Section]:
    own = summary.leeway
    if not (summary.stricter_fairness and own.curtailed_kwh) or own.exported_share is None:
        return
    shares = percent(own.worst_off_share), percent(own.exported_share)
    rows = [[f"{percent(1 - summary.sigma_export)}, as now", *shares, ""]]
    for each in summary.stricter_fairness:
        change_kwh = round((each.exported_share - own.exported_share) * summary.surplus_kwh)
        shares = percent(each.worst_off_share), percent(each.exported_share)
        rows.append(
            [percent(1 - each.sigma_export), *shares, f"{change_kwh:+,}" if change_kwh else "0"]
        )
    caption = (
        "Every home is assured a part of its fair share, which goes by its size, and the rest goes "
        "where it does most good. A lower sigma_export raises that part. These are estimates, from "
        f"{count_of(summary.stricter_fairness[-1].sampled_intervals, 'interval')} designed again."
    )
    grid = Grid(["Assured", "Worst-off home", "All homes", "Change (kWh)"], rows)
    yield Section("What stricter fairness would cost", caption, grid)


def _binding(summary: Summary) -> Iterator[Section]:
    rows = [
        [
            place_of(each),
            problem_of(each),
            percent(each.intervals / summary.intervals),
            formatted(each.held_back_kwh, ",.0f"),
        ]
        for each in summary.binding[:MOST_BINDING]
    ]
    caption = (
        "The network's limits that held homes back under Leeway, most often first. Relieving one "
        "may only bring the next into play: change the model and run the backtest again to see."
    )
    if rows:
        headings = ["Where", "Limit", "Share of intervals", "Held back (kWh)"]
        yield Section("Where to reinforce", caption, Grid(headings, rows))


def _notes(backtest: Backtest, summary: Summary) -> Iterator[str]:
    policy, names = backtest.case.policy, rule_names(summary)
    sharing = {
        "by_use": "gives headroom to those expected to use it",
        "by_rights": "shares headroom by rights, as the case file asks, whoever uses it",
    }
    yield (
        f"Leeway {sharing[summary.sharing]}, and allows for all but {percent(summary.risk)} of "
        "the errors that its load forecast has made before."
    )
    yield f"{names['static']}: the same limit at every meter, at all times."
    yield (
        f"{names['proved_static']}: the largest such limit that keeps Leeway's promise, with the "
        "same allowance for error, in the hardest of these intervals. It is chosen with hindsight."
    )
    yield (
        "Common practice: for each interval, the one limit for everybody that holds with everyone "
        "at it, at the forecast load, with no allowance for error."
    )
    yield (
        f"Every rule is scored by the same AC power flow. The network's limits are voltages of "
        f"{100 * policy.v_min_pu:g} to {formatted(100 * policy.v_max_pu, 'g', ' %')} of nominal, "
        "and the ratings of its lines and transformers. What the homes' own load breaks counts "
        "only where their devices make it worse."
    )
    if summary.charging_kwh:
        yield "Charging that is held back counts as lost, though a real charger would catch up."
    for warning in summary.model_warnings:
        yield f"About the network's model: {warning.message}"
    yield "The figures are in summary.json, and every home's limits are in limits.csv."
