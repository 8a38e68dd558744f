"""A report as one HTML file that needs no network. Everything given to it is plain text."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2733; background: #fff;
  max-width: 70rem; margin: 0 auto; padding: 1.5rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { font-size: 1.2rem; margin: 2.2rem 0 .2rem }
p, li { max-width: 52rem } .quiet { color: #55616e; margin-top: .2rem }
.warnings { background: #fff6e0; border-left: 4px solid #e69f00; padding: .7rem 2rem }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-size: .9rem }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #dde3e9;
  font-variant-numeric: tabular-nums }
th { vertical-align: bottom } th:first-child, td:first-child { text-align: left }
td { white-space: nowrap } h1 { line-height: 1.2 } li + li { margin-top: .35rem }
@media (max-width: 40rem) {
  body { padding: 1rem } h1 { font-size: 1.4rem } ul { padding-left: 1.1rem }
  .warnings { padding: .7rem .7rem .7rem 1.6rem } th, td { padding: .3rem .35rem }
  table { font-size: .8rem } td:first-child { white-space: normal } }
"""
_CHART_OPTIONS = {
    "displaylogo": False,
    "responsive": True,
    "showSendToCloud": False,
    "modeBarButtonsToRemove": ["select2d", "lasso2d"],
}


@dataclass(frozen=True)
class Grid:
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    title: str
    caption: str
    body: go.Figure | Grid


@dataclass(frozen=True)
class Page:
    title: str
    findings: list[str]
    sections: list[Section]
    lead: Section | None = None  # comes before the findings


def formatted(value: float | None, form: str, unit: str = "") -> str:
    """A number for a table or a sentence, or a dash where there is none."""
    if value is None:
        return "\N{EN DASH}"
    return f"{value:z{form}}{unit}".replace(" ", "\N{NO-BREAK SPACE}")


def render(page: Page, about: str, warnings: Sequence[str], notes: Sequence[str]) -> str:
    title = escape(page.title)
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style>',
            f"<script>{get_plotlyjs()}</script></head><body>",
            f'<h1>{title}</h1><p class="quiet">{escape(about)}</p>',
            _section(page.lead, len(page.sections)) if page.lead else "",
            _bullets(page.findings, "findings"),
            _bullets(warnings, "warnings"),
            *(_section(section, number) for number, section in enumerate(page.sections)),
            "<h2>Notes</h2>",
            _bullets(notes, "notes"),
            "</body></html>\n",
        ]
    )


def _bullets(lines: Sequence[str], kind: str) -> str:
    return f'<ul class="{kind}">{_each("li", lines)}</ul>' if lines else ""


def _each(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _section(section: Section, number: int) -> str:
    if isinstance(section.body, Grid):
        head = _each("th", section.body.headings)
        rows = "".join(f"<tr>{_each('td', row)}</tr>" for row in section.body.rows)
        body = f'<div class="scroll"><table><tr>{head}</tr>{rows}</table></div>'
    else:
        body = section.body.to_html(
            config=_CHART_OPTIONS,
            include_plotlyjs=False,
            full_html=False,
            div_id=f"chart{number}",
            default_height=f"{section.body.layout.height}px",
        )
    return f'<h2>{escape(section.title)}</h2><p class="quiet">{escape(section.caption)}</p>{body}'
