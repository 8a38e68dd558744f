"""What an aggregator does with its cohort's set: dispatch and allocation."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.schemas.common import Answer, Body, CustomerId
from app.schemas.envelopes import ONE_SKY, Validity
from solver_core.formats.case import MAX_COHORT_SIZE, Amount, SignedAmount


class WantedSetpoint(Body):
    """Flexible injection, export positive. Without `q_kvar`, reactive power is held at zero."""

    id: CustomerId
    p_kw: SignedAmount
    q_kvar: SignedAmount | None = None


class DispatchRequest(Body):
    """Either a point, in which the members left out are held at idle, or a total to split.

    `lost` names members that are out of control. The answer is safe wherever in their boxes they
    are.
    """

    customers: (
        Annotated[list[WantedSetpoint], Field(min_length=1, max_length=MAX_COHORT_SIZE)] | None
    ) = None
    total_kw: SignedAmount | None = None
    lost: Annotated[list[CustomerId], Field(max_length=MAX_COHORT_SIZE)] = Field(
        default_factory=list
    )

    @model_validator(mode="after")
    def _one_question(self) -> Self:
        if (self.customers is None) == (self.total_kw is None):
            raise ValueError("needs either customers or total_kw, and not both")
        return self


class MemberSetpoint(Answer):
    id: str
    p_kw: float
    q_kvar: float


class Dispatch(Validity):
    """`admissible` is about what was asked. `customers` is always in the set, and lists every
    member that is not lost. It is safe while all hold it, or whoever drops out if `within_boxes`.
    """

    admissible: bool
    within_boxes: bool
    total_kw: float
    customers: list[MemberSetpoint]


class WantedBox(Body):
    id: CustomerId
    export_kw: Amount
    import_kw: Amount


class NewAllocation(Body):
    """Replaces any earlier allocation. Members left out get the design's own boxes."""

    customers: Annotated[list[WantedBox], Field(min_length=1, max_length=MAX_COHORT_SIZE)]


class MemberBox(Answer):
    """The box that is served, before any override, and the least that holds the fallback."""

    id: str
    export_kw: float
    import_kw: float
    least_export_kw: float
    least_import_kw: float
    reserved_kvar_per_kw: float  # what the set must hold beside each kW, up to the capability


class AllocationState(Answer):
    """Unless `state` is `in_force`, the boxes are the design's own. They can change until
    `closes_at`."""

    start: datetime
    end: datetime
    run_id: str
    one_sky: bool = Field(description=ONE_SKY)
    closes_at: datetime
    state: Literal["none", "in_force", "lapsed"]
    made_at: datetime | None
    lapsed_because: str | None
    customers: list[MemberBox]
