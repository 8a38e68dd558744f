"""What each subscription is due to be sent, and the record of how that went.

A subscription's row is its job. It falls due, is leased, and then falls due again: soon if sending
failed, and otherwise when something changes. Whatever is sent is the resource as it is at that
moment, so a retry never brings back an old limit.
"""

import hashlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import ColumnElement, and_, bindparam, delete, func, or_, select, update
from sqlalchemy.orm import Session

from app.csip import events
from app.csip.devices import count_devices, list_devices
from app.csip.documents import programs, served
from app.csip.documents.writing import Markup, written
from app.csip.events import Event
from app.csip.identity import Client, clients_with
from app.csip.polls import Need, Poll, Polled, read_polls
from app.csip.subscriptions import Topic, refusal_of
from app.operations.envelopes.editions import feeder_editions
from app.service import Service
from app.store.columns import UtcDateTime
from app.store.csip import CsipSubscription

LEASE = timedelta(seconds=45)
_BATCH = 500
_LONGEST_LIST = 255
_LONGEST_BACKOFF_S = 60
# No feeder's edition covers the first two. The third is for whatever an edition doesn't show.
_RECHECK_OF_DEVICE_LIST = timedelta(seconds=10)
_RECHECK_WITHOUT_CUSTOMER = timedelta(minutes=1)
_RECHECK = timedelta(minutes=5)
_NEEDS = {
    Topic.PROGRAMS: Need.EVENTS_AND_RATE,
    Topic.CONTROLS: Need.EVENTS,
    Topic.DEFAULT: Need.DEFAULT,
}


class Leased(NamedTuple):
    """Columns of a `CsipSubscription`."""

    id: int
    device_lfdi: str
    topic: Topic
    subscribed_resource: str
    notification_uri: str
    list_limit: int
    sent_digest: str | None
    failures: int


class Notification(NamedTuple):
    subscription: Leased
    body: bytes
    digest: str
    refusal: str | None  # why it may not be sent where it is meant to go
    feeder_id: str | None
    unfetched_mrids: list[str]
    is_last: bool  # its device is no longer the client's

    @property
    def is_to_send(self) -> bool:
        return self.refusal is None and self.digest != self.subscription.sent_digest


def watch_feeders(service: Service) -> None:
    """Make due the subscriptions on each feeder whose limits may have changed."""
    now = service.clock()
    with service.database.reading() as session:
        editions = feeder_editions(session, now)
        seen = select(CsipSubscription.feeder_id, CsipSubscription.edition).distinct()
        changed = {
            feeder_id
            for feeder_id, edition in session.execute(seen)
            if feeder_id and edition != editions.get(feeder_id, "")
        }
    if changed:
        rows = [{"feeder": each, "new": editions.get(each, ""), "now": now} for each in changed]
        with service.database.writing() as session:
            session.connection().execute(_NOTE_EDITION, rows)


def clients_due(session: Session, now: datetime) -> Sequence[str]:
    return session.scalars(
        select(CsipSubscription.client_lfdi).where(_is_due(now)).distinct()
    ).all()


def lease_notifications(service: Service, client_lfdi: str) -> list[Notification]:
    """A batch of the client's subscriptions that are due, controls first, as they now stand."""
    now = service.clock()
    with service.database.writing() as session:
        (client,) = clients_with(service.settings, session, [client_lfdi])
        own = CsipSubscription.client_lfdi == client_lfdi
        is_refused = client.settings.blocked or client.principal.has_expired(now)
        if is_refused or not client.principal.aggregator:
            session.execute(delete(CsipSubscription).where(own))
            return []
        due = select(CsipSubscription.id).where(own, _is_due(now))
        due = due.order_by(CsipSubscription.topic != Topic.CONTROLS.value, CsipSubscription.due_at)
        ids = session.scalars(due.limit(_BATCH).with_for_update(skip_locked=True)).all()
        taken = session.connection().execute(
            update(CsipSubscription)
            .where(CsipSubscription.id.in_(ids))
            .values(due_at=None, leased_until=now + LEASE)
            .returning(*(getattr(CsipSubscription, name) for name in Leased._fields))
        )
        leased = [Leased(row[0], row[1], Topic(row[2]), *row[3:]) for row in taken]
    try:
        return _compose(service, client, leased)
    except Exception:
        # They would otherwise wait out their lease, for the sake of a moment's lock.
        released = update(CsipSubscription).where(CsipSubscription.id.in_(ids))
        with service.database.writing() as session:
            session.connection().execute(released.values(leased_until=None))
        raise


def record_outcomes(
    service: Service, notifications: Sequence[Notification], errors: Sequence[str | None]
) -> None:
    """`errors` has, for each, why it was not delivered."""
    now = service.clock()
    rows, ended, delivered_mrids = [], [], []
    for notification, error in zip(notifications, errors, strict=True):
        leased = notification.subscription
        if notification.is_last:
            ended.append(leased.id)
            continue
        if error is None:
            delivered_mrids += notification.unfetched_mrids
        failures = leased.failures + 1 if error else 0
        backoff = timedelta(seconds=min(2 ** min(failures, 10), _LONGEST_BACKOFF_S))
        rows.append(
            {
                "number": leased.id,
                # One that failed may yet have arrived, so what the client holds is unknown.
                "sent_digest": None if error else notification.digest,
                "feeder_id": notification.feeder_id,
                "failures": failures,
                "last_error": error,
                "next_at": now + (backoff if error else _recheck_after(notification)),
            }
        )
    with service.database.writing() as session:
        if rows:
            session.connection().execute(_RECORD, sorted(rows, key=itemgetter("number")))
        if ended:
            session.execute(delete(CsipSubscription).where(CsipSubscription.id.in_(ended)))
    with service.database.writing() as session:
        events.note_fetched(session, delivered_mrids, now)


