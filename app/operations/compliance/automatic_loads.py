"""What a fixed load may have been, where its forecast was Leeway's own.

That forecast's error is no fault of the customer's, and is not stated in the case as a bound.
"""

from app.schemas.forecasts import AutomaticLoads
from app.store.tables import Json
from solver_core.formats.case import MAX_POWER_KW, USUAL_KVAR_PER_KW, Customer

_ANY_LOAD_KW = MAX_POWER_KW / 100


def with_ranges(rows: dict[str, Customer], automatic: Json | None) -> dict[str, Customer]:
    """Each automatic load is moved to the middle of its range, with half of that as its error."""
    ranges, widened = AutomaticLoads.of(automatic).customers, dict(rows)
    for name in rows.keys() & ranges.keys():
        row, (_, low_kw, high_kw) = rows[name], ranges[name]
        low_kw, high_kw = min(low_kw, row.load_kw, 0.0), max(high_kw, row.load_kw)
        error_kvar = abs(row.load_kvar) + USUAL_KVAR_PER_KW * (high_kw - low_kw)
        if row.holds_site_limits and row.max_export_kw:
            low_kw = row.load_kw
        if not row.max_import_kw:  # whatever it imports is fixed load
            high_kw += _ANY_LOAD_KW
        elif row.holds_site_limits:
            high_kw = row.load_kw
        figures = {"load_kw": (low_kw + high_kw) / 2, "load_error_kw": (high_kw - low_kw) / 2}
        widened[name] = row.model_copy(update=figures | {"load_error_kvar": error_kvar})
    return widened
