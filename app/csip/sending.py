"""Posting notifications: over TLS, with no proxy and no redirect, and reading only the status."""

import asyncio
import ssl
import threading
from collections.abc import Sequence

import aiohttp

from app.csip.documents.writing import MEDIA_TYPE
from app.csip.notifications import LEASE, Notification, lease_notifications, record_outcomes
from app.service import Service
from app.settings import Settings

_CONNECTIONS = 32  # for each client
_TIMEOUT = aiohttp.ClientTimeout(total=LEASE.total_seconds() / 3, sock_connect=5)
_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE-ECDSA-AES128-CCM8"
_LONGEST_ERROR = 300
# Many clients may be waited for at once, but the scheduler's other work needs connections too.
_DATABASE_TURNS = threading.Semaphore(3)


def notify_batch(service: Service, client_lfdi: str) -> bool:
    """Deal with some of the client's subscriptions that are due. False if none was."""
    with _DATABASE_TURNS:
        notifications = lease_notifications(service, client_lfdi)
    errors = [each.refusal for each in notifications]
    if places := [place for place, each in enumerate(notifications) if each.is_to_send]:
        outcomes = asyncio.run(_post_all(service.settings, [notifications[at] for at in places]))
        for place, error in zip(places, outcomes, strict=True):
            errors[place] = error and error[:_LONGEST_ERROR]
    if notifications:
        with _DATABASE_TURNS:
            record_outcomes(service, notifications, errors)
    return bool(notifications)


async def _post_all(settings: Settings, notifications: Sequence[Notification]) -> list[str | None]:
    try:
        context = _tls_context(settings)
    except OSError as error:
        return [f"a file of LEEWAY_CSIP_NOTIFY_* can't be used: {error}"] * len(notifications)
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=context, limit=_CONNECTIONS),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"Content-Type": MEDIA_TYPE},
        timeout=_TIMEOUT,
        trust_env=False,
    ) as http:
        return await asyncio.gather(*(_post(http, each) for each in notifications))


async def _post(http: aiohttp.ClientSession, notification: Notification) -> str | None:
    """Why it was not delivered, if so."""
    uri, body = notification.subscription.notification_uri, notification.body
    try:
        async with http.post(uri, data=body, allow_redirects=False) as answer:
            return None if 200 <= answer.status < 300 else f"the answer was {answer.status}"
    except TimeoutError:
        return "there was no answer in time"
    except aiohttp.ClientResponseError:  # its message would hold what the host sent
        return "the answer was not HTTP"
    except (aiohttp.ClientError, OSError, ValueError) as error:
        return str(error) or type(error).__name__


def _tls_context(settings: Settings) -> ssl.SSLContext:
    """Made anew for each batch, so that renewed certificates are taken up."""
    context = ssl.create_default_context(cafile=settings.csip_notify_ca)
    context.set_ciphers(_CIPHERS)
    if settings.csip_notify_certificate:
        context.load_cert_chain(settings.csip_notify_certificate)
    return context
