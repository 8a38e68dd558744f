"""An aggregator's feeders, and which of them have changed."""

import ssl
from dataclasses import dataclass
from functools import partial

from leeway_client._transport import Transport
from leeway_client._wire import decode
from leeway_client.client import Client
from leeway_client.records import Editions, Feeder


@dataclass(frozen=True, kw_only=True)
class Changes:
    """Lists of feeders' ids, and what the next call needs to tell what has changed since."""

    changed: list[str]  # those that are new, or have anything to read again
    final_changed: list[str]  # those of them where a dispatch may no longer hold
    gone: list[str]  # those where the aggregator has no customer left
    editions: dict[str, Editions]
    etag: str | None


class Fleet:
    """One key's view of all its feeders. It takes what a `Client` does, but for the feeder."""

    def __init__(
        self,
        url: str,
        key: str,
        *,
        timeout_s: float = 30.0,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        if ssl_context is None and url.lower().startswith("https:"):
            ssl_context = ssl.create_default_context()  # once, as it is slow to load
        self._transport = Transport(url, key, timeout_s, ssl_context)
        self._client = partial(Client, url, key, timeout_s=timeout_s, ssl_context=ssl_context)

    def feeders(self) -> list[Feeder]:
        """An aggregator's are those where it has customers."""
        return decode(list[Feeder], self._transport.every_page("/v1/feeders", {})["items"])

    def client(self, feeder: str) -> Client:
        return self._client(feeder)

    def changes(self, since: Changes | None = None) -> Changes:
        """One request, however many feeders there are. At first, all of them have changed.

        Read the feeders after this call, and pass its answer to the next only once that has worked.
        Then nothing is missed.
        """
        known, held = (since.editions, since.etag) if since else ({}, None)
        answer, etag = self._transport.exchange("GET", "/v1/editions", {}, etag=held)
        editions = known
        if answer or not held:
            editions = {each.feeder: each for each in decode(list[Editions], answer.get("items"))}
        changed = [feeder for feeder, each in editions.items() if each != known.get(feeder)]
        return Changes(
            changed=changed,
            final_changed=[
                feeder
                for feeder in changed
                if feeder not in known
                or editions[feeder].final_edition != known[feeder].final_edition
            ],
            gone=[feeder for feeder in known if feeder not in editions],
            editions=editions,
            etag=etag,
        )
