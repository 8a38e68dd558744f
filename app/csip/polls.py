"""Polls for programs and controls, answered in batches. benchmarks/csip.py measures any change."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from sqlalchemy.orm import Session

from app.coalescing import Coalesced, CoalescedReads
from app.csip import events
from app.csip.ders import declare_ratings, has_undeclared_ratings
from app.csip.devices import Asked, Device, devices_named
from app.csip.events import Event, Program
from app.csip.identity import Client
from app.csip.schedule import Terms
from app.errors import BusyError, not_found
from app.service import Service
from app.store.timeouts import waiting_at_most
from app.waiting import WaitingRoom
from solver_core.errors import InputError

_BATCH_LOCK_WAIT_S = 0.25


class Need(Enum):
    DEVICE = auto()
    DEFAULT = auto()
    EVENTS = auto()
    EVENTS_AND_RATE = auto()


_WITH_EVENTS = (Need.EVENTS, Need.EVENTS_AND_RATE)


class Poll(NamedTuple):
    client: Client
    lfdi: str
    need: Need


class Polled(NamedTuple):
    """It has only what its poll needed."""

    device: Device
    now: datetime
    default: Terms | None
    program: Program | None
    poll_rate_s: int | None


def read_polls(session: Session, polls: Sequence[Poll], now: datetime) -> list[Polled | None]:
    """None where the device is not its client's."""
    found = devices_named(session, [(each.client, each.lfdi) for each in polls])
    known = [(poll, device) for poll, device in zip(polls, found, strict=True) if device]
    for_defaults = [device for poll, device in known if poll.need is Need.DEFAULT]
    for_events = [device for poll, device in known if poll.need in _WITH_EVENTS]
    defaults = iter(events.read_defaults(session, for_defaults, now))
    programs = iter(events.read_programs(session, for_events, now))
    rates_s: dict[str, int] = {}
    answers: list[Polled | None] = []
    for (client, _, need), device in zip(polls, found, strict=True):
        if device is None:
            answers.append(None)
        elif need is Need.DEVICE:
            answers.append(Polled(device, now, None, None, None))
        elif need is Need.DEFAULT:
            answers.append(Polled(device, now, next(defaults), None, None))
        else:
            if need is Need.EVENTS_AND_RATE and client.lfdi not in rates_s:
                rates_s[client.lfdi] = events.poll_rate_for(session, client, device)
            answers.append(Polled(device, now, None, next(programs), rates_s.get(client.lfdi)))
    return answers


class Polls:
    """Requests that wait at the same time share their reading, and any issuing of events."""

    def __init__(self, service: Service, room: WaitingRoom) -> None:
        self._service, self._room = service, room
        self._reads = CoalescedReads[Poll, Polled | None](
            service.database, lambda session, polls: read_polls(session, polls, service.clock())
        )
        self._issues = Coalesced(self._issue_together)

    async def read(self, client: Client, lfdi: str, need: Need) -> Polled:
        if (polled := await self._reads.ask(Poll(client, lfdi, need))) is None:
            raise not_found("end device", lfdi)
        return polled

    async def fetch_events(self, client: Client, lfdi: str) -> tuple[list[Event], datetime]:
        """The device's events, up to date, and the time by which to tell their status."""
        device, now, _, program, _ = await self.read(client, lfdi, Need.EVENTS)
        assert program is not None
        line = client.principal.feeder_id or client.lfdi
        if has_undeclared_ratings(device):
            await self._room.run(line, partial(self._declare, client, lfdi, now))
        elif program.is_current and all(each.is_fetched for each in program.events):
            return program.events, now
        try:
            listed = await self._issues.ask((client, lfdi))
        except BusyError:  # one locked device must not hold up the rest of its batch
            (listed,) = await self._room.run(line, partial(self._issue, [(client, lfdi)]))
        if listed is None:
            raise not_found("end device", lfdi)
        return listed, self._service.clock()

    def _declare(self, client: Client, lfdi: str, now: datetime) -> None:
        """If the feeder is locked or refuses them, they can wait. An override can't."""
        with suppress(BusyError, InputError), self._service.database.writing() as session:
            declare_ratings(session, client, lfdi, now)

    def _issue_together(self, asked: Asked) -> list[list[Event] | None]:
        with waiting_at_most(_BATCH_LOCK_WAIT_S):
            return self._issue(asked)

    def _issue(self, asked: Asked) -> list[list[Event] | None]:
        with self._service.database.writing() as session:
            return events.issue_events(session, asked, self._service.clock, is_fetch=True)
