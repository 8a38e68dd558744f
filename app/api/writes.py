"""A write, its entry in the audit log and its receipt are committed together or not at all.

So the transaction that a route opens stays open until the route has its answer. A route that meets
a lock is rolled back and called again: see `app.waiting`.
"""

import hashlib
import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

from fastapi import Request, Response
from pydantic import BaseModel
from sqlalchemy.orm import Session
from starlette.datastructures import UploadFile

from app.api.problems import MEDIA_TYPE, problem
from app.logs import request_id
from app.operations.access import Principal
from app.operations.audit import record_write
from app.operations.receipts import AlreadyDoneError, Attempt, find_receipt, reserve_receipt
from app.schemas.audit import AuditedRequest
from app.service import Service
from app.store.tables import Receipt
from app.waiting import WaitingRoom
from solver_core.errors import InputError, InputProblem

_LARGEST_AUDITED_BODY = 64 << 10
_LONGEST_AUDITED_QUERY = 2000
_OVERRIDE_ACTIONS = ("set_override", "lift_override", "set_fleet_override", "lift_fleet_override")

Prepared = TypeVar("Prepared")


class Write:
    """One request that may change something."""

    def __init__(self, request: Request, action: str, body: bytes) -> None:
        self._request, self._action, self._body = request, action, body
        self._principal: Principal = request.state.principal
        self._service: Service = request.app.state.service
        self._request_id = request_id.get()
        self._is_override = action in _OVERRIDE_ACTIONS
        self._prepared: list[Any] = []
        self._transaction = ExitStack()
        self._session: Session | None = None
        self._receipt: Receipt | None = None
        self._has_new_work = False
        self.is_audited = True  # a route clears this where the rows are their own record
        self.shown_once: str | None = None  # what a route issued, where its answer holds a secret
        # Workers woken before the commit would find nothing.
        self.service = replace(self._service, wake_workers=self._note_new_work)

    def session(self) -> Session:
        if self._session is None:
            transaction = self._service.database.writing(reserved=self._is_override)
            self._session = self._transaction.enter_context(transaction)
            if self.attempt:
                self._receipt = reserve_receipt(self._session, self.attempt, self._service.clock())
        return self._session

    def once(self, prepare: Callable[[], Prepared]) -> Prepared:
        """A route's one slow step before its transaction, not repeated if the route is."""
        if not self._prepared:
            self._prepared.append(prepare())
        prepared: Prepared = self._prepared[0]
        return prepared

    async def perform(
        self, endpoint: Callable[..., Any], arguments: dict[str, Any], status: int
    ) -> Any:
        shared = self._request.app.state
        room: WaitingRoom = shared.override_room if self._is_override else shared.waiting_room
        line = self._request.path_params.get("feeder_id") or self._request.scope["path"]
        return await room.run(line, partial(self._try, endpoint, arguments, status))

    def _try(self, endpoint: Callable[..., Any], arguments: dict[str, Any], status: int) -> Any:
        self._session, self._receipt, self.is_audited = None, None, True
        for argument in arguments.values():
            if isinstance(argument, UploadFile):
                argument.file.seek(0)
        if earlier := self._earlier_answer():
            return earlier
        try:
            with self._transaction:
                answer = endpoint(**arguments)
                if self._session and self.is_audited:
                    self._audit(self._session, arguments, answer)
                if self._receipt and self.shown_once:
                    _refuse_repeats(self._receipt, self.shown_once)
                elif self._receipt:
                    _fill_in(self._receipt, status, arguments.get("response"), answer)
        except AlreadyDoneError:
            if earlier := self._earlier_answer():
                return earlier
            raise
        if self._has_new_work:
            self._service.wake_workers()
        return answer

    def _note_new_work(self) -> None:
        self._has_new_work = True

    @cached_property
    def attempt(self) -> Attempt | None:
        request = self._request
        if (key := request.headers.get("idempotency-key")) is None:
            return None
        if not re.fullmatch(r"[ -~]{1,255}", key):
            raise InputError(
                InputProblem("Idempotency-Key", "must be 1 to 255 printable ASCII characters")
            )
        # A client that sends a form again picks another boundary.
        boundary = re.search(r'boundary="?([^";]+)', request.headers.get("content-type", ""))
        target = (request.method, request.scope["path"], request.scope["query_string"])
        fingerprint = hashlib.sha256(repr(target).encode())
        # In place, since copying a large body would hold up every other request.
        body, at = memoryview(self._body), 0
        mark = boundary[1].encode("latin-1") if boundary else b""
        while mark and (found := self._body.find(mark, at)) >= 0:
            fingerprint.update(body[at:found])
            at = found + len(mark)
        fingerprint.update(body[at:])
        return Attempt(self._principal.key_id, key, fingerprint.hexdigest())

    def _earlier_answer(self) -> Response | None:
        if self.attempt is None:
            return None
        with self._service.database.reading(reserved=self._is_override) as session:
            receipt = find_receipt(session, self.attempt)
        if receipt is None or receipt.status is None:
            return None
        headers = {**(receipt.headers or {}), "idempotent-replayed": "true"}
        return Response(receipt.body, receipt.status, headers)

    def audited_request(self, body: Any = None) -> AuditedRequest:
        is_kept = isinstance(body, BaseModel) and len(self._body) <= _LARGEST_AUDITED_BODY
        return AuditedRequest(
            id=self._request_id,
            method=self._request.method,
            path=self._request.scope["path"],
            query=self._request.scope["query_string"].decode("latin-1")[:_LONGEST_AUDITED_QUERY],
            body=body.model_dump(mode="json", exclude_unset=True) if body and is_kept else None,
            body_bytes=len(self._body),
            body_sha256=hashlib.sha256(self._body).hexdigest(),
        )

    def _audit(self, session: Session, arguments: Mapping[str, Any], answer: Any) -> None:
        request = self.audited_request(arguments.get("body"))
        named = dict(self._request.path_params)
        feeder_id = named.pop("feeder_id", None) or getattr(answer, "feeder", None)
        object_id = next(iter(named.values()), None) or getattr(answer, "id", None)
        if self._action == "create_feeder":
            feeder_id = object_id
        now = self._service.clock()
        record_write(session, self._principal, self._action, feeder_id, object_id, request, now)


def recorded(endpoint: Callable[..., Any], status: int) -> Callable[..., Any]:
    """The endpoint, which takes a `call` and answers with a model or nothing, as a `Write`."""
    endpoint = inspect.unwrap(endpoint)  # including a router may build its routes again
    if inspect.iscoroutinefunction(endpoint):
        raise TypeError(f"{endpoint.__name__} must not be async: a transaction needs one thread")

    @wraps(endpoint)
    async def perform(**arguments: Any) -> Any:
        return await arguments["call"].write.perform(endpoint, arguments, status)

    return perform


def _refuse_repeats(receipt: Receipt, message: str) -> None:
    """A receipt must hold no secret, so a repeat is told what was done instead."""
    refusal = problem(409, InputProblem("Idempotency-Key", message))
    receipt.status, receipt.body = 409, bytes(refusal.body).decode()
    receipt.headers = {"content-type": MEDIA_TYPE}


def _fill_in(receipt: Receipt, status: int, response: Response | None, answer: Any) -> None:
    receipt.status, receipt.headers = status, dict(response.headers) if response else {}
    if answer is not None:
        receipt.headers |= {"content-type": "application/json"}
        receipt.body = answer.model_dump_json(by_alias=True)
