"""The reports' charts, in one style."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.colors import hex_to_rgb
from plotly.subplots import make_subplots

from solver_core.studies.tables import Row, column, distinct, where

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
MODE_TITLES = {"paper": "Paper mode", "default": "Default", "baseline": "Baselines"}
PANEL_HEIGHT_PX, FRAME_HEIGHT_PX = 270, 130

Trace = Any
Panels = Mapping[str, Sequence[Trace]]


def as_text(name: str) -> str:
    """Plotly reads tags in its labels, so a user's name must not reach it bare."""
    return escape(name, quote=False)


def by_mode(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {title: own for mode, title in MODE_TITLES.items() if (own := where(rows, mode=mode))}


def chart(panels: Panels, x_title: str, y_title: str, columns: int = 3) -> go.Figure:
    """Panels on one vertical scale, with one legend entry for each name."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = make_subplots(
        rows,
        columns,
        subplot_titles=[as_text(title) for title in panels],
        shared_yaxes="all",
        horizontal_spacing=0.04,
        vertical_spacing=0.3 / rows,
    )
    named = set()
    for k, traces in enumerate(panels.values()):
        for trace in traces:
            if trace.name and trace.showlegend is None:
                trace.update(showlegend=trace.name not in named, legendgroup=trace.name)
                named.add(trace.name)
            figure.add_trace(trace, k // columns + 1, k % columns + 1)
    figure.update_xaxes(title_text=x_title, title_standoff=8, row=rows)
    figure.update_yaxes(title_text=y_title, col=1)
    figure.update_annotations(font_size=14)
    return figure.update_layout(
        template="plotly_white",
        height=FRAME_HEIGHT_PX + rows * PANEL_HEIGHT_PX,
        margin={"l": 60, "r": 20, "t": 70, "b": 50},
        legend={"orientation": "h", "yref": "container", "y": 1, "yanchor": "top"},
        font={"family": "system-ui, sans-serif"},
    )


def with_limits(figure: go.Figure, *levels: float) -> go.Figure:
    for level in levels:
        figure.add_hline(level, line={"color": "black", "dash": "dash", "width": 1}, opacity=0.7)
    return figure


def line(
    x: Sequence[Any], y: Sequence[Any], name: str, colour: int, dash: str = "solid"
) -> go.Scatter:
    style = {"color": COLOURS[colour % len(COLOURS)], "dash": dash}
    return go.Scatter(x=x, y=y, name=name, mode="lines+markers", line=style, marker_size=5)


def spread(rows: Sequence[Row], x: str, y: str, name: str, colour: int) -> list[Trace]:
    """The mean of `y` at each `x`, in a band from its least to its most."""
    known = [row for row in rows if row[y] is not None]
    xs = distinct(known, x)
    groups = [column(where(known, **{x: at}), y) for at in xs]
    band = go.Scatter(
        x=xs + xs[::-1],
        y=[*map(min, groups), *map(max, groups[::-1])],
        mode="none",
        fill="toself",
        fillcolor=f"rgba{(*hex_to_rgb(COLOURS[colour]), 0.18)}",
        legendgroup=name,
        showlegend=False,
        hoverinfo="skip",
    )
    return [band, line(xs, [np.mean(group) for group in groups], name, colour)]


def customer_ranges(panels: Mapping[str, Mapping[str, Sequence[Row]]]) -> go.Figure:
    """In each panel, a bar for each customer and setting, from its import to its export."""

    def bars(name: str, rows: Sequence[Row], colour: str) -> go.Bar:
        return go.Bar(
            x=[as_text(row["customer"]) for row in rows],
            y=[row["export_kw"] + row["import_kw"] for row in rows],
            base=[-row["import_kw"] for row in rows],
            customdata=[(row["export_kw"], row["import_kw"]) for row in rows],
            hovertemplate="%{x}: export %{customdata[0]:.2f} kW, import %{customdata[1]:.2f} kW",
            marker={"color": colour, "line_width": 0},
            marker_opacity=[0.4 if row["cohort"] else 1 for row in rows],
            name=name,
        )

    traces = {
        title: [
            bars(*item, colour) for item, colour in zip(settings.items(), COLOURS, strict=False)
        ]
        for title, settings in panels.items()
    }
    figure = chart(traces, "", "import \N{LEFT RIGHT ARROW} export (kW)", columns=1)
    return figure.update_xaxes(type="category", tickfont_size=10, tickangle=-60)