def _is_due(now: datetime) -> ColumnElement[bool]:
    return and_(
        or_(CsipSubscription.due_at.is_(None), CsipSubscription.due_at <= now),
        or_(CsipSubscription.leased_until.is_(None), CsipSubscription.leased_until <= now),
    )


def _recheck_after(notification: Notification) -> timedelta:
    if notification.subscription.topic is Topic.DEVICES:
        return _RECHECK_OF_DEVICE_LIST
    return _RECHECK if notification.feeder_id else _RECHECK_WITHOUT_CUSTOMER


def _compose(service: Service, client: Client, leased: Sequence[Leased]) -> list[Notification]:
    polls = [Poll(client, each.device_lfdi, _NEEDS.get(each.topic, Need.DEVICE)) for each in leased]
    with service.database.reading() as session:
        found = read_polls(session, polls, service.clock())
    listed = _events_of(service, client, leased, found)
    hosts = client.settings.notification_hosts
    refusals = {uri: refusal_of(uri, hosts) for uri in {each.notification_uri for each in leased}}
    notifications = []
    for each, polled in zip(leased, found, strict=True):
        own = listed.get(each.device_lfdi, []) if each.topic is Topic.CONTROLS else []
        resource = _resource(service, client, each, polled, own)
        href = served.subscription_href(client.lfdi, each.id)
        document = served.notification(each.subscribed_resource, href, resource)
        body = written(document, client.settings.version)
        refusal = refusals[each.notification_uri]
        notifications.append(
            Notification(
                subscription=each,
                body=body,
                digest=hashlib.sha256(each.notification_uri.encode() + body).hexdigest()[:32],
                refusal=refusal and f"the notificationURI {refusal}",
                feeder_id=polled.device.site.feeder_id if polled and polled.device.site else None,
                unfetched_mrids=[e.mrid for e in own[: _limit_of(each)] if not e.is_fetched],
                is_last=resource is None,
            )
        )
    return notifications


def _events_of(
    service: Service, client: Client, leased: Sequence[Leased], found: Sequence[Polled | None]
) -> dict[str, list[Event]]:
    """By LFDI, for the subscriptions to controls. Any that are out of date are issued first."""
    by_lfdi = {
        each.device_lfdi: polled.program
        for each, polled in zip(leased, found, strict=True)
        if each.topic is Topic.CONTROLS and polled and polled.program
    }
    listed = {lfdi: program.events for lfdi, program in by_lfdi.items()}
    if stale := [(client, lfdi) for lfdi, program in by_lfdi.items() if not program.is_current]:
        with service.database.writing() as session:
            issued = events.issue_events(session, stale, service.clock, is_fetch=False)
        listed |= {lfdi: own or [] for (_, lfdi), own in zip(stale, issued, strict=True)}
    return listed


def _resource(
    service: Service, client: Client, leased: Leased, polled: Polled | None, own: list[Event]
) -> Markup | None:
    lfdi, limit = leased.device_lfdi, _limit_of(leased)
    if leased.topic is Topic.DEVICES:
        with service.database.reading() as session:
            page = list_devices(session, client, 0, limit)
            return served.device_list(client, page, count_devices(session, client))
    if polled is None:
        return None
    if leased.topic is Topic.ASSIGNMENTS:
        return programs.assignments_list(client, lfdi, [programs.assignments(client, lfdi)][:limit])
    if leased.topic is Topic.CONTROLS:
        return programs.control_list(client, lfdi, own[:limit], len(own), service.clock())
    if polled.default:
        return programs.default_control(client, lfdi, polled.default)
    assert polled.program is not None
    assert polled.poll_rate_s is not None
    program = programs.program(client, lfdi, polled.program, polled.now)
    return programs.program_list(client, lfdi, [program][:limit], polled.poll_rate_s)


def _limit_of(leased: Leased) -> int:
    return min(leased.list_limit, _LONGEST_LIST)


# Rows that are locked are left for the next round, so this never waits.
_OUTDATED = (
    select(CsipSubscription.id)
    .where(CsipSubscription.feeder_id == bindparam("feeder"))
    .where(CsipSubscription.edition.is_distinct_from(bindparam("new")))
    .with_for_update(skip_locked=True)
    .correlate(None)
)
_NOTE_EDITION = (
    update(CsipSubscription)
    .where(CsipSubscription.id.in_(_OUTDATED))
    .values(edition=bindparam("new"), due_at=bindparam("now"))
)
# A change that came during the lease has set `due_at`, which then stays.
_RECORD = (
    update(CsipSubscription)
    .where(CsipSubscription.id == bindparam("number"))
    .values(
        leased_until=None,
        due_at=func.coalesce(CsipSubscription.due_at, bindparam("next_at", type_=UtcDateTime)),
    )
)
