"""Finding what is published, which of its limits are served, and the gate that makes it final."""

from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import JSON, ColumnElement, and_, case, false, func, select, true, type_coerce
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import LONGEST_INTERVAL, Clock, Span
from app.store.columns import MinutesAfter
from app.store.packing import LIMIT_KINDS, ROW_FIELDS
from app.store.tables import CohortSet, CustomerSet, Feeder, Override, Publication
from app.store.timeouts import commit_within
from solver_core.errors import InputProblem

# Replacing stops this long before readers call an interval final. That covers the commit, and
# the difference between two machines' clocks.
GATE_MARGIN = timedelta(seconds=3)
_COMMIT_S = 2
# A withdrawal is timed when its transaction begins, and readers see it only after the commit.
_WITHDRAWAL_MARGIN = timedelta(minutes=1)

IS_SERVED = Publication.withdrawn_at.is_(None)

# An override takes away export that a design under one sky counts on, so it puts the whole feeder
# on the plain limits. That is worked out on reading, as setting one waits for no lock. Lifting it
# doesn't change a final interval back, which would mix the two sets of limits once more.
FIRST_OVERRIDDEN_AT = (
    select(func.min(Override.created_at))
    .where(
        Override.feeder_id == Publication.feeder_id,
        Override.start < Publication.end,
        Override.end > Publication.start,
        Override.created_at < Publication.end,
        Override.lifted_at.is_(None) | (Override.lifted_at >= Publication.final_at),
    )
    .correlate(Publication)
    .scalar_subquery()
)
IS_ON_SKY = case(
    (
        Publication.has_plain_limits & Publication.sky_left_at.is_(None),
        FIRST_OVERRIDDEN_AT.is_(None),
    ),
    else_=false(),
)


def served_envelope(table: type[CustomerSet | CohortSet]) -> ColumnElement[Any]:
    """The one of a row's two that is in force. The statement must have its `Publication`."""
    chosen = case(
        (table.plain_envelope.is_(None), table.envelope),
        (IS_ON_SKY, table.envelope),
        else_=table.plain_envelope,
    )
    return type_coerce(chosen, table.envelope.type)


def figure(envelope: Any, field: str) -> ColumnElement[float]:
    """One number of a customer's row, to be selected without the rest."""
    row = type_coerce(envelope, JSON)
    # Release 0.1.0 stored the fields by name.
    return func.coalesce(row[1 + ROW_FIELDS.index(field)].as_float(), row[field].as_float())


def limits_kw(envelope: Any) -> tuple[ColumnElement[float], ColumnElement[float]]:
    """A customer's flexible export and import."""
    return figure(envelope, "export_kw"), figure(envelope, "import_kw")


def has_no_supply(envelope: Any) -> ColumnElement[bool]:
    row = type_coerce(envelope, JSON)
    return func.coalesce(
        row[1 + len(ROW_FIELDS)].as_integer() == LIMIT_KINDS.index("no_supply"),
        row["export_limited_by", "kind"].as_string() == "no_supply",
    )


SERVED_ENVELOPE = served_envelope(CustomerSet)


def overlapping(feeder_id: str, span: Span, *, withdrawn_too: bool = False) -> ColumnElement[bool]:
    """A filter on `Publication`. The bound on `start` keeps history out of the index scan."""
    return and_(
        true() if withdrawn_too else IS_SERVED,
        Publication.feeder_id == feeder_id,
        Publication.start > span.start - LONGEST_INTERVAL,
        Publication.start < span.end,
        Publication.end > span.start,
    )


def is_closed(publication: Publication, now: datetime) -> bool:
    return now >= publication.final_at - GATE_MARGIN


def was_never_final(publication: Publication) -> bool:
    """It was withdrawn before its gate, so no device can be following it."""
    withdrawn_at = publication.withdrawn_at
    return withdrawn_at is not None and withdrawn_at < publication.final_at - _WITHDRAWAL_MARGIN


def may_be_replaced(publication: Publication, now: datetime) -> bool:
    """Not once it has been served as final, even if withdrawn: a device may be out of touch."""
    return not is_closed(publication, now) or was_never_final(publication)


def is_beyond_replacing(now: datetime) -> ColumnElement[bool]:
    """The opposite of `may_be_replaced`, as a filter."""
    margin_minutes = _WITHDRAWAL_MARGIN // timedelta(minutes=1)
    was_final = Publication.withdrawn_at >= MinutesAfter(Publication.final_at, -margin_minutes)
    return (Publication.final_at <= now + GATE_MARGIN) & (IS_SERVED | was_final)


def commits_before(session: Session, final_at: datetime, clock: Clock) -> bool:
    """Writing takes time, so whatever changes a publication asks this as its very last step."""
    commit_within(session, _COMMIT_S)
    return clock() < final_at - GATE_MARGIN


def move_open_gates(session: Session, feeder: Feeder, clock: Clock) -> None:
    """Apply a new gate closure to provisional intervals. Commit straight afterwards.

    Final ones stay final, those too that became so while the request waited for the feeder's lock.
    """
    now = clock()
    provisional = session.scalars(
        select(Publication).where(
            Publication.feeder_id == feeder.id,
            Publication.start > now,
            Publication.final_at > now + GATE_MARGIN,
        )
    ).all()
    next_gate = min((each.final_at for each in provisional), default=None)
    for publication in provisional:
        publication.final_at = feeder.gate_of(publication.start)
    session.flush()
    if next_gate and not commits_before(session, next_gate, clock):
        raise ConflictError(
            InputProblem("schedule", "a gate closed while it was changed: send it again")
        )
