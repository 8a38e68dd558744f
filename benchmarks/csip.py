"""A CSIP-AUS poll against the JSON envelope GET, and a backstop for 10,000 devices.

The fleet is that of `reads`. Each customer has a device with a certificate of its own, and one of
ten aggregators, which subscribes to its controls and its default. Everything is on loopback.
The argument `polls` or `notifications` runs that part alone.
"""

import asyncio
import hashlib
import random
import ssl
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import median
from urllib.parse import quote

import httpx2
import uvloop
from aiohttp import web
from sqlalchemy import exists, insert, select, update

from app.csip.mapping.identifiers import lfdi_of
from app.csip.notifications import clients_due
from app.intervals import rfc3339
from app.operations.keys import create_key
from app.schemas.keys import NewKey, Role
from app.service import Service
from app.store.csip import CsipSubscription
from app.store.tables import Customer
from benchmarks.installation import empty_service
from benchmarks.load import CONNECTIONS, answers_to, latencies_s
from benchmarks.reads import execute, fill_fleet, start_server
from tests.csip.certificates import Certificate, issue
from tests.service.driver import Caller
from tests.support.servers import LEEWAY, environment, free_port, running, wait_for

_SECRET = "secret"
_AGGREGATORS = [f"{number:040}" for number in range(10)]  # each one's name is its LFDI
_POLL = ("derp", "derp/1/derc?l=255", "derp/1/dderc")
_TOPICS = ("derp/1/derc", "derp/1/dderc")
_CERTIFICATE_BYTES = 512
_ROUNDS, _ROUND_S = 3, 2.0
_BACKSTOP = b"<csipaus:opModGenLimW><multiplier>0</multiplier><value>0</value>"


def main(parts: list[str]) -> None:
    with empty_service() as service, ExitStack() as stack:
        as_json = fill_fleet(service, intervals=4)
        polls = _give_certificates(service)
        for requests in (as_json, polls):
            random.Random(0).shuffle(requests)
        port = start_server(stack, [LEEWAY, "serve"], service.database, csip_proxy_secret=_SECRET)
        with service.database.writing() as session:
            key = create_key(session, NewKey(role=Role.OPERATOR), service.clock()).key
        http = httpx2.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)
        dso = Caller(stack.enter_context(http), key)
        print(f"{len(polls):,} devices, one API process, {CONNECTIONS} connections")
        if "polls" in parts:
            answers_to(port, [poll[1] for poll in polls])  # the first poll issues the controls
            execute(service.database, "ANALYZE")
            _compare(port, cycle(as_json), cycle(request for poll in polls for request in poll))
            _poll_a_backstop(service, dso, port, [poll[1] for poll in polls])
        if "notifications" in parts:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            uvloop.run(_notify_a_backstop(service, dso, folder))


def _give_certificates(service: Service) -> list[list[bytes]]:
    """Returns the requests of each device's poll. Only the proxy reads inside a certificate."""
    with service.database.writing() as session:
        rows, polls = [], []
        for number, (feeder_id, name) in enumerate(
            session.execute(select(Customer.feeder_id, Customer.id)).all()
        ):
            der = hashlib.shake_256(str(number).encode()).digest(_CERTIFICATE_BYTES)
            lfdi, aggregator = lfdi_of(der), _AGGREGATORS[number % len(_AGGREGATORS)]
            rows.append(
                {"feeder_id": feeder_id, "id": name, "lfdi": lfdi, "aggregator": aggregator}
            )
            headers = (
                f"Host: localhost\r\nX-Proxy-Secret: {_SECRET}\r\n"
                f"X-Forwarded-Client-Cert: {quote(ssl.DER_cert_to_PEM_cert(der), safe='')}\r\n\r\n"
            )
            polls.append(
                [f"GET /csip/edev/{lfdi}/{p} HTTP/1.1\r\n{headers}".encode() for p in _POLL]
            )
        session.execute(update(Customer), rows)
    execute(service.database, "UPDATE publications SET final_at = start - interval '5 minutes'")
    return polls


def _compare(port: int, as_json: Iterator[bytes], as_csip: Iterator[bytes]) -> None:
    json_rates, poll_rates = [], []
    latencies_s(port, as_json, _ROUND_S / 2)
    for _ in range(_ROUNDS):
        json_rates.append(len(latencies_s(port, as_json, _ROUND_S)) / _ROUND_S)
        poll_rates.append(len(latencies_s(port, as_csip, _ROUND_S)) / _ROUND_S / len(_POLL))
    cost = median(gets / polls for gets, polls in zip(json_rates, poll_rates, strict=True))
    print(f"{median(json_rates):.0f} JSON GETs/s, {median(poll_rates):.0f} CSIP-AUS polls/s")
    print(f"a poll of {len(_POLL)} requests costs {cost:.1f} JSON GETs (target: at most 5)")


