"""Every error as an RFC 9457 problem that names the field, row or element."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from pydantic import BaseModel, ConfigDict
from starlette.exceptions import HTTPException

from app.errors import ConflictError, ForbiddenError, NotFoundError, NotReadyError, message_of
from app.logs import request_id
from app.store.database import UNAVAILABLE, cause_of
from solver_core.errors import InputError, InputProblem

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
_FAULTS_LISTED = 100
_FAULTS_IN_DETAIL = 3
_RETRY = {"Retry-After": "5"}


# The OpenAPI document has this name for an `InputProblem`, and so have clients made from it.
@dataclass(frozen=True)
class Fault(InputProblem):
    """One thing to mend."""

    where: str
    """The field, customer, element, or file and line. Empty if it is about the whole request."""
    message: str
    """What is wrong there, for people."""


class Problem(BaseModel):
    """An error, as RFC 9457 describes it."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    type: str = "about:blank"
    """Always `about:blank`: go by `status`."""
    title: str
    """The standard phrase for the status, such as `Not Found`."""
    status: int
    """The answer's HTTP status code."""
    detail: str
    """The first three of `errors` as one sentence, for people."""
    errors: list[Fault]
    """What to mend, up to a hundred things."""


def problem(
    status: int, *faults: InputProblem, headers: Mapping[str, str] | None = None
) -> Response:
    listed = [Fault(_encodable(f.where), _encodable(f.message)) for f in faults[:_FAULTS_LISTED]]
    detail = "; ".join(map(str, listed[:_FAULTS_IN_DETAIL]))
    if len(faults) > _FAULTS_IN_DETAIL:
        detail += f"; and {len(faults) - _FAULTS_IN_DETAIL} more"
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, errors=listed)
    return Response(body.model_dump_json(), status, headers, MEDIA_TYPE)


def validation_fault(
    error: Mapping[str, Any], path: Sequence[Any], document: Any = None
) -> InputProblem:
    """One of pydantic's errors, with the customer named where the path leads through one."""
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    message = message_of(error)
    if customer := _customer_on(path, document):
        message += f" (customer {customer[:200]!r})"
    return InputProblem(where.removeprefix(".")[:300] or "body", message)


def answer_errors_with_problems(api: FastAPI) -> None:
    api.exception_handler(InputError)(_refused)
    api.exception_handler(RequestValidationError)(_invalid)
    api.exception_handler(HTTPException)(_http_error)
    api.exception_handler(NotReadyError)(_not_ready)
    for kind in UNAVAILABLE:
        api.exception_handler(kind)(_database_unavailable)
    api.exception_handler(Exception)(_unexpected)


async def _refused(_request: Request, error: InputError) -> Response:
    statuses = {ForbiddenError: 403, NotFoundError: 404, ConflictError: 409, InputError: 422}
    status = next(status for kind, status in statuses.items() if isinstance(error, kind))
    return problem(status, *error.faults)


async def _invalid(_request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    if first["type"] == "json_invalid":
        message = f"is not JSON: {first['ctx']['error']} at character {first['loc'][-1]}"
        return problem(400, InputProblem("body", message))
    if isinstance(error.body, bytes) and first["loc"][0] == "body":
        return problem(415, InputProblem("Content-Type", "must be application/json"))
    return problem(422, *(validation_fault(e, e["loc"][1:], error.body) for e in error.errors()))


async def _http_error(_request: Request, error: HTTPException) -> Response:
    return problem(error.status_code, InputProblem("", error.detail), headers=error.headers)


async def _not_ready(_request: Request, error: NotReadyError) -> Response:
    return problem(503, InputProblem("", str(error)), headers=_RETRY)


async def _database_unavailable(_request: Request, error: Exception) -> Response:
    log.warning("the database is unavailable: %s", cause_of(error))
    return problem(503, InputProblem("", "the database is unavailable"), headers=_RETRY)


async def _unexpected(_request: Request, _error: Exception) -> Response:
    identity = request_id.get() or ""
    message = f"the service failed, and its log has the cause under the request id {identity}"
    return problem(500, InputProblem("", message), headers={"X-Request-Id": identity})


def _customer_on(path: Sequence[Any], document: Any) -> str | None:
    if "customers" not in path[:-1]:
        return None
    try:
        for part in path[: path.index("customers") + 2]:
            document = document[part]
        return document["id"] if isinstance(document["id"], str) else None
    except (LookupError, TypeError):
        return None


def _encodable(text: str) -> str:
    """JSON can carry half of a surrogate pair, which UTF-8 can't."""
    return text.encode(errors="replace").decode()
