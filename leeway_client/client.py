"""The routes that aggregators and devices use."""

import ssl
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any
from urllib.parse import quote

from leeway_client._transport import Query, Transport
from leeway_client._wire import decode
from leeway_client.records import (
    Allocation,
    Bounds,
    Box,
    Capability,
    CohortEnvelope,
    Compliance,
    Declaration,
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
    ) -> list[Notice]:
        """Replaces earlier declarations where they overlap. Returns the service's doubts."""
        body = {"customers": [*capabilities], "valid_from": valid_from, "valid_until": valid_until}
        return decode(
            list[Notice], self._ask("POST", ["capabilities"], {}, body).get("warnings", [])
        )

    def declare_periods(self, periods: Iterable[Declaration]) -> list[Notice]:
        """The same for many periods, all or none."""
        body = {"periods": [{**vars(each), "customers": [*each.customers]} for each in periods]}
        return decode(list[Notice], self._ask("POST", ["capabilities"], {}, body).get("warnings"))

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
        whole = self._every_page(route, {"from": start, "to": end})
        return decode(list[Envelope], whole["items"])

    def cohort(self, aggregator: str, *, at: datetime | None = None) -> CohortEnvelope:
        answer = self._ask("GET", ["cohorts", aggregator, "envelope"], {"at": at})
        return decode(CohortEnvelope, answer)

    def cohorts(
        self, aggregator: str, *, start: datetime | None = None, end: datetime | None = None
    ) -> list[CohortEnvelope]:
        """The set of each interval in which the cohort has members. By default, to the horizon."""
        whole = self._every_page(["cohorts", aggregator, "envelopes"], {"from": start, "to": end})
        return decode(list[CohortEnvelope], whole["items"])

    def dispatch(
        self,
        aggregator: str,
        *,
        setpoints: Iterable[Setpoint] | None = None,
        total_kw: float | None = None,
        lost: Iterable[str] = (),
        bounds: Iterable[Bounds] = (),
        at: datetime | None = None,
    ) -> Dispatch:
        """The nearest admissible point to `setpoints`, or a split of `total_kw`. Stores nothing.

        The answer is safe wherever in their boxes the `lost` members are. It keeps to the
        `bounds`, unless they leave out idle and `within_bounds` is false.
        """
        customers = None if setpoints is None else [*setpoints]
        body: dict[str, object] = {"customers": customers, "total_kw": total_kw, "lost": [*lost]}
        if bounds := [*bounds]:  # an earlier service would refuse the field
            body["bounds"] = bounds
        answer = self._ask("POST", ["cohorts", aggregator, "dispatch"], {"at": at}, body)
        return decode(Dispatch, answer)

    def allocation(self, aggregator: str, *, at: datetime | None = None) -> Allocation:
        answer = self._ask("GET", ["cohorts", aggregator, "allocation"], {"at": at})
        return decode(Allocation, answer)

    def allocations(
        self, aggregator: str, *, start: datetime | None = None, end: datetime | None = None
    ) -> list[Allocation]:
        """Of each interval that has a designed set. By default, to the horizon."""
        whole = self._every_page(["cohorts", aggregator, "allocations"], {"from": start, "to": end})
        return decode(list[Allocation], whole["items"])

    def allocate(
        self, aggregator: str, boxes: Iterable[Box], *, at: datetime, shrink_to_fit: bool = False
    ) -> Allocation:
        """Reshapes the members' boxes, until the gate. Those left out get the design's own.

        With `shrink_to_fit`, as much is served as fits, where it would be refused or lapse.
        """
        body: dict[str, object] = {"customers": _plain_boxes(boxes)}
        if shrink_to_fit:
            body["shrink_to_fit"] = True
        answer = self._ask("PUT", ["cohorts", aggregator, "allocation"], {"at": at}, body)
        return decode(Allocation, answer)

    def allocate_periods(
        self,
        aggregator: str,
        boxes_at: Mapping[datetime, Iterable[Box]],
        *,
        shrink_to_fit: bool = False,
    ) -> list[Allocation]:
        """The same for many intervals, all or none. One with no boxes is withdrawn."""
        periods = [{"at": at, "customers": _plain_boxes(boxes)} for at, boxes in boxes_at.items()]
        body = {"periods": periods, "shrink_to_fit": shrink_to_fit}
        answer = self._ask("POST", ["cohorts", aggregator, "allocations"], {}, body)
        return decode(list[Allocation], answer.get("items"))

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
        return self._transport.ask(method, self._path(route), query, body)

    def _every_page(self, route: list[str], query: Query, listed: str = "items") -> dict[str, Any]:
        return self._transport.every_page(self._path(route), query, listed)

    def _path(self, route: list[str]) -> str:
        return "/v1/feeders/" + "/".join(quote(part, safe="") for part in [self._feeder, *route])


def _plain_boxes(boxes: Iterable[Box]) -> list[Box]:
    """A `MemberBox` is a `Box` too, with fields that the service would refuse."""
    return [Box(box.id, box.export_kw, box.import_kw) for box in boxes]
