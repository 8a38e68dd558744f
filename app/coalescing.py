"""Letting requests that wait at the same time share one trip to the database.

Nothing is cached. A read starts only after its request has arrived, so it sees every write that
was acknowledged before then, in any process. A write is answered only once it is committed.
"""

import asyncio
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Generic, TypeVar

from sqlalchemy.orm import Session

from app.errors import BusyError
from app.intervals import Clock
from app.store.database import Database
from app.store.timeouts import waiting_at_most

Question = TypeVar("Question")
Answer = TypeVar("Answer")

_LARGEST_BATCH = 500
_LOCK_WAIT_S = 0.05


class Coalesced(Generic[Question, Answer]):
    """`answer` is called in a thread, for a batch of questions in order. One batch at a time."""

    def __init__(self, answer: Callable[[Sequence[Question]], Sequence[Answer]]) -> None:
        self._answer = answer
        self._waiting: list[tuple[Question, asyncio.Future[Answer]]] = []
        self._reader: asyncio.Task[None] | None = None

    def ask(self, question: Question) -> asyncio.Future[Answer]:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[Answer] = loop.create_future()
        self._waiting.append((question, answer))
        if self._reader is None or self._reader.done():
            self._reader = loop.create_task(self._read_until_idle())
        return answer

    async def _read_until_idle(self) -> None:
        while batch := self._waiting[:_LARGEST_BATCH]:
            del self._waiting[: len(batch)]
            try:
                answers = await asyncio.to_thread(self._answer, [each for each, _ in batch])
            except Exception as error:
                for _, future in batch:
                    if not future.done():
                        future.set_exception(error)
            else:
                for (_, future), answer in zip(batch, answers, strict=True):
                    if not future.done():
                        future.set_result(answer)


class CoalescedReads(Coalesced[Question, Answer]):
    def __init__(
        self, database: Database, read: Callable[[Session, Sequence[Question]], Sequence[Answer]]
    ) -> None:
        super().__init__(lambda questions: database.poll(lambda session: read(session, questions)))


class CoalescedWrites(Coalesced[Question, Answer | None]):
    """A batch is one transaction. If it meets a lock, all get None and must write by themselves.

    So a request never waits long for a lock that only another of its batch needs.
    """

    def __init__(
        self,
        database: Database,
        clock: Clock,
        write: Callable[[Session, Sequence[Question], datetime], Sequence[Answer | None]],
    ) -> None:
        def commit(questions: Sequence[Question]) -> Sequence[Answer | None]:
            try:
                with waiting_at_most(_LOCK_WAIT_S), database.writing() as session:
                    return write(session, questions, clock())
            except BusyError:
                return [None] * len(questions)

        super().__init__(commit)
