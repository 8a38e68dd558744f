"""Which model holds at a time: the newest plan that covers it, or else the standing model.

Within a plan's margin of either end, both it and what it gives way to may hold.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import pairwise

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, INSTANT, LATEST, Span, interval_at
from app.store.tables import Feeder, NetworkUpload
from solver_core.formats.result import Notice

IS_PLAN = NetworkUpload.valid_until.is_not(None)
IS_OPEN_PLAN = IS_PLAN & NetworkUpload.closed_at.is_(None)


@dataclass(frozen=True)
class Holding:
    """The models that may hold in an interval. There are several where a switch may fall in it."""

    uploads: list[NetworkUpload]  # the oldest plan first, after the standing model
    absent: frozenset[str]  # the register's customers that one of them lacks

    @property
    def not_ready(self) -> Notice | None:
        """Why nothing can be designed or checked, if the network is not known."""
        for upload in self.uploads:
            if upload.status != "ready":
                state = "failed to import" if upload.status == "failed" else "is being imported"
                return Notice(code="plan_not_ready", message=f"planned model {upload.id} {state}")
        return None

    def away(self, customer_ids: Iterable[str]) -> set[str]:
        """Those that are in none of the models, and so off the feeder throughout."""
        away = set(self.absent.intersection(customer_ids))
        return away.difference(*(each.customer_ids or () for each in self.uploads))


class Models:
    """A feeder's, from a time on. Plans cost a statement only where the feeder has some."""

    def __init__(self, session: Session, feeder: Feeder, since: datetime) -> None:
        self._session, self._feeder, self._since = session, feeder, since

    @cached_property
    def standing(self) -> NetworkUpload:
        return self._session.get_one(NetworkUpload, self._feeder.network_id)

    @cached_property
    def plans(self) -> list[NetworkUpload]:
        """The newest first."""
        if (self._feeder.plans_until or EARLIEST) <= self._since:
            return []
        query = select(NetworkUpload).where(
            NetworkUpload.feeder_id == self._feeder.id,
            IS_OPEN_PLAN | (NetworkUpload.closed_at > self._since),
        )
        return [*self._session.scalars(query.order_by(NetworkUpload.id.desc()))]

    @property
    def open_plans(self) -> list[NetworkUpload]:
        """The oldest first."""
        return [plan for plan in reversed(self.plans) if plan.closed_at is None]

    @cached_property
    def customer_ids(self) -> list[str]:
        """The register: the standing model's customers, and then those that only plans have."""
        uploads = (self.standing, *self.open_plans)
        return [*dict.fromkeys(name for each in uploads for name in each.customer_ids or ())]

    def over(self, span: Span) -> Holding:
        if not self.plans:
            return Holding([self.standing], frozenset())
        moments = (span.start, *(edge for edge in self._edges if span.start < edge < span.end))
        found = {upload for moment in moments for upload in self._possible_at(moment)}
        uploads = sorted(found, key=lambda each: (each is not self.standing, each.id))
        imported = (each.customer_ids for each in uploads if each.customer_ids is not None)
        everyone = frozenset(self.customer_ids)
        return Holding(uploads, frozenset().union(*map(everyone.difference, imported)))

    def absent_in(self, span: Span) -> frozenset[str]:
        """As `over` has them, for a feeder that may have no model at all."""
        return self.over(span).absent if self.plans else frozenset()

    def at(self, moment: datetime) -> NetworkUpload:
        """The imported model that holds if every switch is on time. Designs go by `over`."""
        for plan in self.plans:
            start, end = self._period(plan, margins=0)
            if plan.status == "ready" and start <= moment < end:
                return plan
        return self.standing

    @property
    def switches(self) -> set[datetime]:
        """The times at which `at` may change."""
        return {edge for plan in self.plans for edge in self._period(plan, margins=0)}

    def stretches(self) -> Iterator[tuple[Span, Holding]]:
        """All the time that is covered, cut wherever the models may change."""
        edges = sorted(edge for edge in self._edges if self._since < edge < LATEST)
        for start, end in pairwise([self._since, *edges, LATEST]):
            yield Span(start, end), self.over(Span(start, start + INSTANT))

    @cached_property
    def _periods(self) -> list[tuple[NetworkUpload, Span, Span]]:
        """Each plan, with when it may hold and when it surely does."""
        return [(plan, self._period(plan, 1), self._period(plan, -1)) for plan in self.plans]

    @cached_property
    def _edges(self) -> set[datetime]:
        return {edge for _, maybe, surely in self._periods for edge in (*maybe, *surely)}

    def _possible_at(self, moment: datetime) -> Iterator[NetworkUpload]:
        for plan, maybe, surely in self._periods:
            if maybe.start <= moment < maybe.end:
                yield plan
            if surely.start <= moment < surely.end:
                return
        yield self.standing

    def _period(self, plan: NetworkUpload, margins: int) -> Span:
        """Widened by so many margins at each end that is a planned switch.

        With no start, or once cancelled, a plan speaks of the network as it is then, like any
        upload. So that holds for the whole interval in which it was said.
        """
        assert plan.valid_until is not None
        margin = margins * plan.margin
        start = interval_at(plan.uploaded_at, self._feeder.interval).start
        if plan.valid_from is not None:
            start = plan.valid_from - margin
        end = LATEST if plan.valid_until == LATEST else plan.valid_until + margin
        if plan.closed_at is None:
            return Span(start, end)
        if plan.closed_as == "replaced" and plan.status == "ready":
            return Span(start, min(end, plan.closed_at))
        return Span(start, min(end, interval_at(plan.closed_at, self._feeder.interval).start))
