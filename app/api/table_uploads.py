"""Routes that take a table in place of JSON: as the whole body, or as the file of a form."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from email.message import Message
from typing import Annotated, Any, TypeVar

import anyio.lowlevel
from fastapi import Depends, HTTPException, Query, Request
from pydantic import ValidationError, ValidatorFunctionWrapHandler, WrapValidator
from sqlalchemy.orm import Session
from starlette.datastructures import UploadFile

from app.api.parameters import Call
from app.api.problems import validation_fault
from app.errors import ConflictError
from app.operations.inputs.feeder_facts import feeder_facts
from app.schemas.tables import TableOptions
from app.store.tables import Feeder
from app.tables.feeder_facts import FeederFacts
from app.tables.reader import TableFile
from app.tables.writing import CSV_MEDIA_TYPE
from solver_core.errors import InputError, InputProblem

Content = TypeVar("Content")

_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_FORM = "multipart/form-data"
_PIECE_BYTES = 1 << 20
_ALSO_TABLES = (
    "application/csv",
    "application/octet-stream",
    "application/vnd.ms-excel",
    "text/plain",
    "text/tab-separated-values",
)
_FILE = {"type": "string", "format": "binary"}
_FILE_PART = _FILE | {"description": "The file to read. The form's other fields are as in a query."}
TAKES_TABLES: dict[str, Any] = {
    "requestBody": {
        "content": {
            CSV_MEDIA_TYPE: {"schema": {"type": "string"}},
            _XLSX: {"schema": _FILE},
            _FORM: {
                "schema": {
                    "type": "object",
                    "properties": {"file": _FILE_PART},
                    "required": ["file"],
                }
            },
        }
    }
}


def _unless_table(body: object, validate: ValidatorFunctionWrapHandler) -> object:
    return body if isinstance(body, bytes) else validate(body)


# For the JSON body's annotation. FastAPI hands over bytes when the content type is not JSON.
UNLESS_TABLE = WrapValidator(_unless_table)


def is_json(request: Request) -> bool:
    media_type = _content_type(request).get_content_type()
    return media_type.startswith("application/") and media_type.endswith(("/json", "+json"))


async def table_in(
    request: Request, options: TableOptions, other_types: Collection[str] = ()
) -> TableFile | None:
    """None if the body is JSON."""
    if is_json(request):
        return None
    _refuse_unknown_options(list(request.query_params), options)
    header = _content_type(request)
    if header.get_content_type() == _FORM:
        return await _from_form(request, options)
    if header.get_content_type() not in (CSV_MEDIA_TYPE, _XLSX, *_ALSO_TABLES, *other_types):
        kinds = f"application/json, {CSV_MEDIA_TYPE}, {_XLSX} or {_FORM}"
        raise HTTPException(415, f"Content-Type: must be {kinds}")
    return TableFile(await request.body(), options, header.get_content_charset())


async def _uploaded_table(
    request: Request, options: Annotated[TableOptions, Query()]
) -> TableFile | None:
    return await table_in(request, options)


UploadedTable = Annotated[TableFile | None, Depends(_uploaded_table)]


@contextmanager
def storing_table(
    call: Call, feeder_id: str, file: TableFile, read: Callable[[TableFile, FeederFacts], Content]
) -> Iterator[tuple[Session, Feeder, Content]]:
    """Read the table, which can take seconds, and only then lock the feeder to store it."""

    def read_table() -> tuple[FeederFacts, Content]:
        with call.reading_feeder(feeder_id) as (session, feeder):
            facts = feeder_facts(session, feeder, call.principal)
        return facts, read(file, facts)

    assert call.write is not None
    facts, content = call.write.once(read_table)
    with call.changing_feeder(feeder_id) as (session, feeder):
        if not feeder_facts(session, feeder, call.principal).reads_like(facts):
            raise ConflictError(
                InputProblem("", "the feeder changed while the table was read: resend it")
            )
        yield session, feeder, content


def _content_type(request: Request) -> Message:
    header = Message()
    header["content-type"] = request.headers.get("content-type", "").strip() or "no/type"
    return header


async def _from_form(request: Request, in_query: TableOptions) -> TableFile:
    """A form's other fields are options, as in the query. A browser sends unused ones empty."""
    async with (await _in_pieces(request)).form(max_files=1, max_fields=100) as form:
        files = [part for _, part in form.multi_items() if isinstance(part, UploadFile)]
        if not files:
            raise InputError(InputProblem("file", "is required"))
        content = await files[0].read()
        fields = [(k, part) for k, part in form.multi_items() if isinstance(part, str) and part]
    _refuse_unknown_options([name for name, _ in fields], in_query)
    given = in_query.model_dump()
    for name, text in fields:
        given[name] = [*given[name], text] if isinstance(given[name], list) else text
    try:
        return TableFile(content, type(in_query).model_validate(given))
    except ValidationError as error:
        raise InputError(*(validation_fault(e, e["loc"]) for e in error.errors())) from None


async def _in_pieces(request: Request) -> Request:
    """So that other requests have their turn while a large form is taken apart."""
    body, at = await request.body(), 0

    async def receive() -> dict[str, Any]:
        nonlocal at
        await anyio.lowlevel.checkpoint()
        at += _PIECE_BYTES
        return {
            "type": "http.request",
            "body": body[at - _PIECE_BYTES : at],
            "more_body": at < len(body),
        }

    return Request(request.scope, receive)


def _refuse_unknown_options(names: list[str], options: TableOptions) -> None:
    """A misspelt `timezone` would shift every row without a word."""
    known = type(options).model_fields
    message = f"is not an option of a table. They are {', '.join(known)}"
    if faults := [InputProblem(name[:60], message) for name in names if name not in known]:
        raise InputError(*faults)
