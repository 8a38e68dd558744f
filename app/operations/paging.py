"""Cutting lists into pages. A cursor is the sort key of the last item, encoded."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, TypeVar

from pydantic import Field, TypeAdapter
from pydantic_core import to_json

from app.schemas.common import Text, Time
from solver_core.errors import InputError, InputProblem

Key = TypeVar("Key")
Row = TypeVar("Row")

BY_NAME = TypeAdapter[str](Text)
BY_TIME = TypeAdapter[datetime](Time)
BY_NUMBER = TypeAdapter[int](Annotated[int, Field(ge=0, lt=2**63)])
BY_NAME_AND_TIME = TypeAdapter[tuple[str, datetime]](tuple[Text, Time])


@dataclass(frozen=True)
class PageRequest:
    limit: int
    cursor: str | None = None

    def after(self, key_type: TypeAdapter[Key]) -> Key | None:
        if self.cursor is None:
            return None
        try:
            return key_type.validate_json(base64.urlsafe_b64decode(self.cursor + "=="))
        except ValueError:
            raise InputError(
                InputProblem("cursor", "is not the `next` of a page of this list")
            ) from None

    @property
    def rows_to_fetch(self) -> int:
        """One more than a page, to learn whether there is another."""
        return self.limit + 1

    def cut(
        self, rows: Sequence[Row], key_of: Callable[[Row], Any]
    ) -> tuple[list[Row], str | None]:
        page = list(rows[: self.limit])
        if len(rows) <= self.limit:
            return page, None
        return page, self.cursor_of(key_of(page[-1]))

    @staticmethod
    def cursor_of(key: Any) -> str:
        return base64.urlsafe_b64encode(to_json(key)).decode().rstrip("=")
