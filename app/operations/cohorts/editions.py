"""Telling a caller which of its feeders have changed, without reading any envelope.

An edition is a digest of what is stored, and not a place in a log. So no write has to announce
itself, and the order in which transactions commit doesn't matter. Each fact in it only ever moves
on: a lifted override stays among them, for one. So a change that is undone between two polls
shows too, as the caller may have read the envelopes in between.
"""

import hashlib
from collections import defaultdict
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, String, case, cast, func, select, true
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL, interval_at
from app.operations.access import Principal, visible_feeders
from app.schemas.feeders import FeederEditions
from app.store.tables import Allocation, Feeder, Override, Publication


def editions_seen_by(session: Session, principal: Principal, now: datetime) -> list[FeederEditions]:
    theirs = select(Feeder.id).where(visible_feeders(principal))
    # Every interval ends with the hour, so what is dropped then makes no change of its own.
    hour_start = interval_at(now, LONGEST_INTERVAL).start
    final: dict[str, list[object]] = defaultdict(list)
    provisional: dict[str, list[object]] = defaultdict(list)

    unended = select(Publication.feeder_id, _state_of_publication().label("state")).where(
        Publication.feeder_id.in_(theirs), Publication.start >= hour_start, Publication.end > now
    )
    states = unended.add_columns((Publication.final_at <= now).label("is_final")).subquery()
    for feeder_id, is_final, joined in session.execute(
        select(
            states.c.feeder_id, states.c.is_final, func.aggregate_strings(states.c.state, ",")
        ).group_by(states.c.feeder_id, states.c.is_final)
    ):
        (final if is_final else provisional)[feeder_id].append(sorted(joined.split(",")))
    for feeder_id, *state in session.execute(
        select(Override.feeder_id, Override.id, Override.lifted_at)
        .where(Override.feeder_id.in_(theirs), Override.end > hour_start)
        .order_by(Override.id)
    ):
        final[feeder_id].append(state)
    is_own = true() if principal.sees_everything else Allocation.aggregator == principal.aggregator
    for feeder_id, writes in session.execute(
        select(Allocation.feeder_id, func.sum(Allocation.revision))
        .where(Allocation.feeder_id.in_(theirs), Allocation.start >= hour_start, is_own)
        .group_by(Allocation.feeder_id)
    ):
        provisional[feeder_id].append(writes)

    editions = []
    for feeder_id, interval_minutes, gate_minutes, *others in session.execute(
        select(Feeder.id, Feeder.interval_minutes, Feeder.gate_closure_minutes)
        .add_columns(Feeder.horizon_hours, Feeder.revision, Feeder.created_at)
        .where(visible_feeders(principal))
        .order_by(Feeder.id)
    ):
        length = timedelta(minutes=interval_minutes)
        last_final = interval_at(now + timedelta(minutes=gate_minutes), length)
        facts = [interval_at(now, length), last_final, gate_minutes, *others, final[feeder_id]]
        editions.append(
            FeederEditions(
                feeder=feeder_id,
                edition=_digest([facts, provisional[feeder_id]]),
                final_edition=_digest(facts),
            )
        )
    return editions


def _state_of_publication() -> ColumnElement[str]:
    """A lapse comes only with a new design, and each withdrawal that ends leaves a record."""
    ended_withdrawals = func.coalesce(func.length(cast(Publication.past_withdrawals, String)), 0)
    return (
        cast(Publication.design_id, String)
        + Publication.status
        + cast(ended_withdrawals, String)
        + case((Publication.withdrawn_at.is_(None), ""), else_=" withdrawn")
        + case((Publication.sky_left_at.is_(None), ""), else_=" plain")
    )


def _digest(facts: object) -> str:
    return hashlib.blake2b(repr(facts).encode(), digest_size=8).hexdigest()
