"""One request, and the JSON that answers it."""

import json
import re
import ssl
from collections.abc import Mapping
from datetime import datetime
from http.client import HTTPException, HTTPResponse
from typing import Any
from urllib.parse import urlencode, urlsplit
from urllib.request import HTTPHandler, HTTPSHandler, OpenerDirector, ProxyHandler, Request

from leeway_client._wire import encode, time_text
from leeway_client.errors import RefusedError, UnavailableError

Query = Mapping[str, datetime | str | float | None]


class Transport:
    def __init__(
        self, url: str, key: str, timeout_s: float, ssl_context: ssl.SSLContext | None
    ) -> None:
        address = urlsplit(url)
        if address.scheme not in ("http", "https") or not address.hostname:
            raise ValueError(f"the address {url!r} must be like https://leeway.example")
        if not re.fullmatch(r"[!-~]+", key := key.strip()):
            raise ValueError("the key is empty, or holds characters that no key does")
        self._url, self._timeout_s = url.rstrip("/"), timeout_s
        self._headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
        # With no handler for redirects, which would carry the key to another host.
        self._opener = OpenerDirector()
        self._opener.add_handler(ProxyHandler())
        self._opener.add_handler(
            HTTPSHandler(context=ssl_context) if address.scheme == "https" else HTTPHandler()
        )

    def ask(self, method: str, path: str, query: Query, body: object = None) -> dict[str, Any]:
        given = {
            name: time_text(value) if isinstance(value, datetime) else value
            for name, value in query.items()
            if value is not None
        }
        content = None if body is None else encode(body)
        address = f"{self._url}{path}?{urlencode(given)}"
        request = Request(address, content, self._headers, method=method)
        try:
            answer: HTTPResponse
            with self._opener.open(request, timeout=self._timeout_s) as answer:
                status, document = answer.status, _document(answer.read())
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise UnavailableError(f"{self._url} did not answer: {cause}") from error
        if status == 204:
            return {}
        if document is None or 300 <= status < 400:
            raise UnavailableError(f"{self._url} answered {status}, and not as Leeway does")
        if status < 300:
            return document
        detail = str(document.get("detail", "no reason was given"))
        if status == 429 or status >= 500:
            raise UnavailableError(f"{detail} (status {status})")
        raise RefusedError(status, detail)


def _document(content: bytes) -> dict[str, Any] | None:
    try:
        document = json.loads(content)
    except ValueError:
        return None
    return document if isinstance(document, dict) else None
