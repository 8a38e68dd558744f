"""Storing published rows, and selecting them as models whatever their stored form."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from pydantic_core import from_json, to_json
from sqlalchemy import (
    JSON,
    ColumnElement,
    Connection,
    Dialect,
    LargeBinary,
    Text,
    TypeDecorator,
    cast,
    func,
    insert,
    select,
    text,
    type_coerce,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import Session, aliased
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from app.operations.publications import SERVED_ENVELOPE, served_envelope
from app.schemas.envelopes import CustomerRow
from app.store.packing import cohort_as_text, cohorts_by_place, pack_row, read_cohort, unpack_row
from app.store.tables import CohortSet, CustomerSet, Design, Json
from solver_core.formats.result import CohortEnvelope, CustomerEnvelope, Result


class _AsCustomerRow(TypeDecorator[CustomerRow]):
    """From the JSON's text, which pydantic parses faster than the driver does."""

    impl = Text
    cache_ok = True

    def process_result_value(self, value: str | None, dialect: Dialect) -> CustomerRow | None:
        if value is None:
            return None
        row = from_json(value)
        return CustomerRow.model_validate(unpack_row(row) if isinstance(row, list) else row)


class _AsCohortRow(TypeDecorator[CohortEnvelope]):
    impl = LargeBinary
    cache_ok = True

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> CohortEnvelope | None:
        return None if value is None else read_cohort(value)


class _Utf8(FunctionElement[bytes]):
    """The bytes of a JSON value."""

    inherit_cache = True


@compiles(_Utf8)
def _utf8(element: _Utf8, compiler: SQLCompiler, **options: Any) -> str:
    value = compiler.process(element.clauses, **options)
    if compiler.dialect.name == "sqlite":
        return f"CAST({value} AS BLOB)"
    return f"convert_to(CAST({value} AS TEXT), 'UTF8')"


def customer_row(envelope: Any) -> ColumnElement[CustomerRow]:
    return cast(envelope, _AsCustomerRow())


def cohort_row(envelope: Any) -> ColumnElement[CohortEnvelope]:
    """Of a `CohortSet`. Its numbers are kept once, in the result, and only its part is read."""
    design, place = aliased(Design), type_coerce(envelope, JSON)
    part = func.substr(design.packed_result, place[1].as_integer() + 1, place[2].as_integer())
    in_result = select(part).where(design.id == CohortSet.design_id).correlate_except(design)
    return type_coerce(func.coalesce(in_result.scalar_subquery(), _Utf8(place)), _AsCohortRow())


# Those that are in force. The statement must have their `Publication`.
CUSTOMER_ROW = customer_row(SERVED_ENVELOPE)
COHORT_ROW = cohort_row(served_envelope(CohortSet))


class Sets(NamedTuple):
    """What a design is served from. Where it rests on one sky, each row has a plain one too."""

    design: Design
    result: Result
    plain_customers: Sequence[CustomerEnvelope] = ()
    plain_cohorts: Sequence[CohortEnvelope] = ()


def store_sets(session: Session, designs: Sequence[Sets]) -> None:
    customers, cohorts = [], []
    for design, result, plain_customers, plain_cohorts in designs:
        assert design.packed_result is not None
        places, design_id = cohorts_by_place(design.packed_result), design.id
        customers += [
            {
                "design_id": design_id,
                "customer_id": row.id.lower(),
                "envelope": row.model_dump(),
                "plain_envelope": plain and plain.model_dump(),
            }
            for row, plain in zip_longest(result.customers, plain_customers)
        ]
        cohorts += [
            {
                "design_id": design_id,
                "aggregator": cohort.id,
                "envelope": place,
                "plain_envelope": plain and cohort_as_text(plain),
            }
            for cohort, place, plain in zip_longest(result.cohorts, places, plain_cohorts)
        ]
    _insert(session.connection(), CustomerSet, customers)
    _insert(session.connection(), CohortSet, cohorts)


def _insert(connection: Connection, table: type[CustomerSet | CohortSet], rows: list[Json]) -> None:
    """Postgres gets one document, as binding each value would cost more than storing it."""
    if not rows:
        return
    if connection.dialect.name == "sqlite":
        connection.execute(insert(table), rows)
        return
    for row in rows if table is CustomerSet else ():
        for name in ("envelope", "plain_envelope"):
            row[name] = row[name] and pack_row(row[name])
    name = table.__tablename__
    records = f"json_populate_recordset(CAST(NULL AS {name}), CAST(:rows AS json))"
    statement = text(f"INSERT INTO {name} SELECT * FROM {records}")
    connection.execute(statement, {"rows": to_json(rows).decode()})
