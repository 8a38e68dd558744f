"""The case: everything that one interval's design depends on."""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

# Speed. Larger cases are refused rather than left to run: time and memory grow faster than size.
MAX_CUSTOMERS = 3000
MAX_COHORT_SIZE = 300
# Safety. A figure beyond these is surely a slip, such as volts for per unit, and is refused.
MAX_POWER_KW = 1e6
PER_UNIT_RANGE = (0.5, 1.5)
MAX_SOURCE_ERROR_PU = 0.2
MAX_RISK = 0.5
MAX_CURVE_POINTS = 10  # Speed. The standards' curves have four, and the proof visits each
MAX_SCENARIOS = 64  # Speed. The proof visits each of these too
MAX_EXPECTED_AMOUNTS = 32  # Speed. Each is a row of the design problem
USUAL_KVAR_PER_KW = math.tan(math.acos(0.95))  # of a load whose reactive power is not known

Amount = Annotated[float, Field(ge=0, le=MAX_POWER_KW)]
SignedAmount = Annotated[float, Field(ge=-MAX_POWER_KW, le=MAX_POWER_KW)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
PerUnit = Annotated[float, Field(ge=PER_UNIT_RANGE[0], le=PER_UNIT_RANGE[1])]
Name = Annotated[str, Field(min_length=1)]
SourceError = Annotated[float, Field(ge=0, le=MAX_SOURCE_ERROR_PU)]


def falling_with_voltage(curve: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for (volts, kvar), (next_volts, next_kvar) in pairwise(curve):
        if next_volts <= volts:
            raise ValueError(f"the voltages must rise, but {next_volts:g} follows {volts:g}")
        # Such a curve drives the voltage away, and can hold it far outside the limits.
        if next_kvar > kvar:
            raise ValueError(
                f"the reactive power must not rise with the voltage, as it does from {volts:g} to "
                f"{next_volts:g} V: give injection as positive, and absorption as negative"
            )
    return curve


# Points of `[volts, kvar]`, injection positive. The curve is flat beyond its ends.
VoltVarCurve = Annotated[
    list[tuple[Positive, SignedAmount]],
    Field(min_length=1, max_length=MAX_CURVE_POINTS),
    AfterValidator(falling_with_voltage),
]
Scenarios = Annotated[list[SignedAmount], Field(min_length=1, max_length=MAX_SCENARIOS)]
ExpectedUse = Annotated[list[Amount], Field(min_length=1, max_length=MAX_EXPECTED_AMOUNTS)]
MergeLoads = Literal["name", "bus"] | dict[Name, list[Name]]


def _refuse_repeats(names: Iterable[str]) -> None:
    """Names are matched in any case."""
    counts = Counter(name.lower() for name in names)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"listed more than once: {', '.join(repeated)}")


class Input(BaseModel):
    """A document written by a user: unknown keys, NaN and infinity are errors."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class NetworkSettings(Input):
    """How to read a network model, and what to use in place of its own figures."""

    master: Name | None = None
    """Which file of a folder or zip to read. It is needed only where that is unclear."""
    nominal_voltage_v: Positive | None = None
    """The phase-to-neutral volts that are 1 pu. The voltage limits then hold at that level only.
    With null, they hold at every level that has customers, against the model's own base."""
    source_pu: PerUnit | None = None
    """Every source's voltage, in place of the model's. Null keeps the model's."""
    source_error_pu: SourceError = 0.0
    """How much higher or lower the sources may all be. Designs hold across that band."""
    line_ratings_a: dict[str, Positive] = {}
    """Amperes by line code, in place of the model's."""
    merge_loads: MergeLoads | None = None
    """Which loads count as one customer: those whose `name` differs only in its suffix, those
    on one `bus`, or the loads listed for each customer's id. With null, each load is a customer."""

    @field_validator("line_ratings_a")
    @classmethod
    def _rated_once(cls, ratings_a: dict[str, float]) -> dict[str, float]:
        _refuse_repeats(ratings_a)
        return ratings_a

    @field_validator("merge_loads", mode="before")
    @classmethod
    def _merged_once(cls, setting: object) -> object:
        if setting in (None, "name", "bus"):
            return setting
        if not isinstance(setting, dict) or not all(
            isinstance(loads, list) and loads and all(isinstance(n, str) and n for n in [i, *loads])
            for i, loads in setting.items()
        ):
            raise ValueError(
                'should be "name", "bus", or each customer\'s loads, as in {"home": ["a", "b"]}'
            )
        _refuse_repeats(setting)
        _refuse_repeats(load for loads in setting.values() for load in loads)
        return setting

    def same_import_as(self, other: "NetworkSettings") -> bool:
        """Whether both read a model into the same network. The rest apply at each design."""
        return (self.master, self.merge_loads) == (other.master, other.merge_loads)


class CaseNetwork(NetworkSettings):
    """A network's settings, and where its model is."""

    path: Name
    """The model's file, folder or zip, relative to the case file."""


class Policy(Input):
    """The limits to keep, and how to share the headroom inside them."""

    v_min_pu: PerUnit = 0.95
    """The lowest voltage allowed, phase to neutral."""
    v_max_pu: PerUnit = 1.05
    """The highest voltage allowed, phase to neutral."""
    sigma_export: Share = 0.35
    """How far export may depart from fair shares: 0 shares strictly by weight, and 1 has no
    rule."""
    sigma_import: Share = 0.35
    """The same for import."""
    gamma: Annotated[float, Field(ge=0)] = 0.0
    """How many of the forecast's stated errors may be at their worst at once. 0 ignores them."""
    line_facets: Annotated[int, Field(ge=4, le=64)] = 8
    """The sides of the polygon that stands in for each thermal limit's circle."""
    objective: Literal["two_sided", "volume"] = "two_sided"
    """`two_sided` values export and import each. `volume` values only the width of the range, as in
    the paper."""
    export_priority: Annotated[float, Field(gt=0, lt=1)] = 0.5
    """Export's part of the `two_sided` objective. Import has the rest."""
    reactive_setpoints: Literal["zero", "optimised"] = "zero"
    """The reactive power at which the kW limits hold. `optimised` sets may leave out idle, so the
    service doesn't publish them."""
    lift: Literal["cohort_first", "proportional"] = "cohort_first"
    """Who gets the spare margin when kW ranges become P-Q sets: cohorts first, or all in
    proportion."""
    ac_secure: bool = True
    """Whether the sets are proved for AC power flow. If not, they keep only the linearised limits,
    and the service doesn't publish them."""
    reserved_power_factor: Annotated[float, Field(ge=0.5, le=1)] = 1.0
    """The kW limits hold at any power factor down to this. 1 reserves no reactive power."""
    sharing: Literal["by_rights", "by_use"] = "by_rights"
    """Whether room beyond the fair shares goes to all (`by_rights`, as in the paper), or to those
    who are expected to use it (`by_use`)."""
    max_catch_up: Annotated[float, Field(ge=1, le=100)] = 4.0
    """With `by_use`, a kWh of the most curtailed home counts for at most so many of another's."""
    solar_spread: Share = 1.0
    """How far below the sunniest solar-only roof another may be, as a share. Below 1, designs rest
    on one sky. 1 assumes nothing of the sun."""
    solar_dropouts: Annotated[int, Field(ge=0)] = 0
    """How many roofs may be lower still than `solar_spread` allows."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(f"v_min_pu {self.v_min_pu} must be below v_max_pu {self.v_max_pu}")
        return self

    def in_paper_mode(self) -> Self:
        """The same limits and fairness, designed as in the paper: not safe to publish."""
        return self.model_copy(
            update={
                "objective": "volume",
                "reactive_setpoints": "optimised",
                "lift": "proportional",
                "ac_secure": False,
            }
        )


class Customer(Input):
    """One customer's fixed load, what its devices can do on top, and its rights."""

    id: Name
    """Its load's name in the network, matched in any case."""
    load_kw: SignedAmount
    """The forecast fixed load, consumption positive."""
    load_kvar: SignedAmount
    """The fixed load's reactive power, consumption positive."""
    load_error_kw: Amount = 0.0
    """The most that `load_kw` may be wrong, either way. It counts where `gamma` is above 0."""
    load_error_kvar: Amount = 0.0
    """The same for `load_kvar`."""
    max_export_kw: Amount = 0.0
    """The most flexible power that it can give, on top of the fixed load."""
    max_import_kw: Amount = 0.0
    """The most flexible power that it can draw."""
    max_inject_kvar: Amount = 0.0
    """The most reactive power that it can be told to inject."""
    max_absorb_kvar: Amount = 0.0
    """The most reactive power that it can be told to absorb."""
    rating_kva: Annotated[float, Field(gt=0, le=MAX_POWER_KW)] | None = None
    """The inverter's limit on active and reactive power together. Null is no such limit."""
    cohort: Name | None = None
    """Customers with the same value share one set. With null, it has a polygon of its own."""
    export_weight: Amount | None = None
    """Its right to export, in kW, by which room is shared fairly. Null means its capability."""
    import_weight: Amount | None = None
    """The same for import."""
    firm_export_kw: Amount = 0.0
    """Flexible export that is granted ahead of fairness, wherever the network allows."""
    firm_import_kw: Amount = 0.0
    """The same for import."""
    volt_var: VoltVarCurve | None = None
    """Points of `[volts, kvar]` at its terminals, injection positive, and flat beyond the ends. It
    may give any part of this, on top of its flexible power. Null is no response."""
    volt_var_trusted: bool = False
    """Whether it gives all of the curve whenever its flexible power is not zero."""
    solar_kwp: Amount = 0.0
    """Above 0, its only flexibility is this much solar."""
    scenario_load_kw: Scenarios | None = None
    """Other fixed loads that it may have, for all of which the sets must hold. Everybody's first
    happen together, and so on, so the lists are all as long. Null means `load_kw` in each."""
    scenario_load_kvar: Scenarios | None = None
    """The same for `load_kvar`."""
    holds_site_limits: bool = False
    """Whether its device keeps the meter within the site limits, whatever the load does."""
    expected_export_kw: ExpectedUse | None = None
    """For `by_use`: equally likely exports at its meter if it had no limit. Null if not known."""
    expected_import_kw: ExpectedUse | None = None
    """The same for import."""
    curtailed_share: Share | None = None
    """For `by_use`: the share of its surplus that it has lately not exported. Null if not known."""

    @model_validator(mode="after")
    def _trusts_a_curve(self) -> Self:
        if self.volt_var_trusted and self.volt_var is None:
            raise ValueError("volt_var_trusted needs a volt_var curve")
        return self

    @model_validator(mode="after")
    def _has_only_solar(self) -> Self:
        if self.solar_kwp and self.max_import_kw:
            raise ValueError(
                "solar_kwp is for a customer whose only flexibility is solar, so it can't have "
                "max_import_kw: leave solar_kwp out where there is a battery or a charger"
            )
        return self


class Case(Input):
    """One feeder in one interval: its network's settings, the policy, and every customer."""

    network: CaseNetwork
    """Where the model is, and how to read it."""
    policy: Policy = Policy()
    """The limits to keep, and how to share the room inside them."""
    customers: Annotated[list[Customer], Field(min_length=1, max_length=MAX_CUSTOMERS)]
    """Every customer of the network, once."""

    @field_validator("customers")
    @classmethod
    def _listed_once(cls, customers: list[Customer]) -> list[Customer]:
        _refuse_repeats(customer.id for customer in customers)
        return customers

    @field_validator("customers")
    @classmethod
    def _as_many_scenarios(cls, customers: list[Customer]) -> list[Customer]:
        with_count = {
            len(loads): customer.id
            for customer in customers
            for loads in (customer.scenario_load_kw, customer.scenario_load_kvar)
            if loads
        }
        if len(with_count) > 1:
            counts = ", ".join(f"{name} has {count}" for count, name in with_count.items())
            raise ValueError(f"every list of scenario loads must be as long as the rest: {counts}")
        return customers

    @field_validator("customers")
    @classmethod
    def _cohorts_within_limit(cls, customers: list[Customer]) -> list[Customer]:
        for cohort, size in Counter(c.cohort for c in customers if c.cohort).items():
            if size > MAX_COHORT_SIZE:
                raise ValueError(
                    f"cohort {cohort} has {size} members, and the limit is {MAX_COHORT_SIZE}: "
                    "split it into smaller cohorts"
                )
        return customers

    @property
    def rests_on_one_sky(self) -> bool:
        """Whether a design counts on solar-only customers seeing much the same sun."""
        has_solar = any(c.solar_kwp and c.max_export_kw and not c.cohort for c in self.customers)
        return has_solar and self.policy.solar_spread < 1
