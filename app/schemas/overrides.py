"""Overrides: an operator's caps on what designs and fallbacks allow."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from app.schemas.common import Answer, Body, CustomerId, Text, Time
from solver_core.formats.case import MAX_CUSTOMERS, Amount


class NewOverride(Body):
    """Caps each customer's flexible power in every interval that overlaps `[start, end)`.

    Without `customers` it holds for the whole feeder. A direction that is left out is not capped.
    """

    start: Time
    end: Time
    reason: Text
    customers: Annotated[list[CustomerId], Field(min_length=1, max_length=MAX_CUSTOMERS)] | None = (
        None
    )
    export_kw: Amount | None = None
    import_kw: Amount | None = None


class OverrideState(Answer):
    """`created_by` is the id of a key."""

    id: str
    start: datetime
    end: datetime
    reason: str
    customers: list[str] | None
    export_kw: float | None
    import_kw: float | None
    created_at: datetime
    created_by: str
    lifted_at: datetime | None
