"""The customer register, and what customers declare that their devices can do."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from app.schemas.common import (
    MAX_PERIODS,
    MAX_TABLE_ROWS,
    Answer,
    Body,
    CustomerIdField,
    Lfdi,
    PathName,
    Text,
    Time,
)
from app.schemas.volt_var import Rating, VoltVar
from solver_core.formats.case import MAX_CUSTOMERS, Amount
from solver_core.formats.result import Notice


class CustomerRecord(Body):
    """A customer in the register. In a change, a field left out stays as it is, and null clears
    it."""

    id: CustomerIdField
    aggregator: PathName | None = None
    """The name of the aggregator that acts for it, if any. Changing it removes the declarations
    that the previous one made or was to coordinate."""
    connection_point_id: Text | None = None
    """The utility's own number for it, such as an NMI, by which meter files and CSIP-AUS devices
    find it. No two customers in the fleet have the same."""
    lfdi: Lfdi | None = None
    """The LFDI of its CSIP-AUS device, as 40 hexadecimal digits."""
    export_limit_kw: Amount | None = None
    """The connection agreement, which caps the declared `max_export_kw`. Null is no cap."""
    import_limit_kw: Amount | None = None
    """The same for `max_import_kw`."""
    export_weight: Amount | None = None
    """Its right to export, in kW, by which room is shared fairly. Null means `export_limit_kw`, or
    without that its capability."""
    import_weight: Amount | None = None
    """The same for import."""
    fallback_export_kw: Amount | None = None
    """The most that it may export at the meter when it has no final envelope. Null means 0. Every
    design reserves room for it."""
    fallback_import_kw: Amount | None = None
    """The same for import."""
    volt_var: VoltVar | None = None
    """The volt-var curve that its inverter is known to run: a standard's name, `off`, or points of
    `[volts, kvar]` with injection positive. Null leaves it to the declaration."""
    volt_var_rating_kva: Rating | None = None
    """The inverter's rating, to which a named curve is scaled."""
    volt_var_trusted: bool | None = None
    """Whether designs may count on the curve, and not just allow for it. A change of the curve or
    of its rating ends the trust, unless it sets this too."""
    holds_site_limits: bool | None = None
    """Whether its device keeps the meter within the site limits, whatever the load does. Null
    leaves it to the declaration, and is true for a CSIP-AUS device."""
    solar_kwp: Amount | None = None
    """The size of its panels, where they are all that is flexible and always give what the sun and
    the limit allow. It counts only with a `policy.solar_spread` below 1."""


class RegisterChanges(Body):
    customers: Annotated[list[CustomerRecord], Field(min_length=1, max_length=MAX_CUSTOMERS)]
    """Those to change, which must be in the feeder's network. The rest stay as they are."""


class Capability(Body):
    """What a customer's devices can do: flexible power, on top of the fixed load."""

    id: CustomerIdField
    max_export_kw: Amount
    """The most active power that they can give. The register's `export_limit_kw` caps it."""
    max_import_kw: Amount
    """The most active power that they can draw. The register's `import_limit_kw` caps it."""
    max_inject_kvar: Amount = 0.0
    """The most reactive power that they can be told to inject, apart from any volt-var."""
    max_absorb_kvar: Amount = 0.0
    """The most reactive power that they can be told to absorb."""
    rating_kva: Rating | None = None
    """The inverter's limit on active and reactive power together. Null is no such limit."""
    coordinated: bool = False
    """Whether it is in its aggregator's cohort, and so shares one set with the other members.
    Left out, it stays as it was declared for that time, and is false where nothing was."""
    volt_var: VoltVar | None = None
    """The inverter's own volt-var curve: a standard's name, or points of `[volts, kvar]` with
    injection positive. Left out or null, the curve that was declared before stays. `off` ends
    it."""
    holds_site_limits: bool = False
    """The device keeps the meter within the site limits, whatever the load does."""


class NewDeclaration(Body):
    """It replaces these customers' earlier declarations for the intervals that it covers."""

    valid_from: Time | None = None
    """It applies to the intervals that start at or after this time. Null is no bound."""
    valid_until: Time | None = None
    """It applies to the intervals that start before this time. Null is no bound."""
    customers: Annotated[list[Capability], Field(min_length=1, max_length=MAX_CUSTOMERS)]
    """One entry for each customer that it is about. The rest keep their declarations."""


class NewDeclarations(Body):
    """All are stored, or none is."""

    periods: Annotated[list[NewDeclaration], Field(min_length=1, max_length=MAX_PERIODS)]
    """A declaration for each period. No customer may be in two that overlap."""

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if sum(len(each.customers) for each in self.periods) > MAX_TABLE_ROWS:
            raise ValueError(f"has over {MAX_TABLE_ROWS:,} entries in all: send it in parts")
        return self


def _one_or_many(body: object, _: ValidatorFunctionWrapHandler) -> object:
    """Left to itself, a union would list what is wrong with the body as each of the two."""
    is_many = isinstance(body, dict) and "periods" in body
    return (NewDeclarations if is_many else NewDeclaration).model_validate(body)


AnyDeclaration = Annotated[NewDeclaration | NewDeclarations, WrapValidator(_one_or_many)]


class DeclarationReceipt(Answer):
    valid_from: datetime | None
    """The earliest `valid_from` of what was stored. Null is no bound."""
    valid_until: datetime | None
    """The latest `valid_until` of what was stored. Null is no bound."""
    customers: list[Capability]
    """The entries as they were understood, period after period."""
    warnings: list[Notice]
    """What looks doubtful: `looks_like_watts`, or `leaves_cohort` where leaving `coordinated` out
    ends a membership. It is stored anyway."""

    @classmethod
    def spanning(
        cls, parts: Sequence[NewDeclaration], entries: list[Capability], warnings: list[Notice]
    ) -> Self:
        """From the first period to the last."""
        starts, ends = [each.valid_from for each in parts], [each.valid_until for each in parts]
        return cls(
            valid_from=None if None in starts else min(filter(None, starts)),
            valid_until=None if None in ends else max(filter(None, ends)),
            customers=entries,
            warnings=warnings,
        )


class DeclaredCapability(Capability):
    """What is left of a declaration after later ones, with the curve that was last declared."""

    valid_from: datetime | None
    """It applies to the intervals that start at or after this time. Null is no bound."""
    valid_until: datetime | None
    """It applies to the intervals that start before this time. Null is no bound."""
    declared_at: datetime
    """When the service received the declaration."""
