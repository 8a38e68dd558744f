"""Many envelopes as one table, read and written a part at a time."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

from app.intervals import Span
from app.operations.access import Principal
from app.operations.envelopes.schedules import page_of_envelopes
from app.operations.paging import PageRequest
from app.schemas.envelopes import ServedEnvelope
from app.store.database import Database
from app.store.tables import Customer, Feeder
from app.tables.writing import write_csv
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_CUSTOMERS

MAX_ROWS = 1_000_000

_CELLS_BY_COLUMN: dict[str, Callable[[ServedEnvelope], object]] = {
    "start": lambda each: each.start,
    "end": lambda each: each.end,
    "customer": lambda each: each.id,
    "cohort": lambda each: each.cohort,
    "export_kw": lambda each: each.export_kw,
    "import_kw": lambda each: each.import_kw,
    "site_export_kw": lambda each: each.site_export_kw,
    "site_import_kw": lambda each: each.site_import_kw,
    "q_setpoint_kvar": lambda each: each.q_setpoint_kvar,
    "source": lambda each: each.source,
    "provisional": lambda each: each.provisional,
    "status": lambda each: each.status,
    "run_id": lambda each: each.run_id,
    "export_limited_by": lambda each: each.export_limited_by and each.export_limited_by.kind,
    "import_limited_by": lambda each: each.import_limited_by and each.import_limited_by.kind,
    "one_sky": lambda each: each.one_sky,
}
_COLUMNS = tuple(_CELLS_BY_COLUMN)


def envelopes_as_csv(
    database: Database,
    principal: Principal,
    feeder: Feeder,
    customers: Sequence[Customer],
    span: Span,
    now: datetime,
) -> Iterator[str]:
    """Refuses too long a span at once. The reading is done as the text is taken."""
    most = MAX_ROWS // max(len(customers), 1)
    if span.end - span.start > most * feeder.interval:
        message = f"a table can have {MAX_ROWS:,} rows, which here is {most:,} intervals"
        raise InputError(InputProblem("to", message))

    def parts() -> Iterator[str]:
        header = write_csv(_COLUMNS, [])
        yield header
        request: PageRequest | None = PageRequest(MAX_CUSTOMERS)  # so no interval is split
        while request:
            with database.reading() as session:
                page = page_of_envelopes(session, principal, feeder, customers, span, request, now)
            yield write_csv(_COLUMNS, map(_cells, page.items)).removeprefix(header)
            request = PageRequest(request.limit, page.next) if page.next else None

    return parts()


def _cells(envelope: ServedEnvelope) -> list[object]:
    return [cell(envelope) for cell in _CELLS_BY_COLUMN.values()]
