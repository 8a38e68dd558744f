"""The volt-var curve that a design takes each inverter to have.

It holds both the register's curve and the declared one, so a declaration can only add to what is
allowed for. It is trusted only while nothing declared contradicts the curve that the operator
trusts.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Literal, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import Span
from app.operations.inputs.curves import (
    Points,
    holding_all,
    largest_gap_kvar,
    opposed_at_v,
    peak_kvar,
)
from app.operations.inputs.given_curves import CurveError, GivenCurve, Terminals, points_of
from app.operations.inputs.switching import Models
from app.store.tables import (
    Customer,
    Declaration,
    DeclaredCurve,
    Feeder,
    NetworkUpload,
    PastRegistration,
)
from app.tables.feeder_facts import plausible_kw
from solver_core.errors import InputProblem

_SAME_CURVE_KVAR = 0.01  # two that are this close differ by their rounding


class Curve(NamedTuple):
    points: Points
    trusted: bool
    basis: Literal["register", "declaration", "both"]


class Inverters:
    """A feeder's, or some of its customers', for the intervals that start in a span."""

    def __init__(
        self, session: Session, feeder: Feeder, span: Span, only: Collection[str] | None = None
    ) -> None:
        self.models = Models(session, feeder, span.start)
        self._declared: dict[str, list[DeclaredCurve]] = defaultdict(list)
        self._ratings: dict[str, list[tuple[Span, float]]] = defaultdict(list)
        theirs = [Customer.feeder_id == feeder.id, Customer.position.is_not(None)]
        if only is not None:
            theirs.append(Customer.id.in_(only))
        in_span = DeclaredCurve.valid_from < span.end, ~DeclaredCurve.is_replaced_by(span.start)
        query = select(DeclaredCurve).join(Customer).where(*theirs, *in_span)
        for row in session.scalars(query.order_by(DeclaredCurve.valid_from)):
            self._declared[row.customer_id].append(row)
        theirs.append(Customer.volt_var.is_not(None) | Customer.id.in_([*self._declared]))
        self.customers = {c.id: c for c in session.scalars(select(Customer).where(*theirs))}
        if not self.customers:
            return
        rating_kva = Declaration.capability["rating_kva"].as_float()
        for name, start, end, kva in session.execute(
            select(Declaration.customer_id, Declaration.valid_from, Declaration.valid_until)
            .add_columns(rating_kva)
            .join(Customer)
            .where(*theirs, Declaration.valid_from < span.end, Declaration.valid_until > span.start)
            .where(rating_kva.is_not(None))
        ):
            self._ratings[name].append((Span(start, end), kva))

    def terminals(
        self, customer_id: str, at: datetime | None = None, upload: NetworkUpload | None = None
    ) -> Terminals | None:
        """None if the customer has no supply in that upload.

        With none, it is the model that holds at the time, or else any that has the customer.
        """
        models = self.models
        first = models.at(at) if at else models.standing
        for each in [upload] if upload else [first, models.standing, *models.open_plans]:
            if each.status != "ready":
                continue
            if each.terminals is None:
                advice = "wait until it has been read again, or upload it again"
                raise ConflictError(
                    InputProblem("", f"an earlier release imported the network: {advice}")
                )
            if stored := each.terminals.get(customer_id):
                return Terminals(*stored).with_nominal(each.settings.get("nominal_voltage_v"))
        return None

    def plausible_kw(self, customer: Customer) -> float:
        report = self.models.standing.report
        assert report is not None
        return plausible_kw(report, customer.export_limit_kw, customer.import_limit_kw)

    def declared_at(self, customer_id: str, start: datetime) -> DeclaredCurve | None:
        """An inverter goes on responding, so a curve outlasts its period until another's begins."""
        rows = self._declared.get(customer_id, ())
        return next((row for row in reversed(rows) if row.valid_from <= start), None)

    def changes_at(self, customer_id: str) -> set[datetime]:
        """The times at which its curve may change."""
        ratings = {edge for span, _ in self._ratings.get(customer_id, ()) for edge in span}
        switches = {span.start for span, _ in self.models.stretches()}
        return ratings | switches | {row.valid_from for row in self._declared.get(customer_id, ())}

    def curve_at(
        self,
        customer_id: str,
        start: datetime,
        past: Customer | PastRegistration | None = None,
        upload: NetworkUpload | None = None,
    ) -> Curve | None:
        """By the present register, or a past one. Raises `CurveError` if it doesn't fit."""
        customer, declared = self.customers.get(customer_id), self.declared_at(customer_id, start)
        entry = past or customer
        if entry is None or not (entry.volt_var or declared):
            return None
        if (terminals := self.terminals(customer_id, start, upload)) is None:
            return None
        ratings = self._ratings.get(customer_id, ())
        rating_kva = next((kva for span, kva in ratings if span.start <= start < span.end), None)
        if rating_kva and customer and rating_kva > self.plausible_kw(customer):
            rating_kva = None  # it is in VA
        return _combined(
            GivenCurve.of(entry.volt_var, entry.volt_var_rating_kva) if entry.volt_var else None,
            entry.volt_var_trusted,
            GivenCurve.of(declared.volt_var, declared.rating_kva) if declared else None,
            rating_kva,
            terminals,
        )

    def curves_at(self, start: datetime, upload: NetworkUpload | None = None) -> dict[str, Curve]:
        """Raises `CurveError`, with the customer's name, for one that doesn't fit the network."""
        curves = {}
        for name in sorted(self.customers):
            try:
                if curve := self.curve_at(name, start, upload=upload):
                    curves[name] = curve
            except CurveError as error:
                raise CurveError(f"the volt-var curve of {name}: {error}") from None
        return curves


@lru_cache(4096)
def _combined(
    registered: GivenCurve | None,
    is_trusted: bool,
    declared: GivenCurve | None,
    rating_kva: float | None,
    terminals: Terminals,
) -> Curve | None:
    """`rating_kva` is the one declared at present, which may be newer than either curve."""
    given = [each for each in (registered, declared) if each]
    if given[-1].is_preset and rating_kva:
        given.append(given[-1]._replace(rating_kva=rating_kva))
    curves = [points_of(each, terminals) for each in given]
    if not any(map(peak_kvar, curves)):
        return None
    if registered and _agree(curves, rating_kva):
        return Curve(curves[0], is_trusted, "register")
    if volts := opposed_at_v(curves):
        raise CurveError(
            f"the register's curve and the declared one are opposed at {volts:.0f} V, where one "
            "injects and the other absorbs: mend the wrong one, or declare it `off`"
        )
    return Curve(holding_all(curves), False, "both" if registered else "declaration")


def _agree(curves: Sequence[Points], rating_kva: float | None) -> bool:
    """Whether all are the first, and the inverter is large enough to give it."""
    is_possible = rating_kva is None or peak_kvar(curves[0]) <= rating_kva
    return is_possible and all(largest_gap_kvar(curves[0], c) <= _SAME_CURVE_KVAR for c in curves)
