"""The schema. A change here needs a migration in migrations/versions."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any, ClassVar

from sqlalchemy import (
    JSON,
    ColumnElement,
    Double,
    Exists,
    ForeignKey,
    ForeignKeyConstraint,
    Index,
    MetaData,
    exists,
    false,
    or_,
    text,
    true,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, aliased, mapped_column, validates

from app.store.columns import CompressedText, PackedRow, Serial, UtcDateTime
from app.store.packing import unpack_result

Json = dict[str, Any]
StoredCurve = str | list[Any]  # a preset's name, or points

# Ids order uploads and designs, and a late worker may hold an old one: never use one twice.
_NEVER_REUSE_IDS = {"sqlite_autoincrement": True}
_IN_FORCE = text("revoked_at IS NULL")
_TO_EXPIRE = text("expires_at IS NOT NULL AND revoked_at IS NULL AND replaced_at IS NULL")
_BY_A_PERSON = text("subject IS NOT NULL")


def _belongs_to(target: str, **options: Any) -> Any:
    return mapped_column(ForeignKey(target, ondelete="CASCADE"), **options)


def _curve() -> Any:
    return mapped_column(JSON(none_as_null=True))


def _folded(tag: str) -> str:
    return f"\n{tag.casefold()}\n"  # no tag holds a line break, so none is found inside another


def _of_a_customer() -> ForeignKeyConstraint:
    return ForeignKeyConstraint(
        ["feeder_id", "customer_id"], ["customers.feeder_id", "customers.id"], ondelete="CASCADE"
    )


class Table(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_N_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        }
    )
    type_annotation_map: ClassVar = {
        datetime: UtcDateTime,
        float: Double,
        Json: JSON(none_as_null=True),
        list[Json]: JSON(none_as_null=True),
        list[str]: JSON(none_as_null=True),
    }


class ApiKey(Table):
    """Only the key's SHA-256 is kept. The row outlives revocation, as a record."""

    __tablename__ = "api_keys"
    __table_args__ = (
        Index(None, "lfdi", unique=True, postgresql_where=_IN_FORCE, sqlite_where=_IN_FORCE),
        Index(None, "expires_at", postgresql_where=_TO_EXPIRE, sqlite_where=_TO_EXPIRE),
    )

    id: Mapped[str] = mapped_column(primary_key=True)
    digest: Mapped[str] = mapped_column(unique=True)
    role: Mapped[str]
    name: Mapped[str | None]
    aggregator: Mapped[str | None]
    feeder_id: Mapped[str | None] = mapped_column(index=True)
    customer_id: Mapped[str | None]
    lfdi: Mapped[str | None]  # of a certificate that acts as this key
    created_at: Mapped[datetime]
    revoked_at: Mapped[datetime | None]
    tags: Mapped[list[str] | None]  # null for every feeder
    expires_at: Mapped[datetime | None]
    replaced_at: Mapped[datetime | None]  # it still works until it expires


class SignIn(Table):
    """A person whom the provider has vouched for. As with a key, only the token's hash is kept."""

    __tablename__ = "sign_ins"

    digest: Mapped[str] = mapped_column(primary_key=True)
    issuer: Mapped[str]
    subject: Mapped[str]
    name: Mapped[str | None]
    email: Mapped[str | None]
    groups: Mapped[list[str]]
    created_at: Mapped[datetime]
    expires_at: Mapped[datetime]


