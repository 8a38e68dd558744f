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
        return self.exchange(method, path, query, body)[0]

    def every_page(self, path: str, query: Query, listed: str = "items") -> dict[str, Any]:
        """The last page, with the whole of the list."""
        page = self.ask("GET", path, query)
        while cursor := page.get("next"):
            earlier, page = page[listed], self.ask("GET", path, {**query, "cursor": cursor})
            page[listed] = earlier + page[listed]
        return {listed: None, **page}

    def exchange(
        self, method: str, path: str, query: Query, body: object = None, etag: str | None = None
    ) -> tuple[dict[str, Any], str | None]:
        """With the answer's ETag. The answer is empty if it still has the one that is given."""
        given = {
            name: time_text(value) if isinstance(value, datetime) else value
            for name, value in query.items()
            if value is not None
        }
        content = None if body is None else encode(body)
        address = f"{self._url}{path}?{urlencode(given)}"
        headers = self._headers | ({"If-None-Match": etag} if etag else {})
        request = Request(address, content, headers, method=method)
        try:
            answer: HTTPResponse
            with self._opener.open(request, timeout=self._timeout_s) as answer:
                status, document = answer.status, _document(answer.read())
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise UnavailableError(f"{self._url} did not answer: {cause}") from error
        if status == 204 or (etag and status == 304):
            return {}, etag
        if document is None or 300 <= status < 400:
            raise UnavailableError(f"{self._url} answered {status}, and not as Leeway does")
        if status < 300:
            return document, answer.headers["ETag"]
        detail = str(document.get("detail", "no reason was given"))
        if status == 429 or status >= 500:
            raise UnavailableError(f"{detail} (status {status})")
        listed = document.get("errors")
        faults = [each for each in listed if isinstance(each, dict)] if type(listed) is list else []
        errors = [(str(each.get("where")), str(each.get("message"))) for each in faults]
        raise RefusedError(status, detail, errors)


def _document(content: bytes) -> dict[str, Any] | None:
    try:
        document = json.loads(content)
    except ValueError:
        return None
    return document if isinstance(document, dict) else None
