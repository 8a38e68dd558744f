"""One override for many feeders. Each gets an `Override` of its own, which is what readers see."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime

from sqlalchemy import ColumnElement, exists, select, true, update
from sqlalchemy.orm import Session

from app.errors import not_found
from app.intervals import Span
from app.operations.access import Principal, beyond_tags, foreign_tags, visible_feeders, within_tags
from app.operations.envelopes.overrides import new_override_id, page_query, problems_in
from app.operations.paging import PageRequest
from app.schemas.common import Page
from app.schemas.overrides import FleetOverrideState, NewFleetOverride, OverrideTerms
from app.store.tables import Feeder, FleetOverride, Override
from solver_core.errors import InputError, InputProblem

_TERMS = (*OverrideTerms.model_fields, "created_by")


def set_fleet_override(
    session: Session, principal: Principal, new: NewFleetOverride, now: datetime
) -> FleetOverrideState:
    _check_reach(principal, new)
    every_feeder = select(Feeder.id, Feeder.tags).where(visible_feeders(principal))
    # This lock only keeps feeders from being deleted. It waits for no other change to them.
    every_feeder = every_feeder.with_for_update(read=True, key_share=True)
    tags_by_feeder = {name: _folded(tags) for name, tags in session.execute(every_feeder)}
    if problems := [*_unknown_names(new, tags_by_feeder), *problems_in(new)]:
        raise InputError(*problems)
    order = FleetOverride(
        **new.model_dump(), id=new_override_id(), created_at=now, created_by=principal.key_id
    )
    covered = [name for name, tags in tags_by_feeder.items() if _covers(order, name, tags)]
    session.add_all([order, *(_part_of(order, name, now) for name in covered)])
    return _describe(order, covered)


def join_fleet_overrides(session: Session, feeder: Feeder, now: datetime) -> None:
    """Put a feeder that is new, or has new tags, under the standing overrides that now cover it."""
    has_part = exists().where(
        Override.fleet_override_id == FleetOverride.id, Override.feeder_id == feeder.id
    )
    standing = select(FleetOverride).where(
        FleetOverride.end > now, FleetOverride.lifted_at.is_(None), ~has_part
    )
    # The lock keeps one from being lifted without its new part.
    for order in session.scalars(standing.with_for_update(read=True, of=FleetOverride)).all():
        if _covers(order, feeder.id, _folded(feeder.tags)):
            session.add(_part_of(order, feeder.id, now))


def lift_fleet_override(
    session: Session, principal: Principal, override_id: str, now: datetime
) -> None:
    named = select(FleetOverride).filter_by(id=override_id, lifted_at=None)
    visible = named.where(visible_orders(principal.as_reader()))
    order = session.scalar(visible.with_for_update(of=FleetOverride))
    if order is None:
        raise not_found("override", override_id)
    _check_reach(principal, order)
    standing = select(Override.id).filter_by(fleet_override_id=order.id, lifted_at=None)
    if session.scalar(standing.where(~within_tags(principal, Override.feeder_id)).limit(1)):
        raise beyond_tags(principal, "", "this override covers other feeders too")
    order.lifted_at = now
    parts = update(Override).filter_by(fleet_override_id=order.id, lifted_at=None)
    session.execute(parts.values(lifted_at=now))


def list_fleet_overrides(
    session: Session, principal: Principal, span: Span, page: PageRequest, *, include_lifted: bool
) -> Page[FleetOverrideState]:
    query = page_query(FleetOverride, span, page, include_lifted=include_lifted)
    query = query.where(visible_orders(principal))
    orders, cursor = page.cut(session.scalars(query).all(), lambda row: (row.id, row.start))
    covered = defaultdict(list)
    for order_id, feeder_id in session.execute(
        select(FleetOverride.id, Override.feeder_id)
        .join(Override, Override.fleet_override_id == FleetOverride.id)
        .where(FleetOverride.id.in_([order.id for order in orders]))
        .where(Override.lifted_at.is_not_distinct_from(FleetOverride.lifted_at))
        .where(within_tags(principal, Override.feeder_id))
    ):
        covered[order_id].append(feeder_id)
    return Page(items=[_describe(order, covered[order.id]) for order in orders], next=cursor)


def visible_orders(principal: Principal) -> ColumnElement[bool]:
    """A filter on `FleetOverride`: the principal's own, and those over any feeder that it sees."""
    if principal.tags is None:
        return true()
    return (FleetOverride.created_by == principal.key_id) | exists().where(
        Override.fleet_override_id == FleetOverride.id, within_tags(principal, Override.feeder_id)
    )


def _check_reach(principal: Principal, order: NewFleetOverride | FleetOverride) -> None:
    """It is refused, not narrowed: in an emergency, nobody may think that more was done."""
    if principal.tags is not None and _is_for_all(order):
        raise beyond_tags(principal, "", "this override is for every feeder")
    if foreign := foreign_tags(principal, order.tags or ()):
        raise beyond_tags(principal, "tags", f"this override is for all that have {foreign[0]!r}")


def _unknown_names(
    new: NewFleetOverride, tags_by_feeder: dict[str, set[str]]
) -> Iterator[InputProblem]:
    """A mistyped name would leave feeders out of an emergency order, unnoticed."""
    for index, name in enumerate(new.feeders or ()):
        if name not in tags_by_feeder:
            yield InputProblem(f"feeders[{index}]", f"there is no feeder {name!r}")
    in_use = set().union(*tags_by_feeder.values())
    for index, tag in enumerate(new.tags or ()):
        if tag.casefold() not in in_use:
            yield InputProblem(f"tags[{index}]", f"no feeder has the tag {tag!r}")


def _folded(tags: Sequence[str] | None) -> set[str]:
    return {tag.casefold() for tag in tags or ()}


def _is_for_all(order: NewFleetOverride | FleetOverride) -> bool:
    return order.feeders is None and order.tags is None


def _covers(order: FleetOverride, feeder_id: str, folded_tags: set[str]) -> bool:
    return (
        _is_for_all(order)
        or feeder_id in (order.feeders or ())
        or not folded_tags.isdisjoint(_folded(order.tags))
    )


def _part_of(order: FleetOverride, feeder_id: str, now: datetime) -> Override:
    return Override(
        **{name: getattr(order, name) for name in _TERMS},
        id=new_override_id(),
        feeder_id=feeder_id,
        fleet_override_id=order.id,
        created_at=now,
    )


def _describe(order: FleetOverride, covered: Sequence[str]) -> FleetOverrideState:
    return FleetOverrideState(
        **{name: getattr(order, name) for name in (*_TERMS, "id", "created_at", "lifted_at")},
        feeders=sorted(covered),
        tags=order.tags,
        whole_fleet=_is_for_all(order),
    )