class Feeder(Table):
    """Whatever changes a feeder's inputs or publications locks this row first."""

    __tablename__ = "feeders"

    id: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]
    timezone: Mapped[str]
    policy: Mapped[Json]
    interval_minutes: Mapped[int]
    horizon_hours: Mapped[int]
    gate_closure_minutes: Mapped[int]
    automatic: Mapped[bool]
    network_id: Mapped[int | None] = mapped_column(Serial)  # the standing model's upload
    plans_until: Mapped[datetime | None]  # every planned model was closed by then
    revision: Mapped[int] = mapped_column(Serial)  # counts the changes to its inputs
    changed_at: Mapped[datetime]
    created_at: Mapped[datetime]
    accepted_warnings: Mapped[list[Json] | None]
    tags: Mapped[list[str] | None]
    folded_tags: Mapped[str] = mapped_column(default="", server_default="")  # see `has_any_tag`
    ramp_s: Mapped[int] = mapped_column(server_default="10")  # these two shape CSIP-AUS controls
    fallback_controls: Mapped[bool] = mapped_column(server_default=true())
    forecasts_itself: Mapped[bool] = mapped_column(default=False, server_default=false())
    forecast_risk: Mapped[float] = mapped_column(default=0.01, server_default="0.01")
    sky_doubts: Mapped[Json | None]  # a `schemas.sky.Doubts`

    @validates("tags")
    def _fold_tags(self, _name: str, tags: list[str] | None) -> list[str] | None:
        self.folded_tags = "".join(map(_folded, tags or ()))
        return tags

    @classmethod
    def has_any_tag(cls, tags: Iterable[str]) -> ColumnElement[bool]:
        """In any case. The databases fold case differently, so the folded tags are stored."""
        return or_(false(), *(cls.folded_tags.contains(_folded(t), autoescape=True) for t in tags))

    @property
    def counts_on_sky(self) -> bool:
        return bool(self.policy.get("solar_spread", 1) < 1)

    @property
    def needs_history(self) -> bool:
        return self.forecasts_itself or self.counts_on_sky

    @property
    def interval(self) -> timedelta:
        return timedelta(minutes=self.interval_minutes)

    @property
    def horizon(self) -> timedelta:
        return timedelta(hours=self.horizon_hours)

    def gate_of(self, start: datetime) -> datetime:
        return start - timedelta(minutes=self.gate_closure_minutes)


class NetworkUpload(Table):
    """A model as uploaded and as imported. Old ones stay, so that their runs can be replayed."""

    __tablename__ = "network_uploads"
    __table_args__ = _NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    feeder_id: Mapped[str] = _belongs_to("feeders.id", index=True)
    status: Mapped[str]
    filename: Mapped[str]
    settings: Mapped[Json]
    report: Mapped[Json | None]
    uploaded_at: Mapped[datetime]
    digest: Mapped[str | None]  # equal for networks that are electrically the same
    model: Mapped[bytes] = mapped_column(deferred=True)
    imported: Mapped[bytes | None] = mapped_column(deferred=True)  # solver_core's stored form
    geometry: Mapped[str | None] = mapped_column(CompressedText, deferred=True)
    terminals: Mapped[Json | None] = mapped_column(deferred=True)  # by customer with a supply
    customer_ids: Mapped[list[str] | None]  # an earlier release's gets them at the next change
    # The rest are for a planned model. It always has an end, which may be `LATEST`.
    valid_from: Mapped[datetime | None]
    valid_until: Mapped[datetime | None] = mapped_column(index=True)
    margin_minutes: Mapped[int | None]
    own_settings: Mapped[Json | None]  # those of `settings` that don't follow the standing model's
    closed_at: Mapped[datetime | None]
    closed_as: Mapped[str | None]  # cancelled, replaced or ended

    @property
    def has_own_source(self) -> bool:
        """What is learnt of the standing model's source says nothing of a plan that has another."""
        return "source_pu" in (self.own_settings or {})

    @property
    def margin(self) -> timedelta:
        """How early or late each of a plan's switches may be."""
        return timedelta(minutes=self.margin_minutes or 0)


class Customer(Table):
    """The register. A customer that leaves the network keeps its row, in case it comes back."""

    __tablename__ = "customers"
    __table_args__ = (Index(None, "aggregator", "feeder_id"),)

    feeder_id: Mapped[str] = _belongs_to("feeders.id", primary_key=True)
    id: Mapped[str] = mapped_column(primary_key=True)
    position: Mapped[int | None]  # in the network's order; null once it has left
    aggregator: Mapped[str | None]
    connection_point_id: Mapped[str | None]
    lfdi: Mapped[str | None] = mapped_column(unique=True)
    enrolled_at: Mapped[datetime | None]  # when its LFDI or its aggregator last changed
    export_limit_kw: Mapped[float | None]
    import_limit_kw: Mapped[float | None]
    export_weight: Mapped[float | None]
    import_weight: Mapped[float | None]
    fallback_export_kw: Mapped[float] = mapped_column(default=0.0)
    fallback_import_kw: Mapped[float] = mapped_column(default=0.0)
    volt_var: Mapped[StoredCurve | None] = _curve()
    volt_var_rating_kva: Mapped[float | None]
    volt_var_trusted: Mapped[bool] = mapped_column(default=False, server_default=false())
    holds_site_limits: Mapped[bool | None]
    solar_kwp: Mapped[float | None]
    # Never cleared: a device that loses its key or its aggregator goes on, on its fallback.
    has_device: Mapped[bool] = mapped_column(default=False, server_default=false())


