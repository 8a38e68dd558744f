"""The uncertainty study's page."""

from solver_core.formats.case import Policy
from solver_core.studies.pages.charts import by_mode, chart, customer_ranges, line
from solver_core.studies.pages.page import Grid, Page, Section, formatted
from solver_core.studies.tables import Row, Tables, column, distinct, where

_TIMES = "\N{MULTIPLICATION SIGN}"


def page(tables: Tables, _policy: Policy) -> Page:
    modes = by_mode(tables[""])
    shares = sorted(distinct(tables[""], "error_share"))
    panels = {
        f"{title}, loads {_TIMES} {loading:g}": [
            line(column(own, "gamma"), column(own, "range_kw"), f"error {share:.0%}", colour)
            for colour, share in enumerate(shares)
            if (own := where(rows, loading=loading, error_share=share))
        ]
        for title, rows in modes.items()
        for loading in distinct(tables[""], "loading")
    }
    sections = [
        Section(
            "Range against forecast error",
            "Each load may be wrong by that share of itself, in kW and in kvar. Gamma is how many "
            "of those figures may be wrong at once.",
            chart(panels, "gamma", "range (kW)", len(panels) // len(modes)),
        ),
        Section(
            "What the largest error costs",
            "Against no error, at the same loading. Stressed means that the fixed load alone can "
            "break a limit.",
            _costs(modes),
        ),
    ]
    for title, rows in by_mode(tables["customers"]).items():
        ranges = {
            f"Loads {_TIMES} {loading:g}": {
                f"error {own[0]['error_share']:.0%}, gamma {gamma:g}" if gamma else "no error": own
                for gamma in distinct(rows, "gamma")
                if (own := where(rows, loading=loading, gamma=gamma))
            }
            for loading in distinct(rows, "loading")
        }
        caption = "Flexible power. A pale bar is a member's part of its cohort's, by capability."
        sections.append(Section(f"{title}: each customer", caption, customer_ranges(ranges)))
    findings = [_finding(title, rows) for title, rows in modes.items()]
    return Page("What forecast error costs", findings, sections)


def _ends(rows: list[Row]) -> list[tuple[Row, Row]]:
    """The least and the most uncertain design at each loading."""
    by_loading = [where(rows, loading=loading) for loading in distinct(rows, "loading")]
    return [(own[0], own[-1]) for own in by_loading]


def _finding(title: str, rows: list[Row]) -> str:
    changes = ", ".join(
        f"{formatted(most['gain_percent'], '.1f', ' %')} with loads {_TIMES} {most['loading']:g}"
        for _, most in _ends(rows)
    )
    return f"{title}: the largest error changes the range by {changes}."


def _costs(modes: dict[str, list[Row]]) -> Grid:
    headings = ["Mode", "Loads", "Error", "Gamma", "Status", "Range with no error (kW)"]
    lines = [
        [
            title,
            f"{_TIMES} {most['loading']:g}",
            f"{most['error_share']:.0%}",
            f"{most['gamma']:g}",
            most["status"],
            formatted(least["range_kw"], ".1f"),
            *(
                formatted(most[n], ".1f")
                for n in ("range_kw", "gain_percent", "residual_gain_percent")
            ),
        ]
        for title, rows in modes.items()
        for least, most in _ends(rows)
    ]
    return Grid([*headings, "Range (kW)", "Change (%)", "Residual change (%)"], lines)