def _order(service: Service, dso: Caller) -> str:
    """Returns its address."""
    now = service.clock()
    times = {"start": rfc3339(now), "end": rfc3339(now + timedelta(hours=1))}
    order = dso.post("/v1/overrides", times | {"reason": "backstop", "disconnect": True})
    return f"/v1/overrides/{order['id']}"


def _is_backstop(document: bytes) -> bool:
    """Of a default, or of the first control in a list, which is the newest of those running."""
    first = document.partition(b"</DERControlBase>")[0]
    return b"<opModConnect>false" in first and _BACKSTOP in first


def _poll_a_backstop(service: Service, dso: Caller, port: int, requests: list[bytes]) -> None:
    began = time.perf_counter()
    order = _order(service, dso)
    ordered = time.perf_counter()
    if not all(map(_is_backstop, answers_to(port, requests))):
        raise RuntimeError("a device that polled after the order did not get it")
    fetched = time.perf_counter()
    progress = dso.get(f"{order}/progress")
    print(f"a backstop is visible to every device after {ordered - began:.2f} s (target: 5 s)")
    print(f"all polling at once, the last has it after {fetched - began:.1f} s")
    print(f"its progress, {progress['fetched']:,} fetched: {time.perf_counter() - fetched:.2f} s")
    dso.ask("DELETE", order, 204)


async def _notify_a_backstop(service: Service, dso: Caller, folder: Path) -> None:
    authority = issue(folder, "authority", is_authority=True)
    host, told = f"127.0.0.1:{free_port()}", defaultdict(set)

    async def receive(request: web.BaseRequest) -> web.Response:
        _, lfdi, topic = request.path.split("/", 2)
        told[_is_backstop(await request.read()), topic].add(lfdi)
        return web.Response(status=201)

    async def until_all_are_told(is_backstop: bool, topics: Sequence[str]) -> float:
        async with asyncio.timeout(120):
            while any(len(told[is_backstop, topic]) < devices for topic in topics):
                await asyncio.sleep(0.1)
        return time.perf_counter()

    devices = _subscribe(service, dso, host)
    runner = await _listen(
        web.Server(receive, access_log=None), host, issue(folder, "h", authority)
    )
    settings = environment(database_url=service.database.engine.url, csip_notify_ca=authority.pem)
    with running([LEEWAY, "scheduler"], env=settings):
        await until_all_are_told(False, _TOPICS)
        await asyncio.to_thread(wait_for, partial(_is_idle, service), "the notifier to rest")
        began = time.perf_counter()
        _order(service, dso)
        controls_s = await until_all_are_told(True, _TOPICS[:1]) - began
        both_s = await until_all_are_told(True, _TOPICS) - began
    await runner.cleanup()
    print(f"the aggregators have every device's controls after {controls_s:.1f} s (target: 30 s)")
    print(f"and every default too after {both_s:.1f} s")


def _is_idle(service: Service) -> bool:
    with service.database.reading() as session:
        unseen = session.scalar(select(exists().where(CsipSubscription.edition.is_(None))))
        leased = session.scalar(select(exists().where(CsipSubscription.due_at.is_(None))))
        return not (unseen or leased or clients_due(session, service.clock()))


async def _listen(server: web.Server, host: str, certificate: Certificate) -> web.ServerRunner:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate.pem, certificate.key)
    runner = web.ServerRunner(server)
    await runner.setup()
    address, port = host.split(":")
    await web.TCPSite(runner, address, int(port), ssl_context=context, backlog=1024).start()
    return runner


def _subscribe(service: Service, dso: Caller, host: str) -> int:
    """Returns for how many devices."""
    for name in _AGGREGATORS:
        dso.post("/v1/keys", {"role": "aggregator", "aggregator": name, "lfdi": name})
        dso.patch(f"/v1/csip/clients/{name}", {"notification_hosts": [host]})
    with service.database.writing() as session:
        rows = [
            {
                "client_lfdi": aggregator,
                "device_lfdi": lfdi,
                "topic": topic,
                "subscribed_resource": f"/csip/edev/{lfdi}/{topic}",
                "notification_uri": f"https://{host}/{lfdi}/{topic}",
                "level": "+S1",
                "list_limit": 255,
                "feeder_id": feeder_id,
            }
            for aggregator, lfdi, feeder_id in session.execute(
                select(Customer.aggregator, Customer.lfdi, Customer.feeder_id)
            )
            for topic in _TOPICS
        ]
        session.execute(insert(CsipSubscription), rows)
    execute(service.database, "ANALYZE")
    return len(rows) // len(_TOPICS)


if __name__ == "__main__":
    main(sys.argv[1:] or ["polls", "notifications"])