class PastRegistration(Table):
    """A customer's aggregator, fallback and curve until they changed, to judge readings by."""

    __tablename__ = "past_registrations"
    __table_args__ = (_of_a_customer(),)

    feeder_id: Mapped[str] = mapped_column(primary_key=True)
    customer_id: Mapped[str] = mapped_column(primary_key=True)
    until: Mapped[datetime] = mapped_column(primary_key=True)
    aggregator: Mapped[str | None]
    fallback_export_kw: Mapped[float]
    fallback_import_kw: Mapped[float]
    volt_var: Mapped[StoredCurve | None] = _curve()
    volt_var_rating_kva: Mapped[float | None]
    volt_var_trusted: Mapped[bool] = mapped_column(server_default=false())


class Declaration(Table):
    """What a customer's devices can do. One customer's rows never overlap in time."""

    __tablename__ = "declarations"
    __table_args__ = (_of_a_customer(),)

    feeder_id: Mapped[str] = mapped_column(primary_key=True)
    customer_id: Mapped[str] = mapped_column(primary_key=True)
    valid_from: Mapped[datetime] = mapped_column(primary_key=True)
    valid_until: Mapped[datetime]
    capability: Mapped[Json]
    declared_by: Mapped[str]  # the role
    declared_at: Mapped[datetime]


class DeclaredCurve(Table):
    """A declaration's volt-var curve. It is kept apart, as only another curve replaces it."""

    __tablename__ = "declared_curves"
    __table_args__ = (_of_a_customer(),)

    feeder_id: Mapped[str] = mapped_column(primary_key=True)
    customer_id: Mapped[str] = mapped_column(primary_key=True)
    valid_from: Mapped[datetime] = mapped_column(primary_key=True)
    valid_until: Mapped[datetime]
    volt_var: Mapped[StoredCurve] = _curve()
    rating_kva: Mapped[float | None]

    @classmethod
    def is_replaced_by(cls, moment: datetime) -> Exists:
        """Whether the customer's next curve has begun by then. Its own end doesn't end it."""
        later = aliased(cls)
        return exists().where(
            later.feeder_id == cls.feeder_id,
            later.customer_id == cls.customer_id,
            later.valid_from > cls.valid_from,
            later.valid_from <= moment,
        )


class Forecast(Table):
    """One interval's fixed loads."""

    __tablename__ = "forecasts"

    feeder_id: Mapped[str] = _belongs_to("feeders.id", primary_key=True)
    start: Mapped[datetime] = mapped_column(primary_key=True)
    end: Mapped[datetime] = mapped_column(index=True)
    source_pu: Mapped[float | None]
    source_error_pu: Mapped[float | None]
    learnt_source_pu: Mapped[float | None]  # these two count only where `source_pu` is null
    learnt_source_error_pu: Mapped[float | None]
    loads: Mapped[Json]  # by customer id
    automatic: Mapped[Json | None]  # an `AutomaticLoads`, for those that were not posted
    posted_at: Mapped[datetime]


class StaleInterval(Table):
    """An interval whose inputs have changed since a design last took them."""

    __tablename__ = "stale_intervals"

    feeder_id: Mapped[str] = _belongs_to("feeders.id", primary_key=True)
    start: Mapped[datetime] = mapped_column(primary_key=True, index=True)
    since: Mapped[datetime]


class Run(Table):
    """A request for designs. Its status follows from theirs."""

    __tablename__ = "runs"
    __table_args__ = (Index(None, "feeder_id", "number"), _NEVER_REUSE_IDS)

    number: Mapped[int] = mapped_column(Serial, primary_key=True)
    id: Mapped[str] = mapped_column(unique=True)
    feeder_id: Mapped[str] = _belongs_to("feeders.id")
    start: Mapped[datetime]
    end: Mapped[datetime] = mapped_column(index=True)
    publish: Mapped[bool]
    automatic: Mapped[bool]
    policy_changes: Mapped[Json]
    created_at: Mapped[datetime]


