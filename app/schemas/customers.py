"""The customer register, and what customers declare that their devices can do."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Self

from pydantic import Field

from app.schemas.common import Answer, Body, CustomerId, Lfdi, PathName, Text, Time
from app.schemas.volt_var import Rating, VoltVar
from solver_core.formats.case import MAX_CUSTOMERS, Amount


class CustomerRecord(Body):
    """In a change, a field left out stays as it is, and null clears it.

    A change of the curve or of its rating ends its trust, unless it sets `volt_var_trusted` too.
    """

    id: CustomerId
    aggregator: PathName | None = None
    connection_point_id: Text | None = None
    lfdi: Lfdi | None = None
    export_limit_kw: Amount | None = None
    import_limit_kw: Amount | None = None
    export_weight: Amount | None = None
    import_weight: Amount | None = None
    fallback_export_kw: Amount | None = None
    fallback_import_kw: Amount | None = None
    volt_var: VoltVar | None = None
    volt_var_rating_kva: Rating | None = None
    volt_var_trusted: bool | None = None
    holds_site_limits: bool | None = Field(
        default=None,
        description="Whether its device keeps the meter within the site limits, whatever the load "
        "does. Null leaves it to the declaration, and is true for a CSIP-AUS device",
    )
    solar_kwp: Amount | None = Field(
        default=None,
        description="The size of its panels, where they are all that is flexible and always give "
        "what the sun and the limit allow. It counts only with a `policy.solar_spread` below 1",
    )


class RegisterChanges(Body):
    customers: Annotated[list[CustomerRecord], Field(min_length=1, max_length=MAX_CUSTOMERS)]


class Capability(Body):
    """Flexible power, on top of the fixed load.

    Without `volt_var`, or with null, the curve that was declared before stays. `off` ends it.
    """

    id: CustomerId
    max_export_kw: Amount
    max_import_kw: Amount
    max_inject_kvar: Amount = 0.0
    max_absorb_kvar: Amount = 0.0
    rating_kva: Rating | None = None
    coordinated: bool = False
    volt_var: VoltVar | None = None
    holds_site_limits: bool = Field(
        default=False,
        description="The device keeps the meter within the site limits, whatever the load does",
    )


class NewDeclaration(Body):
    """It applies to the intervals that start in `[valid_from, valid_until)`. Null is no bound."""

    valid_from: Time | None = None
    valid_until: Time | None = None
    customers: Annotated[list[Capability], Field(min_length=1, max_length=MAX_CUSTOMERS)]


class DeclarationReceipt(Answer):
    valid_from: datetime | None
    valid_until: datetime | None
    customers: list[Capability]

    @classmethod
    def spanning(cls, parts: Sequence[NewDeclaration]) -> Self:
        """For a table whose rows have different periods: from the first to the last."""
        starts, ends = [each.valid_from for each in parts], [each.valid_until for each in parts]
        return cls(
            valid_from=None if None in starts else min(filter(None, starts)),
            valid_until=None if None in ends else max(filter(None, ends)),
            customers=[capability for each in parts for capability in each.customers],
        )


class DeclaredCapability(Capability):
    """What is left of a declaration after later ones, with the curve that was last declared."""

    valid_from: datetime | None
    valid_until: datetime | None
    declared_at: datetime
