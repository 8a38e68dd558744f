"""Published rows as columns to select, which come back as models instead of dictionaries."""

from typing import Generic, TypeVar

from pydantic import BaseModel
from sqlalchemy import Dialect, Text, TypeDecorator, cast

from app.schemas.envelopes import CustomerRow
from app.store.tables import CohortSet, CustomerSet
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


CUSTOMER_ROW = cast(CustomerSet.envelope, _Parsed(CustomerRow))
COHORT_ROW = cast(CohortSet.envelope, _Parsed(CohortEnvelope))