class Design(Table):
    """One interval of a run: its inputs, and what came of them."""

    __tablename__ = "designs"
    __table_args__ = (
        Index(None, "feeder_id", "start"),
        Index(None, "status", "end"),
        _NEVER_REUSE_IDS,
    )

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    run_id: Mapped[str] = _belongs_to("runs.id", index=True)
    feeder_id: Mapped[str] = _belongs_to("feeders.id")
    start: Mapped[datetime]
    end: Mapped[datetime]
    status: Mapped[str]
    revision: Mapped[int | None] = mapped_column(Serial)  # the feeder's, when the case was taken
    inputs_changed_at: Mapped[datetime | None]  # the first change to its interval after that
    network_id: Mapped[int | None] = mapped_column(Serial)
    holds_for: Mapped[list[Json] | None]  # its own `Conditions`, then those of the checks it passed
    # Where a switch may fall in its interval, the `network_id` and the `case` of each model.
    switching_cases: Mapped[list[Json] | None]
    allowance: Mapped[Json | None]  # see designing.allowances
    retries: Mapped[int] = mapped_column(default=0, server_default="0")  # of it, or of its check
    case: Mapped[str | None] = mapped_column("case_file", CompressedText, deferred=True)
    packed_result: Mapped[bytes | None] = mapped_column("result_file", deferred=True)
    sky: Mapped[Json | None]  # the `schemas.sky.Sky` that its case rests on
    # Where it rests on one, the same case's design under the plain promise.
    packed_plain_result: Mapped[bytes | None] = mapped_column("plain_result", deferred=True)
    plain_summary: Mapped[Json | None]
    result_status: Mapped[str | None]
    summary: Mapped[Json | None]
    warnings: Mapped[list[Json]] = mapped_column(default=list)
    error: Mapped[Json | None]
    publication: Mapped[str | None]  # what became of it: see schemas.runs.PublicationState
    withdrawn_because: Mapped[str | None]
    finished_at: Mapped[datetime | None] = mapped_column(index=True)

    @property
    def result(self) -> str | None:
        """The result file. It is unpacked each time."""
        return unpack_result(self.packed_result) if self.packed_result else None

    @property
    def plain_result(self) -> str | None:
        return unpack_result(self.packed_plain_result) if self.packed_plain_result else None


class Publication(Table):
    """The one design that an interval is served from. Publishing swaps this pointer."""

    __tablename__ = "publications"

    feeder_id: Mapped[str] = _belongs_to("feeders.id", primary_key=True)
    start: Mapped[datetime] = mapped_column(primary_key=True)
    end: Mapped[datetime] = mapped_column(index=True)
    design_id: Mapped[int] = _belongs_to("designs.id", unique=True)
    run_id: Mapped[str]
    status: Mapped[str]
    export_kw: Mapped[float]  # the sum of its customers' limits
    import_kw: Mapped[float]
    alerts: Mapped[list[Json] | None]  # those of the design's warnings that `/status` shows
    final_at: Mapped[datetime]  # kept, so that a change of schedule can't reopen the gate
    published_at: Mapped[datetime]
    withdrawn_at: Mapped[datetime | None]  # while this is set, the fallback is served
    past_withdrawals: Mapped[list[Json] | None]  # `start` and `end`, to judge readings by
    unreserved: Mapped[list[str] | None]  # customers whose fallbacks have outgrown their sets
    has_plain_limits: Mapped[bool] = mapped_column(default=False, server_default=false())
    sky_left_at: Mapped[datetime | None]  # from then on, those are served. It is never cleared


class CustomerSet(Table):
    """A customer's row of a published result, with its box as allocated."""

    __tablename__ = "customer_sets"

    design_id: Mapped[int] = _belongs_to("designs.id", primary_key=True)
    customer_id: Mapped[str] = mapped_column(primary_key=True)
    envelope: Mapped[Json] = mapped_column(PackedRow)
    plain_envelope: Mapped[Json | None] = mapped_column(PackedRow)  # where that rests on one sky


class CohortSet(Table):
    """A cohort's row of a published result. Read it through `envelopes.stored`."""

    __tablename__ = "cohort_sets"

    design_id: Mapped[int] = _belongs_to("designs.id", primary_key=True)
    aggregator: Mapped[str] = mapped_column(primary_key=True)
    envelope: Mapped[Any] = mapped_column(JSON, nullable=False)  # its place in the packed result
    plain_envelope: Mapped[Any | None] = mapped_column(JSON(none_as_null=True))


class Allocation(Table):
    """The boxes that an aggregator chose for an interval. They are served from `CustomerSet`."""

    __tablename__ = "allocations"

    feeder_id: Mapped[str] = _belongs_to("feeders.id", primary_key=True)
    start: Mapped[datetime] = mapped_column(primary_key=True)
    aggregator: Mapped[str] = mapped_column(primary_key=True)
    end: Mapped[datetime] = mapped_column(index=True)
    boxes: Mapped[list[Json]]  # as they were sent. None are left once it is withdrawn
    shrink_to_fit: Mapped[bool] = mapped_column(server_default=false())
    fitted_boxes: Mapped[list[Json] | None]  # with that, those that are served
    revision: Mapped[int] = mapped_column(server_default="0")  # counts the aggregator's changes
    made_at: Mapped[datetime]
    lapsed_at: Mapped[datetime | None]
    lapsed_because: Mapped[str | None]


