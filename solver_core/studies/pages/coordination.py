"""The coordination study's page."""

from statistics import fmean

import plotly.graph_objects as go

from solver_core.formats.case import Policy
from solver_core.studies.pages.charts import by_mode, chart, spread
from solver_core.studies.pages.page import Grid, Page, Section, formatted
from solver_core.studies.tables import Row, Tables, column, distinct, where

PAPER_SHARE = 0.3  # The paper quotes its gain with this share of the customers coordinated
_X_TITLE = "customers coordinated"


def page(tables: Tables, _policy: Policy) -> Page:
    modes = by_mode(tables[""])

    def over_sizes(y_title: str, series: dict[str, str]) -> go.Figure:
        panels = {
            title: [
                trace
                for colour, (name, y) in enumerate(series.items())
                for trace in spread(rows, "coordinated", y, name, colour)
            ]
            for title, rows in modes.items()
        }
        return chart(panels, _X_TITLE, y_title).update_yaxes(rangemode="tozero")

    gains = {"published sets": "gain_percent", "residual polytope": "residual_gain_percent"}
    sections = [
        Section(
            "Gain in range",
            "Over the same mode with nobody coordinated. In every chart the line is the mean of "
            "the random groupings, and the band runs from the least to the most.",
            over_sizes("gain (%)", gains),
        ),
        Section(
            "Export and import",
            "The largest totals in the published sets.",
            over_sizes("kW", {"export": "export_kw", "import": "import_kw"}),
        ),
        Section(
            "Design time",
            "One design from nothing, on a network that is already factorised.",
            over_sizes("seconds", {"time": "design_s"}).update_layout(showlegend=False),
        ),
        Section("Means", "Of the groupings of each size.", _means(modes)),
    ]
    findings = [_finding(title, rows) for title, rows in modes.items()]
    return Page("What coordination gains", findings, sections)


def _mean(rows: list[Row], name: str) -> float | None:
    known = [value for value in column(rows, name) if value is not None]
    return fmean(known) if known else None


def _finding(title: str, rows: list[Row]) -> str:
    sizes = distinct(rows, "coordinated")
    if not rows[-1]["coordinated"] or rows[-1]["gain_percent"] is None:
        return f"{title}: there is no range with nobody coordinated to compare with."
    some = min(filter(None, sizes), key=lambda size: abs(size - int(PAPER_SHARE * sizes[-1])))
    part, whole = where(rows, coordinated=some), where(rows, coordinated=sizes[-1])
    published, residual, most = (
        formatted(_mean(own, name), ".1f", " %")
        for own, name in (
            (part, "gain_percent"),
            (part, "residual_gain_percent"),
            (whole, "gain_percent"),
        )
    )
    return (
        f"{title}: the range is {rows[0]['range_kw']:.1f} kW with nobody coordinated. "
        f"Coordinating {some} gains {published} on average ({residual} on the residual polytope), "
        f"and coordinating {sizes[-1]} gains {most}."
    )


def _means(modes: dict[str, list[Row]]) -> Grid:
    forms = {
        "Range (kW)": ("range_kw", ".1f"),
        "Gain (%)": ("gain_percent", ".1f"),
        "Residual range (kW)": ("residual_range_kw", ".1f"),
        "Residual gain (%)": ("residual_gain_percent", ".1f"),
        "Time (s)": ("design_s", ".2f"),
    }
    lines = []
    for title, rows in modes.items():
        for size in distinct(rows, "coordinated"):
            own = where(rows, coordinated=size)
            means = [formatted(_mean(own, name), form) for name, form in forms.values()]
            lines.append([title, str(size), str(len(own)), *means])
    return Grid(["Mode", "Coordinated", "Groupings", *forms], lines)
