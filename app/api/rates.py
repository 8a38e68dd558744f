"""Limits on each key's rate of requests. They are kept by each process, so they need no Redis."""

import math
import time
from collections.abc import Callable

from fastapi import HTTPException

from app.operations.access import Principal
from app.schemas.keys import Role
from app.settings import Settings

BURST_S = 20.0


class RateLimits:
    """A key may run `BURST_S` ahead of its steady rate. Used from the event loop only."""

    def __init__(self, settings: Settings, clock: Callable[[], float] = time.monotonic) -> None:
        self._settings, self._clock = settings, clock
        self._paid_until: dict[str, float] = {}
        self._next_sweep = 0.0

    def charge(self, principal: Principal) -> None:
        now, settings = self._clock(), self._settings
        is_device = principal.role is Role.DEVICE
        rate = settings.device_requests_per_s if is_device else settings.requests_per_s
        ahead_s = max(self._paid_until.get(principal.key_id, now) - now, 0.0)
        if ahead_s >= BURST_S:
            retry = {"Retry-After": str(math.floor(ahead_s - BURST_S) + 1)}
            raise HTTPException(429, f"this key is over its {rate:g} requests a second", retry)
        self._paid_until[principal.key_id] = now + ahead_s + 1 / rate
        if now >= self._next_sweep:
            self._paid_until = {k: until for k, until in self._paid_until.items() if until > now}
            self._next_sweep = now + BURST_S
