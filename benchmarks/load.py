"""A light HTTP client that keeps a server on loopback busy, and times each answer."""

import asyncio
import json
import re
import time
from collections.abc import Iterable, Iterator

import uvloop

CONNECTIONS = 64
_LENGTH = re.compile(rb"content-length: (\d+)")


def latencies_s(
    port: int, requests: Iterator[bytes], seconds: float, connections: int = CONNECTIONS
) -> list[float]:
    """Each connection sends its next request as soon as it has an answer, a 200 or a 201."""
    taken_s: list[float] = []

    async def poll(deadline: float) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while (sent := time.perf_counter()) < deadline:
            await _exchange(reader, writer, next(requests))
            taken_s.append(time.perf_counter() - sent)
        writer.close()

    async def poll_together() -> None:
        deadline = time.perf_counter() + seconds
        await asyncio.gather(*(poll(deadline) for _ in range(connections)))

    uvloop.run(poll_together())
    return taken_s


def answers_to(port: int, requests: Iterable[bytes]) -> list[bytes]:
    """Sends each once, as fast as it can. The bodies are in the order of their arrival."""
    bodies, unsent = list[bytes](), iter(requests)

    async def ask() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for request in unsent:
            bodies.append(await _exchange(reader, writer, request))
        writer.close()

    async def ask_together() -> None:
        await asyncio.gather(*(ask() for _ in range(CONNECTIONS)))

    uvloop.run(ask_together())
    return bodies


async def _exchange(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, request: bytes
) -> bytes:
    writer.write(request)
    head = await reader.readuntil(b"\r\n\r\n")
    if not head.startswith((b"HTTP/1.1 200", b"HTTP/1.1 201")) or not (
        length := _LENGTH.search(head)
    ):
        raise RuntimeError(head.decode())
    return await reader.readexactly(int(length[1]))


def get(path: str, key: str) -> bytes:
    return f"GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {key}\r\n\r\n".encode()


def post(path: str, key: str, document: object) -> bytes:
    body = json.dumps(document).encode()
    return (
        f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {key}\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    ).encode() + body
