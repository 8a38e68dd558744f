"""The fairness study's page."""

import plotly.graph_objects as go

from solver_core.formats.case import Policy
from solver_core.studies.pages.charts import by_mode, chart, customer_ranges, line
from solver_core.studies.pages.page import Grid, Page, Section, formatted
from solver_core.studies.tables import Row, Tables, change_percent, column, distinct, where

_NAMES = {"case": "the case's cohorts", "none": "no cohort"}


def page(tables: Tables, _policy: Policy) -> Page:
    modes, groupings = by_mode(tables[""]), distinct(tables[""], "cohorts")

    def over_sigma(y_title: str, solid: str, dotted: str | None = None) -> go.Figure:
        panels: dict[str, list[go.Scatter]] = {title: [] for title in modes}
        for title, rows in modes.items():
            for colour, cohorts in enumerate(groupings):
                own = where(rows, cohorts=cohorts)
                for y, dash in ((solid, "solid"), (dotted, "dot")):
                    if y:
                        trace = line(
                            column(own, "sigma"), column(own, y), _name(cohorts), colour, dash
                        )
                        panels[title].append(trace)
        return chart(panels, "sigma (0 is strictly by weight, 1 is no rule)", y_title)

    sections = [
        Section(
            "Disparity",
            "The Gini index of each participant's published range per kW of weight: 0 is even. "
            "A cohort counts as one participant.",
            over_sigma("Gini", "gini_p"),
        ),
        Section(
            "Envelope size",
            "The side of a cube with the volume of all the boxes and residual polytopes together. "
            "A polytope's volume is estimated by sampling.",
            over_sigma("size (kW)", "size_kw"),
        ),
        Section("Range", "Of the published sets.", over_sigma("range (kW)", "range_kw")),
        Section(
            "Certificates beside the polytope",
            "Fairness binds a cohort through two certificate points (dotted), and the polytope "
            "(solid) can reach further than they do.",
            over_sigma("Gini", "gini_residual", "gini_certificates"),
        ),
        Section("From no rule to the strictest", "Sigma 1 against sigma 0.", _ends(modes)),
    ]
    ranges = {
        title: {f"sigma {sigma:g}": where(rows, sigma=sigma) for sigma in distinct(rows, "sigma")}
        for title, rows in by_mode(tables["customers"]).items()
    }
    if ranges:
        caption = f"With {_name(groupings[0])}."
        if any(column(tables["customers"], "cohort")):
            caption += " A pale bar is a member's part of its cohort's range, by capability."
        sections.append(Section("Each customer", caption, customer_ranges(ranges)))
    findings = [_finding(title, rows) for title, rows in modes.items()]
    return Page("What fairness costs", findings, sections)


def _name(cohorts: str) -> str:
    return _NAMES.get(cohorts, cohorts.replace("drawn", "coordinated"))


def _largest_gap(rows: list[Row]) -> float:
    return float(max(abs(row["gini_certificates"] - row["gini_residual"]) for row in rows))


def _finding(title: str, rows: list[Row]) -> str:
    own = where(rows, cohorts=rows[0]["cohorts"])
    strict, loose = own[0], own[-1]
    return (
        f"{title}, with {_name(strict['cohorts'])}: from sigma {loose['sigma']:g} to "
        f"{strict['sigma']:g}, the Gini index goes from {loose['gini_p']:.2f} to "
        f"{strict['gini_p']:.2f}, and the envelope size from {loose['size_kw']:.2f} to "
        f"{strict['size_kw']:.2f} kW. Over all groupings, the certificates' Gini is within "
        f"{_largest_gap(rows):.3f} of the polytope's."
    )


def _ends(modes: dict[str, list[Row]]) -> Grid:
    lines = []
    for title, rows in modes.items():
        for cohorts in distinct(rows, "cohorts"):
            own = where(rows, cohorts=cohorts)
            strict, loose = own[0], own[-1]
            changes = [change_percent(strict[n], loose[n]) for n in ("size_kw", "range_kw")]
            lines.append(
                [
                    f"{title}, {_name(cohorts)}",
                    f"{loose['gini_p']:.2f} to {strict['gini_p']:.2f}",
                    *(formatted(change, ".1f") for change in changes),
                    f"{_largest_gap(own):.3f}",
                ]
            )
    headings = ["", "Gini", "Size change (%)", "Range change (%)", "Largest certificate gap"]
    return Grid(headings, lines)
