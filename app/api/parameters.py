"""What routes are handed: who is calling, and the parameters that several share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated

from fastapi import Depends, Query, Request
from sqlalchemy.orm import Session

from app.api.writes import Write
from app.intervals import LATEST, Span
from app.operations.access import Principal, find_feeder
from app.operations.paging import PageRequest
from app.schemas.common import Time
from app.service import Service
from app.store.tables import Feeder
from solver_core.errors import InputError, InputProblem


@dataclass(frozen=True)
class _Call:
    service: Service
    principal: Principal
    now: datetime  # taken before anything is read, which the gate relies on
    write: Write | None  # unless it is a GET

    @contextmanager
    def reading(self) -> Iterator[Session]:
        with self.service.database.reading() as session:
            yield session

    @contextmanager
    def writing(self) -> Iterator[Session]:
        """The request's one transaction, which is committed once the route has answered."""
        assert self.write is not None, "a GET changes nothing"
        session = self.write.session()
        yield session
        session.flush()

    def leave_unaudited(self) -> None:
        assert self.write is not None, "a GET is never audited"
        self.write.is_audited = False

    @contextmanager
    def reading_feeder(self, feeder_id: str) -> Iterator[tuple[Session, Feeder]]:
        with self.reading() as session:
            yield session, find_feeder(session, self.principal, feeder_id)

    @contextmanager
    def changing_feeder(self, feeder_id: str) -> Iterator[tuple[Session, Feeder]]:
        """A transaction that holds the feeder's lock."""
        with self.writing() as session:
            yield session, find_feeder(session, self.principal, feeder_id, lock=True)


@dataclass(frozen=True)
class _Window:
    start: datetime | None
    end: datetime | None

    def span(self, now: datetime, length: timedelta | None = None) -> Span:
        """From now, and for that length or without end, unless the query says otherwise."""
        start = self.start or now
        end = self.end or (min(start + length, LATEST) if length else LATEST)
        if end <= start:
            raise InputError(
                InputProblem(
                    "to", "must be after `from`" + ", which defaults to now" * (not self.start)
                )
            )
        return Span(start, end)

    def day_until(self, end: datetime) -> Span:
        """24 hours, unless the query gives both bounds. With neither, they finish at `end`."""
        day = timedelta(days=1)
        return self.span((self.end or end) - day, day)


def call_of(request: Request) -> _Call:
    write: Write | None = None if request.method == "GET" else request.state.write
    service: Service = write.service if write else request.app.state.service
    return _Call(service, request.state.principal, service.clock(), write)


async def _call(request: Request) -> _Call:
    return call_of(request)


_FROM = "The start of the period, as an RFC 3339 time with an offset."
_TO = "The end of the period, which is not part of it."
_START = Query(alias="from", description=f"{_FROM} By default now.")
_END = Query(alias="to", description=f"{_TO} Left out, it is open unless the route says so.")
_PAST_START = Query(alias="from", description=f"{_FROM} By default 24 hours before `to`.")
_PAST_END = Query(
    alias="to", description=f"{_TO} By default 24 hours after `from`, if that is given."
)
_LIMIT = Query(ge=1, le=5000, description="The most items on a page.")
_CURSOR = Query(
    max_length=2000, description="The previous page's `next`. Left out, the list starts anew."
)


async def _window(
    start: Annotated[Time | None, _START] = None, end: Annotated[Time | None, _END] = None
) -> _Window:
    return _Window(start, end)


async def _past_window(
    start: Annotated[Time | None, _PAST_START] = None, end: Annotated[Time | None, _PAST_END] = None
) -> _Window:
    return _Window(start, end)


async def _page(
    limit: Annotated[int, _LIMIT] = 1000, cursor: Annotated[str | None, _CURSOR] = None
) -> PageRequest:
    return PageRequest(limit, cursor)


Call = Annotated[_Call, Depends(_call)]
Window = Annotated[_Window, Depends(_window)]
PastWindow = Annotated[_Window, Depends(_past_window)]
Paging = Annotated[PageRequest, Depends(_page)]
At = Annotated[Time | None, Query(description="Any time inside the interval, in RFC 3339.")]
