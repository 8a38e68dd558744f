"""An inverter that polls Leeway, acts only on final envelopes, and falls back without one.

    KEY=... python examples/inverter.py http://127.0.0.1:8000 wattle-street house29 --want-kw 8

It prints what a real one would set, and reports what its meter would then read.
"""

import argparse
import os
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from leeway_client import Client, Follower, LeewayError, Reading

CONTROL_STEP_S = 0.2
MOST_UNSENT = 10_000


def keep_in_touch(client: Client, follower: Follower, unsent: deque[Reading]) -> None:
    try:
        follower.poll(datetime.now(UTC))
        if readings := unsent.copy():
            client.report(readings)
            while unsent and unsent[0].end <= readings[-1].end:
                unsent.popleft()
    except LeewayError as error:
        print(f"Out of touch: {error}", file=sys.stderr)


def control(follower: Follower, unsent: deque[Reading], options: argparse.Namespace) -> None:
    """It never waits for the network, so no setpoint outlasts its envelope."""
    started = since = datetime.now(UTC)
    setting: tuple[str, float] | None = None
    while True:
        now = datetime.now(UTC)
        limits = follower.limits(now, options.load_kw)
        source = limits.envelope.source if limits.envelope else "fallback"
        wanted = source, limits.clamp(options.want_kw)
        is_over = (now - started).total_seconds() >= options.for_s
        is_due = now >= since + timedelta(seconds=options.poll_s)
        if setting and now > since and (wanted != setting or is_due or is_over):
            unsent.append(Reading(options.customer, since, now, setting[1] - options.load_kw))
            since = now
        if is_over:
            return
        if wanted != setting:
            setting = wanted
            print(f"{now:%H:%M:%S} UTC {source}: {setting[1]:+.3f} kW", flush=True)
        time.sleep(CONTROL_STEP_S)


def run(client: Client, options: argparse.Namespace) -> None:
    follower = Follower(client, options.customer)
    unsent, stopping = deque[Reading](maxlen=MOST_UNSENT), threading.Event()

    def poll_until_stopped() -> None:
        while not stopping.wait(options.poll_s):
            keep_in_touch(client, follower, unsent)
        keep_in_touch(client, follower, unsent)

    keep_in_touch(client, follower, unsent)
    poller = threading.Thread(target=poll_until_stopped)
    poller.start()
    try:
        control(follower, unsent, options)
    finally:
        stopping.set()
        poller.join()


def main() -> None:
    parser = argparse.ArgumentParser(description="Follow an envelope. The key is read from KEY.")
    parser.add_argument("url")
    parser.add_argument("feeder")
    parser.add_argument("customer")
    parser.add_argument("--want-kw", type=float, required=True, help="export is positive")
    parser.add_argument("--load-kw", type=float, default=0.5, help="the home's own consumption")
    parser.add_argument("--poll-s", type=float, default=60, help="the pause between polls")
    parser.add_argument("--for-s", type=float, default=float("inf"), help="stop after so long")
    options = parser.parse_args()
    try:
        client = Client(options.url, os.environ.get("KEY", ""), options.feeder, timeout_s=10)
    except ValueError as error:
        parser.error(str(error))
    with suppress(KeyboardInterrupt):
        run(client, options)


if __name__ == "__main__":
    main()
