"""Published rows as columns to select, which come back as models instead of dictionaries."""

from typing import Any, Generic, TypeVar

from pydantic import BaseModel
from sqlalchemy import ColumnElement, Dialect, Text, TypeDecorator, cast

from app.operations.publications import SERVED_ENVELOPE, served_envelope
from app.schemas.envelopes import CustomerRow
from app.store.tables import CohortSet
from solver_core.formats.result import CohortEnvelope

Model = TypeVar("Model", bound=BaseModel)


class _Parsed(TypeDecorator[Model], Generic[Model]):
    """Straight from the JSON's text, which is faster than by way of a dictionary."""

    impl = Text
    cache_ok = True

    def __init__(self, model: type[Model]) -> None:
        super().__init__()
        self.model = model

    def process_result_value(self, value: str | None, dialect: Dialect) -> Model | None:
        return None if value is None else self.model.model_validate_json(value)


def customer_row(envelope: Any) -> ColumnElement[CustomerRow]:
    return cast(envelope, _Parsed(CustomerRow))


def cohort_row(envelope: Any) -> ColumnElement[CohortEnvelope]:
    return cast(envelope, _Parsed(CohortEnvelope))


# Those that are in force. The statement must have their `Publication`.
CUSTOMER_ROW = customer_row(SERVED_ENVELOPE)
COHORT_ROW = cohort_row(served_envelope(CohortSet))
