"""Creating, describing, changing and deleting feeders."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import delete, exists, select, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import Clock
from app.operations.access import Principal, visible_feeders
from app.operations.inputs.changes import note_change
from app.operations.inputs.forecasts import forget_automatic_forecasts
from app.operations.inputs.networks import network_states
from app.operations.inputs.outdated import withdraw_outdated
from app.operations.inputs.policies import changed_fields, merge_policy, require_publishable
from app.operations.inputs.refreshes import queue_refresh
from app.operations.paging import BY_NAME, PageRequest
from app.operations.publications import move_open_gates
from app.schemas.feeders import (
    AcceptedWarning,
    FeederChanges,
    FeederOutline,
    FeederState,
    Forecasting,
    NewFeeder,
    Schedule,
)
from app.store.queue import move_deadlines
from app.store.tables import ApiKey, Feeder, Forecast
from solver_core.errors import InputProblem
from solver_core.formats.case import Policy


def create_feeder(session: Session, new: NewFeeder, now: datetime) -> Feeder:
    policy = merge_policy({}, changed_fields(new.policy))
    require_publishable(policy)
    feeder = Feeder(
        id=new.id,
        name=new.name or new.id,
        timezone=new.timezone or "UTC",
        policy=policy.model_dump(),
        **(new.schedule or Schedule()).model_dump(),
        tags=_distinct(new.tags or []),
        revision=0,
        changed_at=now,
        created_at=now,
    )
    forecasting = new.forecasting or Forecasting()
    feeder.forecasts_itself, feeder.forecast_risk = forecasting.automatic, forecasting.risk
    session.add(feeder)
    try:
        session.flush()
    except IntegrityError:
        raise ConflictError(InputProblem("id", f"there is already a feeder {new.id!r}")) from None
    return feeder


def change_feeder(session: Session, feeder: Feeder, changes: FeederChanges, clock: Clock) -> None:
    """The feeder must be locked. Commit straight afterwards."""
    forecast_by = (feeder.timezone, feeder.interval, feeder.horizon)
    feeder.name = changes.name or feeder.name
    feeder.timezone = changes.timezone or feeder.timezone
    if changes.tags is not None:
        feeder.tags = _distinct(changes.tags)
    policy = merge_policy(feeder.policy, changed_fields(changes.policy))
    require_publishable(policy)
    if policy != Policy.model_validate(feeder.policy):
        feeder.policy = policy.model_dump()
        note_change(session, feeder, clock())
        withdraw_outdated(session, feeder, clock())
    if changes.forecasting:
        _change_forecasting(session, feeder, changes.forecasting, clock())
    if changes.schedule:
        _change_schedule(session, feeder, changes.schedule, clock)
    if feeder.forecasts_itself and forecast_by != (
        feeder.timezone,
        feeder.interval,
        feeder.horizon,
    ):
        queue_refresh(session, feeder, clock())


def delete_feeder(session: Session, feeder: Feeder, now: datetime) -> None:
    # Its keys must not come back to life if the id is used again.
    session.execute(
        update(ApiKey)
        .where(ApiKey.feeder_id == feeder.id, ApiKey.revoked_at.is_(None))
        .values(revoked_at=now)
    )
    session.execute(delete(Feeder).where(Feeder.id == feeder.id))


def page_of_feeders(
    session: Session, principal: Principal, page: PageRequest
) -> tuple[list[Feeder], str | None]:
    query = select(Feeder).where(visible_feeders(principal))
    query = query.order_by(Feeder.id).limit(page.rows_to_fetch)
    if after := page.after(BY_NAME):
        query = query.where(Feeder.id > after)
    return page.cut(session.scalars(query).all(), lambda feeder: feeder.id)


def describe_feeders(session: Session, feeders: Sequence[Feeder]) -> list[FeederState]:
    networks = network_states(session, feeders)
    return [
        FeederState(
            id=feeder.id,
            name=feeder.name,
            timezone=feeder.timezone,
            policy=Policy.model_validate(feeder.policy),
            schedule=Schedule.model_validate(feeder, from_attributes=True),
            forecasting=Forecasting(automatic=feeder.forecasts_itself, risk=feeder.forecast_risk),
            tags=feeder.tags or [],
            network=networks[feeder.id],
            accepted_warnings=[
                AcceptedWarning.model_validate(each) for each in feeder.accepted_warnings or ()
            ],
            created_at=feeder.created_at,
        )
        for feeder in feeders
    ]


def outline_of(feeder: Feeder) -> FeederOutline:
    schedule = Schedule.model_validate(feeder, from_attributes=True)
    return FeederOutline(
        id=feeder.id, name=feeder.name, timezone=feeder.timezone, schedule=schedule
    )


def _distinct(tags: Sequence[str]) -> list[str]:
    """Of those that differ only in case, the last spelling."""
    return list({tag.casefold(): tag for tag in tags}.values())


def _change_forecasting(
    session: Session, feeder: Feeder, changes: Forecasting, now: datetime
) -> None:
    before = Forecasting(automatic=feeder.forecasts_itself, risk=feeder.forecast_risk)
    after = before.model_copy(update=changes.model_dump(exclude_unset=True))
    feeder.forecasts_itself, feeder.forecast_risk = after.automatic, after.risk
    if before.automatic and not after.automatic:
        forget_automatic_forecasts(session, feeder, now)
        queue_refresh(session, feeder, now)  # which ends the alerts about them
    if before != after and (before.automatic or after.automatic):
        note_change(session, feeder, now)


def _change_schedule(session: Session, feeder: Feeder, schedule: Schedule, clock: Clock) -> None:
    changes = schedule.model_dump(exclude_unset=True)
    if changes.get("interval_minutes", feeder.interval_minutes) != feeder.interval_minutes:
        # Intervals of two lengths would overlap, and devices would follow two designs at once.
        forecast_ahead = exists().where(Forecast.feeder_id == feeder.id, Forecast.end > clock())
        if session.scalar(select(forecast_ahead)):
            message = "can't change while there are forecasts for intervals that have yet to end"
            if feeder.forecasts_itself:
                message += ": turn forecasting.automatic off, and wait for the designs to run out"
            raise ConflictError(InputProblem("schedule.interval_minutes", message))
    for field, value in changes.items():
        setattr(feeder, field, value)
    if "gate_closure_minutes" in changes:
        move_deadlines(session, feeder)
        move_open_gates(session, feeder, clock)
