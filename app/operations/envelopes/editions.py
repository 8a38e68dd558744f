"""Telling that a feeder's final limits may have changed, without reading any of them.

An edition is worked out from what is stored, so no write has to announce itself. Subscribers are
notified when their feeder's differs from the one that they last got.
"""

import hashlib
from collections import defaultdict
from datetime import datetime, timedelta

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL, interval_at
from app.operations.publications import IS_SERVED
from app.store.tables import Feeder, Override, Publication


def feeder_editions(session: Session, now: datetime) -> dict[str, str]:
    """By feeder, a digest of everything that its final envelopes depend on."""
    facts: dict[str, list[object]] = defaultdict(list)
    for feeder_id, interval_minutes, gate_minutes, *others in session.execute(
        select(
            Feeder.id,
            Feeder.interval_minutes,
            Feeder.gate_closure_minutes,
            Feeder.revision,
            Feeder.ramp_s,
            Feeder.fallback_controls,
        )
    ):
        length = timedelta(minutes=interval_minutes)
        last_final = interval_at(now + timedelta(minutes=gate_minutes), length)
        facts[feeder_id] += [interval_at(now, length), last_final, *others]
    final_designs = (
        select(Publication.feeder_id, Publication.design_id, Publication.sky_left_at)
        .where(IS_SERVED, Publication.end > now, Publication.final_at <= now)
        .order_by(Publication.design_id)
    )
    overrides = (
        select(Override.feeder_id, Override.id)
        .where(Override.lifted_at.is_(None), Override.end > now - LONGEST_INTERVAL)
        .order_by(Override.id)
    )
    for feeder_id, *identity in (*session.execute(final_designs), *session.execute(overrides)):
        facts[feeder_id].append(identity)
    return {
        feeder_id: hashlib.sha256(repr(each).encode()).hexdigest()[:16]
        for feeder_id, each in facts.items()
    }
