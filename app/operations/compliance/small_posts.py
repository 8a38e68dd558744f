"""Storing many senders' few readings in one transaction, with a few statements for them all.

Only a post that is plainly in order is stored here. Any other is left untouched for
`measurements.post_readings`, which has the full rules and words the refusals.
"""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import String, select
from sqlalchemy.orm import Session

from app.operations.access import Principal, may_see_customer
from app.operations.audit import record_write
from app.operations.compliance.block_writing import Changes, SentBlock, write_scattered
from app.operations.compliance.measurements import blocks_of, doubts_about, is_audited, receipt_for
from app.operations.receipts import Attempt, add_receipts, known_attempts
from app.schemas.audit import AuditedRequest
from app.schemas.measurements import Reading, ReadingsReceipt
from app.store.batches import Batched
from app.store.tables import Customer, Feeder
from app.tables.feeder_facts import LEAST_SUSPECT_KW
from app.tables.meters.sites import Site

_SITES = Batched(
    lambda wanted: (
        select(Customer.id, Customer.aggregator, Customer.connection_point_id, Feeder.timezone)
        .join_from(
            wanted,
            Customer,
            (Customer.feeder_id == wanted.c.feeder_id) & (Customer.id == wanted.c.customer_id),
        )
        .join(Feeder, Feeder.id == wanted.c.feeder_id)
        .where(Customer.position.is_not(None), Feeder.network_id.is_not(None))
    ),
    feeder_id=String(),
    customer_id=String(),
)


class SmallPost(NamedTuple):
    principal: Principal
    feeder_id: str | None  # as in the path
    readings: Sequence[Reading]
    attempt: Attempt | None
    action: str  # this and the next are for the audit log
    request: Callable[[], AuditedRequest]

    @property
    def on_feeder(self) -> str:
        return self.feeder_id or self.principal.feeder_id or ""

    @property
    def can_share(self) -> bool:
        """Whether a larger figure looks like watts depends on the network, which isn't read."""
        return (
            not self.principal.sees_everything
            and bool(self.on_feeder)
            and self.on_feeder.isprintable()
            and all(abs(each.site_kw) <= LEAST_SUSPECT_KW for each in self.readings)
        )

    def customer_meant(self, reading: Reading) -> tuple[str, str]:
        return self.on_feeder, self.principal.customer_id or reading.customer


def post_together(
    session: Session, posts: Sequence[SmallPost], now: datetime
) -> list[ReadingsReceipt | None]:
    """None for each that is left. Raises `BusyError` if another writer gets in the way."""
    asked = [*{post.customer_meant(each) for post in posts for each in post.readings}]
    customers = dict(zip(asked, _SITES.fetch(session, asked), strict=True))
    # Two posts for one block, or with one `Idempotency-Key`, must come one after the other.
    taken: set[Any] = {*known_attempts(session, [post.attempt for post in posts if post.attempt])}
    accepted, sent = {}, []
    for index, post in enumerate(posts):
        if (sited := _with_sites(post, customers)) is None:
            continue
        owned = [((site.feeder_id, site.id), each) for site, each in sited]
        blocks = blocks_of(owned, now)
        needed = [*(each[:4] for each in blocks), *([post.attempt[:2]] if post.attempt else ())]
        if taken.isdisjoint(needed):
            taken.update(needed)
            accepted[index] = owned, (changes := Changes()), [*doubts_about(sited)]
            sent += [SentBlock(each, post.principal, changes) for each in blocks]
    write_scattered(session, sent, now)
    receipts = {index: receipt_for(*each, now) for index, each in accepted.items()}
    answers = []
    for index, receipt in receipts.items():
        principal, feeder_id, _, attempt, action, request = posts[index]
        if is_audited(principal, receipt):
            record_write(session, principal, action, feeder_id, None, request(), now)
        if attempt:
            answers.append((attempt, receipt.model_dump_json()))
    add_receipts(session, answers, 201, now)
    return [receipts.get(index) for index in range(len(posts))]


def _with_sites(
    post: SmallPost, customers: dict[tuple[str, str], Sequence[Any] | None]
) -> list[tuple[Site, Reading]] | None:
    """None unless each names one of the sender's customers exactly, and none is repeated."""
    sited, sites = {}, dict[str, Site]()
    for each in post.readings:
        if (row := customers[post.customer_meant(each)]) is None:
            return None
        name, aggregator, point, timezone = row
        is_named = each.customer in (name, point and point.lower())
        if not (is_named and may_see_customer(post.principal, post.on_feeder, name, aggregator)):
            return None
        site = sites.setdefault(name, Site(name, point, timezone, feeder_id=post.on_feeder))
        sited[name, each.start, each.end] = site, each
    return [*sited.values()] if len(sited) == len(post.readings) else None
