"""What an aggregator does with its cohort's set: dispatch and allocation."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.schemas.common import (
    MAX_PERIODS,
    Answer,
    Body,
    CustomerId,
    IntervalEnd,
    IntervalStart,
    Time,
)
from app.schemas.envelopes import OneSky, Validity
from solver_core.formats.case import MAX_COHORT_SIZE, Amount, SignedAmount

MemberId = Annotated[CustomerId, Field(description="The customer id of a member of the cohort.")]
ShrinkToFit = Annotated[
    bool,
    Field(
        description="Serve as much of the boxes as fits, now and after each later design, where "
        "they would otherwise be refused or lapse. They are raised to hold the fallbacks, and "
        "grow back towards what was sent when there is room again."
    ),
]


class WantedSetpoint(Body):
    """The flexible power that one member is to give."""

    id: MemberId
    p_kw: SignedAmount
    """Active power on top of the fixed load, export positive."""
    q_kvar: SignedAmount | None = None
    """Reactive power, injection positive. Left out, it is held at zero."""


class MemberBounds(Body):
    """What a member can do just now, such as a battery that is nearly empty."""

    id: MemberId
    min_kw: SignedAmount | None = None
    """Its lowest `p_kw`: -3 if it can charge at 3 kW, and 0 if it is full. Null is no bound."""
    max_kw: SignedAmount | None = None
    """Its highest `p_kw`: 0 if it is empty, and below 0 if it must charge. Null is no bound."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min_kw is not None and self.max_kw is not None and self.min_kw > self.max_kw:
            raise ValueError("min_kw must not be above max_kw")
        return self


class DispatchRequest(Body):
    """Either a point to check or a total to split, and not both."""

    customers: (
        Annotated[list[WantedSetpoint], Field(min_length=1, max_length=MAX_COHORT_SIZE)] | None
    ) = None
    """A point. Members that are left out are held at idle."""
    total_kw: SignedAmount | None = None
    """Flexible power to split among the members, export positive."""
    lost: Annotated[list[CustomerId], Field(max_length=MAX_COHORT_SIZE)] = Field(
        default_factory=list
    )
    """The ids of members that are out of control. The answer is safe wherever in their boxes they
    are."""
    bounds: Annotated[list[MemberBounds], Field(max_length=MAX_COHORT_SIZE)] = Field(
        default_factory=list
    )
    """Limits on some members' active power, for a total or a point. Those of a lost member don't
    count, as it can't be held to them."""

    @model_validator(mode="after")
    def _one_question(self) -> Self:
        if (self.customers is None) == (self.total_kw is None):
            raise ValueError("needs either customers or total_kw, and not both")
        return self


class MemberSetpoint(Answer):
    id: str
    """The member's customer id."""
    p_kw: float
    """Active power on top of the fixed load, export positive. Rounding it can leave the set."""
    q_kvar: float
    """Reactive power, injection positive."""


class Dispatch(Validity):
    """A point in the cohort's set. It is safe while every member holds its setpoint."""

    admissible: bool
    """Whether what was asked for is in the set and the bounds. If not, `customers` is the nearest
    that is."""
    within_boxes: bool
    """Whether every setpoint is in its member's box, and so safe whoever drops out."""
    within_bounds: bool
    """False if no point of the set meets the `bounds`, which then leave out idle. Some setpoints
    fall short of theirs, on the side of idle."""
    total_kw: float
    """The sum of the setpoints' `p_kw`, export positive."""
    customers: list[MemberSetpoint]
    """A setpoint for every member that is not lost. Together they are always in the set."""


class WantedBox(Body):
    id: MemberId
    export_kw: Amount
    """The flexible power that it may export, whatever the others do. It must be at least its
    `least_export_kw`, unless `shrink_to_fit` is to raise it."""
    import_kw: Amount
    """The same for import, at least its `least_import_kw`."""


class NewAllocation(Body):
    """Replaces any earlier allocation."""

    customers: Annotated[list[WantedBox], Field(min_length=1, max_length=MAX_COHORT_SIZE)]
    """The boxes, every corner of which must be in the cohort's set. Members that are left out get
    the design's own."""
    shrink_to_fit: ShrinkToFit = False


class PeriodBoxes(Body):
    """One interval's allocation, which replaces any earlier one."""

    at: Time
    """Any time inside the interval, such as its start."""
    customers: Annotated[list[WantedBox], Field(max_length=MAX_COHORT_SIZE)]
    """The boxes. Members that are left out get the design's own, so none withdraws the
    allocation."""


class NewAllocations(Body):
    """All are made, or none is."""

    periods: Annotated[list[PeriodBoxes], Field(min_length=1, max_length=MAX_PERIODS)]
    """Each in an interval of its own. Other intervals keep their allocations."""
    shrink_to_fit: ShrinkToFit = False


class MemberBox(Answer):
    """The box that a member is served, before any override."""

    id: str
    """The member's customer id."""
    export_kw: float
    """The flexible power that it may export, whatever the others do."""
    import_kw: float
    """The flexible power that it may import, whatever the others do."""
    wanted_export_kw: float | None
    """The `export_kw` that the allocation asked for. Null if none names this member."""
    wanted_import_kw: float | None
    """The same for `import_kw`."""
    least_export_kw: float
    """The smallest `export_kw` that an allocation may give it, which holds its fallback."""
    least_import_kw: float
    """The same for `import_kw`."""
    reserved_kvar_per_kw: float
    """The reactive power that the set must hold beside each kW of the box, up to the capability. It
    is 0 unless the policy reserves a power factor."""


class AllocationState(Answer):
    """The members' boxes in one interval, and whether they are the aggregator's own."""

    start: IntervalStart
    end: IntervalEnd
    run_id: str
    """The run that designed the cohort's set."""
    one_sky: OneSky
    closes_at: datetime
    """The boxes can be changed until this time, just before the gate."""
    state: Literal["none", "in_force", "lapsed"]
    """`in_force` if the allocation is served. With `none`, or `lapsed` where a later design didn't
    hold it, the boxes are the design's own."""
    shrink_to_fit: bool
    """Whether the allocation was sent with it, and so never lapses."""
    shrunk: bool
    """Whether it is in force with less than it asked for some member."""
    made_at: datetime | None
    """When the allocation was made. Null if there is none."""
    lapsed_because: str | None
    """The reason, for people. Null unless it has lapsed."""
    customers: list[MemberBox]
    """A box for each member."""
