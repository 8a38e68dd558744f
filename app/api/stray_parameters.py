"""Query parameters that a route doesn't take. None passes in silence.

One that was plainly meant to shape the answer is refused, as the answer without it would be wrong.
Any other, such as a cache-buster, is named in a header, because released clients send those. The
names here are fixed, so that a new route's parameters never make an old request fail.
"""

import re
from collections.abc import Collection, Iterator
from difflib import SequenceMatcher
from functools import lru_cache
from typing import Any, get_args
from urllib.parse import quote

from fastapi import Request, params
from fastapi.dependencies.utils import get_flat_params
from fastapi.routing import APIRoute

from app.api.table_uploads import is_json
from app.schemas.tables import MeterOptions
from solver_core.errors import InputError, InputProblem

HEADER = "Ignored-Parameters"

# These choose what a request is about, on the routes that take them. Each has its name in a path.
_FILTERS = {
    "feeder": "feeder_id",
    "customer": "customer_id",
    "aggregator": "aggregator",
    "tag": "",
}
# Other words for the parameters on the right.
_SYNONYMS = {
    "at": ("from", "to"),
    "next": ("cursor",),
    **dict.fromkeys(("start", "starttime", "since", "after", "validfrom"), ("from", "at")),
    **dict.fromkeys(("to", "end", "endtime", "until", "before", "validuntil"), ("to", "at")),
    **dict.fromkeys(("date", "day", "time", "when"), ("from", "to", "at")),
}
# A JSON body is always read so, whatever the options for a table say.
_IN_JSON = {"unit": "kw", "positive": "export"}
_SIMILARITY = 0.8  # a letter more or less in a word of four
_MOST_NAMED = 20
_LONGEST_NAME = 60


class StrayParameters:
    """Of one route."""

    def __init__(self, route: APIRoute) -> None:
        elsewhere = (params.Path, params.Header, params.Cookie)
        fields = get_flat_params(route.dependant)
        self._taken = frozenset(f.alias for f in fields if not isinstance(f.field_info, elsewhere))
        body = route.body_field.field_info.annotation if route.body_field else None
        self._body_fields = frozenset(_field_names(body))
        self._table_options = self._taken.intersection(MeterOptions.model_fields if body else ())

    def check(self, request: Request, body: bytes) -> str:
        """Raises for those that are refused. Returns the header's value for the rest, if any."""
        query, taken = request.query_params, self._taken
        if self._table_options and is_json(request):
            taken -= self._table_options
        if taken.issuperset(query):
            return ""
        stray = [name for name in query if name not in taken]
        problems = [
            InputProblem(name[:_LONGEST_NAME], _message(taken, advice))
            for name in stray[:_MOST_NAMED]
            if (advice := self._advice(name[:_LONGEST_NAME], request, body)) is not None
        ]
        if problems:
            raise InputError(*problems)
        return ", ".join(quote(name[:_LONGEST_NAME], safe="") for name in stray[:_MOST_NAMED])

    def _advice(self, name: str, request: Request, body: bytes) -> str | None:
        """None if the request means the same without the parameter."""
        query, word = request.query_params, _plain(name)
        value = query.get(name, "")
        if not value or (word == "time" and value.isdecimal()):
            return None
        if name in self._table_options:
            usual = _IN_JSON.get(name, value.lower())
            return None if value.lower() == usual else f"It is for tables: JSON is always `{usual}`"
        if name in self._body_fields:
            return None if f'"{name}"'.encode() in body else "Put it in the body"
        meant = _meant_by(word, self._taken)
        if meant and not any(each in query for each in meant):
            return f"Did you mean {' or '.join(f'`{each}`' for each in meant)}?"
        if word == "from":  # a read that takes no time is not answered for the wrong one
            return None if request.method == "GET" and "at" not in self._taken else ""
        in_path = _FILTERS.get(word.removesuffix("s").removesuffix("id"))
        if in_path is None or request.path_params.get(in_path, "").lower() == value.lower():
            return None
        return ""


def _message(taken: Collection[str], advice: str) -> str:
    listed = ", ".join(f"`{name}`" for name in sorted(taken)) or "none"
    return f"is not an option of this route, which takes {listed}. {advice}".rstrip(". ")


@lru_cache(maxsize=1024)  # a device sends the same cache-buster with every poll
def _meant_by(word: str, taken: Collection[str]) -> list[str]:
    """A page of another length is no wrong answer, so nothing is taken to mean `limit`."""
    synonyms = ("at",) if word == "from" else _SYNONYMS.get(word, ())
    return [
        name
        for name in sorted(taken)
        if name in synonyms or (name != "limit" and _is_misspelt(word, _plain(name)))
    ]


def _is_misspelt(word: str, right: str) -> bool:
    if sorted(word) == sorted(right):
        return True
    return len(right) > 3 and SequenceMatcher(None, word, right).ratio() >= _SIMILARITY


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _field_names(annotation: Any) -> Iterator[str]:
    """Of a model, or of each model in a union."""
    yield from getattr(annotation, "model_fields", ())
    for part in get_args(annotation):
        yield from _field_names(part)
