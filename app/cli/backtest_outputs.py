"""The files that a backtest writes."""

import csv
from pathlib import Path
from typing import TextIO

from solver_core.backtest.report import report_html
from solver_core.backtest.run import Backtest
from solver_core.backtest.summary import Summary
from solver_core.backtest.workers import Designed
from solver_core.formats.cells import kept_as_text

COLUMNS = ("start", "customer", "site_export_kw", "site_import_kw", "forecast_load_kw", "status")


def write_outputs(backtest: Backtest, summary: Summary, case_name: str, folder: Path) -> list[Path]:
    """The report comes last."""
    limits, figures, report = (folder / n for n in ("limits.csv", "summary.json", "report.html"))
    folder.mkdir(parents=True, exist_ok=True)
    with limits.open("w", encoding="utf-8", errors="replace", newline="") as file:
        _write_limits(backtest, file)
    figures.write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
    report.write_text(report_html(backtest, summary, case_name), encoding="utf-8", errors="replace")
    return [limits, figures, report]


def _write_limits(backtest: Backtest, file: TextIO) -> None:
    homes, designs, writer = backtest.homes, backtest.designs, csv.writer(file)
    names = [kept_as_text(customer.id) for customer in backtest.case.customers]
    writer.writerow(COLUMNS)
    for day in backtest.days:
        limit_kw, load_kw = designs.limit_kw(day), designs.forecast_kw[day].round(3) + 0.0
        for row in homes.rows_of(day).tolist():
            start, period = homes.starts[row].isoformat(), int(homes.period[row])
            design = designs.by_moment.get((day, period))
            status = (
                design.status if isinstance(design, Designed) else "failed" if design else "unused"
            )
            columns = zip(names, *limit_kw[period].tolist(), load_kw[period].tolist(), strict=True)
            writer.writerows((start, *own, status) for own in columns)
