"""The columns that the sweeps share."""

import numpy as np

from solver_core.customers import EXPORT, IMPORT, SIGNS
from solver_core.envelopes.sets import both_ways
from solver_core.studies.designs import Design
from solver_core.studies.residual import Residual
from solver_core.studies.tables import Row, change_percent, where


def range_columns(design: Design, residual: Residual) -> Row:
    everyone = both_ways(len(design.point.customers.ids))
    total_kw = SIGNS * design.candidate.sets.support_points(everyone).real.sum(axis=1)
    return {
        "status": design.status,
        "design_s": design.design_s,
        "export_kw": total_kw[EXPORT],
        "import_kw": total_kw[IMPORT],
        "range_kw": total_kw.sum(),
        "residual_range_kw": residual.range_kw,
    }


def add_gains(rows: list[Row], alike: tuple[str, ...], **reference: float) -> None:
    """Compare each row's ranges with the `reference` row that is `alike` in these columns."""
    for row in rows:
        same = {name: row[name] for name in alike}
        base = next(iter(where(rows, **same, **reference)), {})
        for kind in ("", "residual_"):
            name = f"{kind}range_kw"
            row[f"{kind}gain_percent"] = change_percent(row[name], base.get(name))


def customer_rows(setting: Row, design: Design, residual: Residual) -> list[Row]:
    """Each flexible customer's kW range. A member gets a part of its cohort's, by capability."""
    customers = design.point.customers
    limit_kw, cohort_of = design.candidate.allocation.box_kw.copy(), dict[int, str]()
    for k, (name, members) in enumerate(customers.cohorts.items(), len(customers.independent)):
        max_kw = customers.max_kw[:, members]
        part = max_kw / np.maximum(max_kw.sum(axis=1, keepdims=True), 1e-100)
        limit_kw[:, members] = residual.support_kw[:, k, None] * part
        cohort_of |= dict.fromkeys(members.tolist(), name)
    return [
        setting
        | {
            "customer": customers.ids[i],
            "cohort": cohort_of.get(i),
            "export_kw": limit_kw[EXPORT, i],
            "import_kw": limit_kw[IMPORT, i],
        }
        for i in customers.case_order.tolist()
        if customers.max_kw[:, i].any()
    ]
