"""The routes that aggregators and devices use."""

import ssl
from collections.abc import Iterable
from datetime import datetime
from typing import Any
from urllib.parse import quote

from leeway_client._transport import Query, Transport
from leeway_client._wire import decode
from leeway_client.records import (
    Allocation,
    Box,
    Capability,
    CohortEnvelope,
    Compliance,
    Dispatch,
    Envelope,
    Notice,
    Reading,
    Setpoint,
)


class Client:
    """One key's view of one feeder. `url` is the service's, without `/v1`.

    Times need a zone, and `at` defaults to the service's present. Threads may share a client.
    """

    def __init__(
        self,
        url: str,
        key: str,
        feeder: str,
        *,
        timeout_s: float = 30.0,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        self._transport = Transport(url, key, timeout_s, ssl_context)
        self._feeder = feeder

    def declare(
        self,
        capabilities: Iterable[Capability],
        *,
        valid_from: datetime | None = None,
        valid_until: datetime | None = None,
    ) -> None:
        """Replaces earlier declarations where they overlap."""
        body = {"customers": [*capabilities], "valid_from": valid_from, "valid_until": valid_until}
        self._ask("POST", ["capabilities"], {}, body)

    def envelope(self, customer: str, *, at: datetime | None = None) -> Envelope:
        return decode(Envelope, self._ask("GET", ["customers", customer, "envelope"], {"at": at}))

    def envelopes(
        self,
        customer: str | None = None,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> list[Envelope]:
        """One customer's schedule, or all of an aggregator's. By default, to the horizon."""
        route = ["envelopes"] if customer is None else ["customers", customer, "envelopes"]
        whole = self._every_page(route, {"from": start, "to": end}, "items")
        return decode(list[Envelope], whole["items"])

    def cohort(self, aggregator: str, *, at: datetime | None = None) -> CohortEnvelope:
        answer = self._ask("GET", ["cohorts", aggregator, "envelope"], {"at": at})
        return decode(CohortEnvelope, answer)

    def dispatch(
        self,
        aggregator: str,
        *,
        setpoints: Iterable[Setpoint] | None = None,
        total_kw: float | None = None,
        lost: Iterable[str] = (),
        at: datetime | None = None,
    ) -> Dispatch:
        """The nearest admissible point to `setpoints`, or a split of `total_kw`. Stores nothing.

        The answer is safe wherever in their boxes the `lost` members are.
        """
        customers = None if setpoints is None else [*setpoints]
        body = {"customers": customers, "total_kw": total_kw, "lost": [*lost]}
        answer = self._ask("POST", ["cohorts", aggregator, "dispatch"], {"at": at}, body)
        return decode(Dispatch, answer)

    def allocation(self, aggregator: str, *, at: datetime | None = None) -> Allocation:
        answer = self._ask("GET", ["cohorts", aggregator, "allocation"], {"at": at})
        return decode(Allocation, answer)

    def allocate(self, aggregator: str, boxes: Iterable[Box], *, at: datetime) -> Allocation:
        """Reshapes the members' boxes, until the gate. Those left out get the design's own."""
        # A `MemberBox` is a `Box` too, with fields that the service would refuse.
        body = {"customers": [Box(box.id, box.export_kw, box.import_kw) for box in boxes]}
        answer = self._ask("PUT", ["cohorts", aggregator, "allocation"], {"at": at}, body)
        return decode(Allocation, answer)

    def withdraw_allocation(self, aggregator: str, *, at: datetime) -> None:
        self._ask("DELETE", ["cohorts", aggregator, "allocation"], {"at": at})

    def report(self, readings: Iterable[Reading]) -> list[Notice]:
        """Stores readings, and returns the service's doubts about them."""
        receipt = self._ask("POST", ["measurements"], {}, {"readings": [*readings]})
        return decode(list[Notice], receipt.get("warnings"))

    def compliance(
        self,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        tolerance_kw: float | None = None,
    ) -> Compliance:
        """By default, of the 24 hours before the present interval."""
        query = {"from": start, "to": end, "tolerance_kw": tolerance_kw}
        return decode(Compliance, self._every_page(["compliance"], query, "breaches"))

    def _ask(
        self, method: str, route: list[str], query: Query, body: object = None
    ) -> dict[str, Any]:
        path = "/".join(quote(part, safe="") for part in [self._feeder, *route])
        return self._transport.ask(method, f"/v1/feeders/{path}", query, body)

    def _every_page(self, route: list[str], query: Query, listed: str) -> dict[str, Any]:
        """The last page, with the whole of the list."""
        page = self._ask("GET", route, query)
        while cursor := page.get("next"):
            earlier, page = page[listed], self._ask("GET", route, {**query, "cursor": cursor})
            page[listed] = earlier + page[listed]
        return {listed: None, **page}
