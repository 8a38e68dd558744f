"""The alert about recent breaches. The scheduler keeps it, as `/status` can't judge a fleet."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import exists, select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, Span
from app.operations.inputs.customers import load_customers
from app.schemas.compliance import DEFAULT_TOLERANCE_KW
from app.schemas.status import Alert
from app.store.database import insert_or_update
from app.store.readings import ReadingBlock
from app.store.tables import BreachAlert, Feeder
from solver_core.notices import some_of

RECENT = timedelta(hours=2)
_JUDGED_EVERY = timedelta(minutes=1)


def feeders_to_judge(session: Session, now: datetime) -> Sequence[Feeder]:
    """Those with recent readings or an alert to clear, the longest unjudged first."""
    has_readings = exists().where(
        ReadingBlock.feeder_id == Feeder.id, ReadingBlock.reaches(Span(now - RECENT, now))
    )
    return session.scalars(
        select(Feeder)
        .outerjoin(BreachAlert)
        .where(BreachAlert.judged_at.is_(None) | (BreachAlert.judged_at <= now - _JUDGED_EVERY))
        .where(has_readings | BreachAlert.alert.is_not(None))
        .order_by(BreachAlert.judged_at.nulls_first())
    ).all()


def recent_breaches(session: Session, feeder: Feeder, now: datetime) -> Alert | None:
    # Loaded only here, to keep the optimisers out of the API's start-up.
    from app.operations.compliance.judging import Judgement

    judgement = Judgement(session, feeder, Span(now - RECENT, now), DEFAULT_TOLERANCE_KW, EARLIEST)
    named = {f"the cohort of {name}": each for name, each in judgement.cohorts.items()}
    named |= {name: judgement.customers[name] for name in load_customers(session, feeder)}
    starts = {start for each in named.values() for start in each.breaches}
    if not starts:
        return None
    culprits = some_of(name for name, each in named.items() if each.breaches)
    return Alert(
        code="breaches",
        severity="warning",
        message=f"readings of the last 2 hours are outside the limits of {culprits}",
        start=min(starts),
        intervals=len(starts),
    )


def keep_alert(session: Session, feeder_id: str, alert: Alert | None, now: datetime) -> None:
    stored = alert and alert.model_dump(mode="json")
    row = {"feeder_id": feeder_id, "judged_at": now, "alert": stored}
    insert_or_update(session, BreachAlert, [row])
