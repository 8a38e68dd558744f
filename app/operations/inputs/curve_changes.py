"""Checking curves as they are given, and withdrawing the designs that a change of them outdates."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime

from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import LATEST, Span, interval_at
from app.operations.inputs.changes import note_change
from app.operations.inputs.given_curves import CurveError, GivenCurve, check_size, points_of
from app.operations.inputs.inverters import Curve, Inverters
from app.operations.inputs.outdated import withdraw_outdated
from app.schemas.volt_var import CurveInForce
from app.store.tables import Customer, Feeder
from solver_core.errors import InputError, InputProblem

# A customer's curve from each time at which it changes, or why it has none that fits.
_Timeline = list[tuple[datetime, Curve | str | None]]


@contextmanager
def changing_curves(
    session: Session, feeder: Feeder, customer_ids: Collection[str], now: datetime
) -> Iterator[None]:
    """Around whatever may change these customers' curves or trust. The feeder must be locked."""
    ahead = Span(interval_at(now, feeder.interval).start, LATEST)

    def timelines() -> dict[str, _Timeline]:
        inverters = Inverters(session, feeder, ahead, customer_ids)
        found = {name: _timeline(inverters, name, ahead) for name in inverters.customers}
        return {name: timeline for name, timeline in found.items() if timeline}

    before = timelines()
    yield
    # Devices repeat themselves, and that must not restart the checks that are under way.
    if timelines() != before:
        note_change(session, feeder, now)
        withdraw_outdated(session, feeder, now)


def check_curves(
    session: Session,
    feeder: Feeder,
    given: Mapping[int, tuple[Customer, GivenCurve]],
    rating_field: str,
    span: Span,
) -> None:
    """Refuse curves that have just been stored for a span. They are by their place in the body."""
    if not given:
        return
    inverters = Inverters(session, feeder, span, [customer.id for customer, _ in given.values()])
    faults = []
    for index, (customer, curve) in given.items():
        try:
            check_size(curve, rating_field, inverters.plausible_kw(customer))
            if terminals := inverters.terminals(customer.id, span.start):
                points_of(curve, terminals)
            for start in _starts(inverters, customer.id, span):
                inverters.curve_at(customer.id, start)
        except CurveError as error:
            message = f"{error} (customer {customer.id!r})"
            faults.append(InputProblem(f"customers[{index}].volt_var", message))
    if faults:
        raise InputError(*faults)


def curve_in_force(
    session: Session, feeder: Feeder, customer: Customer, at: datetime
) -> CurveInForce:
    interval = interval_at(at, feeder.interval)
    inverters = Inverters(session, feeder, interval, [customer.id])
    try:
        curve = inverters.curves_at(interval.start).get(customer.id)
    except CurveError as error:
        raise ConflictError(InputProblem("", str(error))) from None
    terminals = None
    with suppress(ConflictError):  # until the network is read again, nobody has a curve
        terminals = inverters.terminals(customer.id, interval.start)
    return CurveInForce(
        id=customer.id,
        start=interval.start,
        end=interval.end,
        points=list(curve.points) if curve else None,
        trusted=bool(curve and curve.trusted),
        basis=curve.basis if curve else None,
        nominal_v=round(terminals.nominal_v, 3) if terminals else None,
        ports=terminals.ports if terminals else 0,
    )


def _starts(inverters: Inverters, customer_id: str, span: Span) -> list[datetime]:
    inside = (at for at in inverters.changes_at(customer_id) if span.start < at < span.end)
    return [span.start, *sorted(inside)]


def _timeline(inverters: Inverters, customer_id: str, span: Span) -> _Timeline:
    timeline: _Timeline = []
    for start in _starts(inverters, customer_id, span):
        curve: Curve | str | None
        try:
            curve = inverters.curve_at(customer_id, start)
        except CurveError as error:
            curve = str(error)
        if curve != (timeline[-1][1] if timeline else None):
            timeline.append((start, curve))
    return timeline
