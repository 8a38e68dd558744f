"""The comparison's page."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import plotly.graph_objects as go

from solver_core.formats.case import Policy
from solver_core.studies.pages.charts import MODE_TITLES, as_text, by_mode, chart, line, with_limits
from solver_core.studies.pages.page import Grid, Page, Section, formatted
from solver_core.studies.tables import Row, Tables, column, distinct, where

SAMPLE_CUSTOMERS = 6  # as many panels as fit across the page
MOST_PLOTTED = 400  # of the nodes or branches of one method; the CSV has them all

_NAMES = {
    **{f"P{number}": f"P{number}" for number in range(1, 5)},
    "equal_secure": "Equal, secure",
    "equal_all_at_once": "Equal, all at once",
    "split_rows": "Split constraints",
}
_FORMS = {
    "Coordinated": ("coordinated", ".0f"),
    "Sigma": ("sigma", "g"),
    "Export (kW)": ("export_kw", ".1f"),
    "Import (kW)": ("import_kw", ".1f"),
    "Range (kW)": ("range_kw", ".1f"),
    "Area (kVA²)": ("area_kva2", ".0f"),
    "Gini of range": ("gini_p", ".2f"),
    "Gini of area": ("gini_area", ".2f"),
    "Time (s)": ("design_s", ".2f"),
    "Over-voltage (pu)": ("over_voltage_pu", ".4f"),
    "Under-voltage (pu)": ("under_voltage_pu", ".4f"),
    "Highest loading": ("max_loading", ".1%"),
    "Nodes broken": ("nodes_broken", ".0f"),
    "Branches broken": ("branches_broken", ".0f"),
}
# Table "Benchmark comparison of P-Q DOE allocations" of Jalilian, Deka, Hashmi and Van Hertem.
_PUBLISHED = Grid(
    ["", *list(_FORMS)[:2], *list(_FORMS)[4:11]],
    [
        ["P1", "0", "0", "179.5", "9532", "0.00", "0.01", "0.5", "0.0020", "0.0018"],
        ["P2", "0", "0.35", "229.9", "15413", "0.28", "0.56", "0.6", "0.0027", "0.0027"],
        ["P3", "10", "0.35", "281.1", "31093", "0.29", "0.57", "2.4", "0.0037", "0.0037"],
        ["P4", "20", "0.35", "329.7", "48169", "0.31", "0.60", "13.7", "0.0047", "0.0049"],
        ["Its benchmark", "0", "", "109.5", "13546", "0.38", "0.62", "", "0.0000", "0.0000"],
    ],
)


def page(tables: Tables, policy: Policy) -> Page:
    summary, nodes = tables[""], tables["nodes"]
    lines = [
        [_label(row), *(formatted(row[name], form) for name, form in _FORMS.values())]
        for row in summary
    ]
    voltages = _panels(nodes, lambda own: [*_ranked(own, "v_max_pu"), *_ranked(own, "v_min_pu")])
    sections = [
        Section(
            "The methods on this feeder",
            "Equal, secure: the largest limit, the same for everyone, that holds whatever each "
            "does inside it. Equal, all at once: the same, but checked only with everyone at it. "
            "Split constraints: polygons from dividing each linear one among the customers.",
            Grid(["", *_FORMS], lines),
        ),
        Section(
            "The feeder's total P-Q region",
            "Flexible power, export positive. Equal limits have no reactive power, so are lines.",
            chart(_panels(tables["regions"], _outline), "p (kW)", "q (kvar)").update_xaxes(
                matches="x"
            ),
        ),
        *_polygons(tables["polygons"]),
        Section(
            "AC voltage at the principal nodes",
            "The highest and the lowest that the audit reached, each ranked from the worst node. "
            "Dashes are the limits. "
            "A node that follows from its neighbours is left out, unless it is the worst.",
            with_limits(
                chart(voltages, "node, worst first", "voltage (pu)"),
                policy.v_min_pu,
                policy.v_max_pu,
            ),
        ),
    ]
    if tables["branches"]:
        loadings = _panels(tables["branches"], lambda own: _ranked(own, "max_loading"))
        sections.append(
            Section(
                "AC loading of the rated lines and transformers",
                "Each by its worst conductor. Branches in series carry one current, so one "
                "stands for them all.",
                with_limits(
                    chart(loadings, "branch, worst first", "share of rating"), 1
                ).update_yaxes(tickformat=".0%", rangemode="tozero"),
            )
        )
    if broken := _worst_broken(tables):
        caption = (
            "The worst of each kind, for each method. Where the fixed load alone breaks a limit, "
            "only what the sets add counts."
        )
        grid = Grid(["", "Where", "What", "By"], broken)
        sections.append(Section("Broken limits", caption, grid))
    sections.append(
        Section(
            "For reference: the paper's own table",
            "On its 3,589-bus feeder, with its own draws and machine. The paper says too little "
            "about its benchmark to reproduce it, so none of the baselines above is that method.",
            _PUBLISHED,
        )
    )
    return Page("The methods compared", _findings(summary, tables["polygons"]), sections)


def _label(row: Row) -> str:
    name = _NAMES[row["method"]]
    return name if row["mode"] == "baseline" else f"{name}, {MODE_TITLES[row['mode']].lower()}"


def _findings(summary: list[Row], polygons: list[Row]) -> list[str]:
    groups = by_mode([row for row in summary if row["mode"] != "baseline"])
    groups |= {_label(row): [row] for row in where(summary, mode="baseline")}
    findings = []
    for title, rows in groups.items():
        worst_pu = max(column(rows, "over_voltage_pu") + column(rows, "under_voltage_pu"))
        violations = []
        if worst_pu:
            violations.append(f"voltages up to {worst_pu:.2g} pu beyond their limits")
        if overloaded := [row["max_loading"] for row in rows if row["branches_broken"]]:
            violations.append(f"loading up to {max(overloaded):.1%}")
        if any(column(rows, "unsolved_points")):
            violations.append("points where the power flow has no solution")
        found = " and ".join(violations) or "no violation"
        size = (
            f"{_extent(rows, 'export_kw')} kW of export and {_extent(rows, 'import_kw')} of import"
        )
        if rows[0]["method"].startswith("equal"):
            p_kw = column(where(polygons, method=rows[0]["method"]), "p_kw")
            size += f", from limits of {max(p_kw):z.2f} kW export and {-min(p_kw):z.2f} kW import"
        findings.append(f"{title}: {size}. The AC audit found {found}.")
    return [*findings, *_below_static(summary)]


def _extent(rows: list[Row], name: str) -> str:
    return " to ".join(dict.fromkeys(f"{end(column(rows, name)):z.1f}" for end in (min, max)))


def _below_static(summary: list[Row]) -> Iterator[str]:
    """A wider range can hide that one direction is narrower than with static limits."""
    for static, direction in product(where(summary, method="equal_secure"), ("export", "import")):
        name = f"{direction}_kw"
        designed = where(summary, mode="default") or where(summary, mode="paper")
        if below := [row for row in designed if round(row[name], 1) < round(static[name], 1)]:
            yield (
                f"{MODE_TITLES[below[0]['mode']]}: {' and '.join(column(below, 'method'))} can "
                f"{direction} less than under the secure equal limits, {_extent(below, name)} kW "
                f"against {static[name]:.1f}."
            )


def _panels(
    rows: list[Row], draw: Callable[[list[Row]], list[go.Scatter]]
) -> dict[str, list[go.Scatter]]:
    return {
        title: [t for method in distinct(own, "method") for t in draw(where(own, method=method))]
        for title, own in by_mode(rows).items()
    }


def _trace(rows: list[Row], x: list[float], y: list[float]) -> go.Scatter:
    method = rows[0]["method"]
    return line(x, y, _NAMES[method], list(_NAMES).index(method)).update(mode="lines")


def _outline(corners: list[Row]) -> list[go.Scatter]:
    ring = [*corners, corners[0]]
    trace = _trace(ring, column(ring, "p_kw"), column(ring, "q_kvar"))
    if len(corners) < 3:
        # The two equal limits lie on one line, so the shorter is drawn wider.
        width = 7 if corners[0]["method"] == "equal_secure" else 2
        trace.update(mode="lines+markers", line_width=width)
    return [trace]


def _ranked(rows: list[Row], name: str) -> list[go.Scatter]:
    rows = sorted(rows, key=lambda row: row[name], reverse=name != "v_min_pu")
    ranks = np.unique(np.linspace(0, len(rows) - 1, MOST_PLOTTED).round().astype(int)).tolist()
    shown = [rows[rank] for rank in ranks]
    names = [as_text(row.get("node") or row["branch"]) for row in shown]
    trace = _trace(rows, [rank + 1 for rank in ranks], column(shown, name))
    trace.update(text=names, hovertemplate="%{text}: %{y:.4f}")
    return [trace.update(mode="markers") if len(rows) == 1 else trace]


def _polygons(corners: list[Row]) -> list[Section]:
    """A few customers from along the feeder's list, of those that are independent most often."""
    by_customer = defaultdict(list)
    for row in corners:
        by_customer[row["customer"]].append(row)
    methods = {name: len(distinct(rows, "method")) for name, rows in by_customer.items()}
    names = [name for name, count in methods.items() if count == max(methods.values())]
    sample = names[:: max(len(names) // SAMPLE_CUSTOMERS, 1)][:SAMPLE_CUSTOMERS]
    sections = []
    for title, rows in by_mode([row for name in sample for row in by_customer[name]]).items():
        panels = {
            name: [
                trace
                for method in distinct(rows, "method")
                for trace in _outline(where(rows, customer=name, method=method))
            ]
            for name in sample
        }
        polygons = chart(panels, "p (kW)", "q (kvar)", SAMPLE_CUSTOMERS).update_xaxes(matches="x")
        caption = "A sample of the independent customers."
        sections.append(Section(f"{title}: customers' polygons", caption, polygons))
    return sections


def _worst_broken(tables: Tables) -> list[list[str]]:
    kinds = (
        ("nodes", "node", "over_voltage_pu", "over-voltage", "{:.5f} pu"),
        ("nodes", "node", "under_voltage_pu", "under-voltage", "{:.5f} pu"),
        ("branches", "branch", "overload", "overload", "{:.2%} of its rating"),
    )
    lines = []
    for method in tables[""]:
        for table, element, name, what, form in kinds:
            own = where(tables[table], method=method["method"], mode=method["mode"])
            if own and (worst := max(own, key=lambda row: row[name]))[name]:
                lines.append([_label(method), worst[element], what, form.format(worst[name])])
    return lines
