"""Published rows as columns to select, which come back as models whatever their stored form."""

from typing import Any

from pydantic_core import from_json
from sqlalchemy import (
    JSON,
    ColumnElement,
    Dialect,
    LargeBinary,
    Text,
    TypeDecorator,
    cast,
    func,
    select,
    type_coerce,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import aliased
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from app.operations.publications import SERVED_ENVELOPE, served_envelope
from app.schemas.envelopes import CustomerRow
from app.store.packing import read_cohort, unpack_row
from app.store.tables import CohortSet, Design
from solver_core.formats.result import CohortEnvelope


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
