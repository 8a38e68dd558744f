"""Column types, and arithmetic on them, that behave alike on Postgres and SQLite."""

import zlib
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import JSON, BigInteger, DateTime, Dialect, Integer, LargeBinary, TypeDecorator
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement
from sqlalchemy.types import TypeEngine

from app.store.packing import pack_row, unpack_row

# SQLite numbers rows by itself only where the key's type is exactly INTEGER.
Serial = BigInteger().with_variant(Integer(), "sqlite")


class UtcDateTime(TypeDecorator[datetime]):
    """Aware UTC times in and out, whatever the server's zone."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


class MinutesAfter(FunctionElement[datetime]):
    """`MinutesAfter(time, minutes)`, in SQL."""

    type = UtcDateTime()
    inherit_cache = True


@compiles(MinutesAfter)
def _minutes_after(element: MinutesAfter, compiler: SQLCompiler, **options: Any) -> str:
    time, minutes = (compiler.process(each, **options) for each in element.clauses)
    if compiler.dialect.name == "sqlite":  # its times are text, and it would drop the microseconds
        return f"(datetime(substr({time}, 1, 19), {minutes} || ' minutes') || substr({time}, 20))"
    return f"({time} + make_interval(mins => {minutes}))"


class CompressedText(TypeDecorator[str]):
    """UTF-8 under zlib, for documents that are written once and seldom read."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> bytes | None:
        return None if value is None else zlib.compress(value.encode(), level=3)

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> str | None:
        return None if value is None else zlib.decompress(value).decode()


class PackedRow(TypeDecorator[dict[str, Any]]):
    """A customer's row of a result, stored without the names of its fields."""

    impl = JSON(none_as_null=True)
    cache_ok = True
    # So `row["export_kw"]` is an error and not a null. `publications.figure` selects a field.
    comparator_factory = TypeEngine.Comparator

    def process_bind_param(self, value: dict[str, Any] | None, dialect: Dialect) -> Any:
        return None if value is None else pack_row(value)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return unpack_row(value) if isinstance(value, list) else value