class _OverrideTerms:
    """The row outlives its lifting, as a record of what was in force."""

    id: Mapped[str] = mapped_column(primary_key=True)
    start: Mapped[datetime]
    end: Mapped[datetime]
    reason: Mapped[str]
    export_kw: Mapped[float | None]
    import_kw: Mapped[float | None]
    generation_kw: Mapped[float | None]
    consumption_kw: Mapped[float | None]
    disconnect: Mapped[bool] = mapped_column(server_default=false())
    exact_times: Mapped[bool] = mapped_column(server_default=false())
    randomize_start_s: Mapped[int | None]
    created_at: Mapped[datetime]
    created_by: Mapped[str]
    lifted_at: Mapped[datetime | None]


class Override(_OverrideTerms, Table):
    """A cap on flexible power, on one feeder."""

    __tablename__ = "overrides"
    __table_args__ = (Index(None, "feeder_id", "end"),)

    feeder_id: Mapped[str] = _belongs_to("feeders.id")
    customers: Mapped[list[str] | None]  # null for all
    fleet_override_id: Mapped[str | None] = mapped_column(index=True)


class FleetOverride(_OverrideTerms, Table):
    """An order for many feeders, as it was given. With no `feeders` or `tags` it is for all."""

    __tablename__ = "fleet_overrides"

    feeders: Mapped[list[str] | None]
    tags: Mapped[list[str] | None]


class Job(Table):
    """A piece of work that is waiting or leased. The row goes when the work ends."""

    __tablename__ = "jobs"
    __table_args__ = (Index(None, "deadline", "due_at", "id"), _NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    feeder_id: Mapped[str] = _belongs_to("feeders.id", index=True)
    upload_id: Mapped[int | None] = _belongs_to("network_uploads.id", unique=True)
    design_id: Mapped[int | None] = _belongs_to("designs.id", unique=True)
    is_refresh: Mapped[bool] = mapped_column(default=False, server_default=false())
    run_id: Mapped[str | None] = mapped_column(index=True)
    queued_at: Mapped[datetime]
    deadline: Mapped[datetime | None]  # null where no gate depends on it, as for a what-if
    due_at: Mapped[datetime]  # orders jobs whose deadlines are the same, or null
    not_before: Mapped[datetime | None]
    attempts: Mapped[int] = mapped_column(default=0)
    leased_until: Mapped[datetime | None] = mapped_column(index=True)
    followers: Mapped[int] = mapped_column(server_default="0")  # see `queue.add_leading_jobs`


class AuditEntry(Table):
    """A write, recorded in its own transaction. It outlives its feeder and its key."""

    __tablename__ = "audit_entries"
    __table_args__ = (
        Index(None, "feeder_id", "id"),
        Index(None, "subject", "id", postgresql_where=_BY_A_PERSON, sqlite_where=_BY_A_PERSON),
        _NEVER_REUSE_IDS,
    )

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    time: Mapped[datetime] = mapped_column(index=True)
    key_id: Mapped[str]
    role: Mapped[str]
    action: Mapped[str]
    feeder_id: Mapped[str | None]
    object_id: Mapped[str | None]
    request: Mapped[Json | None]
    subject: Mapped[str | None]  # these three name a person, as the provider did at the time
    person_name: Mapped[str | None]
    email: Mapped[str | None]


class Receipt(Table):
    """The answer to a write that had an `Idempotency-Key`, stored in the write's transaction."""

    __tablename__ = "receipts"

    key_id: Mapped[str] = mapped_column(primary_key=True)
    idempotency_key: Mapped[str] = mapped_column(primary_key=True)
    fingerprint: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(index=True)
    status: Mapped[int | None]  # this and the rest are null only until the transaction commits
    headers: Mapped[Json | None]
    body: Mapped[str | None] = mapped_column(CompressedText)


class Heartbeat(Table):
    """A worker or scheduler process, and when it was last heard from."""

    __tablename__ = "heartbeats"

    id: Mapped[str] = mapped_column(primary_key=True)
    kind: Mapped[str]
    concurrency: Mapped[int]
    seen_at: Mapped[datetime]
    clock_offset_s: Mapped[float | None]  # how far its clock is ahead of the database's
