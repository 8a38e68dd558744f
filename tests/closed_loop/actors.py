"""Devices and aggregators that know only what the public interfaces tell them.

Each is handed a direction for every house, and goes as far along it as it is allowed to.
"""

import math

from examples.aggregator import fit_boxes
from leeway_client import Box, Follower, RefusedError, Setpoint
from tests.csip.driver import number, watts

FAR_KW = 1000


class JsonDevice:
    def __init__(self, client, capability):
        self.client, self.capability = client, capability
        self._follower = Follower(client, capability.id)

    def poll(self, now):
        self._follower.poll(now)

    def furthest(self, now, load_kw, way):
        """Its flexible `p + 1j * q`, and whether that is by its fallback."""
        limits = self._follower.limits(now, load_kw)
        points = [limits.export_kw, -limits.import_kw]
        if limits.envelope and limits.envelope.polygon:
            points = [complex(*corner) for corner in limits.envelope.polygon]
        return _best(self.capability, points, way), limits.envelope is None


class CsipDevice:
    """It holds the power at its meter to the newest running control, or else to the default."""

    def __init__(self, holder, capability):
        self._holder, self.capability = holder, capability

    def poll(self, _now):
        self._controls, self._default = self._holder.standing(), self._holder.default()

    def furthest(self, now, load_kw, way):
        running = [
            each
            for each in self._controls
            if 0
            <= now.timestamp() - number(each, "interval/start")
            < number(each, "interval/duration")
        ]
        control = max(running, key=lambda each: number(each, "creationTime"), default=self._default)
        kw = {name: limit_w / 1000 for name, limit_w in watts(control).items()}
        export_kw = min(kw["opModExpLimW"] + load_kw, kw.get("opModGenLimW", math.inf))
        import_kw = min(kw["opModImpLimW"] - load_kw, kw.get("opModLoadLimW", math.inf))
        return _best(self.capability, [max(export_kw, 0), -max(import_kw, 0)], way), not running


class Aggregator:
    def __init__(self, client, name, members):
        self.client, self.name, self.members = client, name, members

    def dispatch(self, ways, lost, by_total):
        """The answer, or None if there is no final design to dispatch in."""
        held = [member for member in self.members if member not in lost]
        if by_total:
            wish = {"total_kw": math.copysign(FAR_KW, sum(ways[each].real for each in held))}
        else:
            scale = FAR_KW / max(abs(ways[each]) for each in held)
            wish = {
                "setpoints": [
                    Setpoint(each, scale * ways[each].real, scale * ways[each].imag)
                    for each in held
                ]
            }
        answer = self.client.dispatch(self.name, lost=lost, **wish)
        return None if answer.provisional or answer.run_id is None else answer

    def reshape(self, at, ways):
        """All the room goes to the members that move the voltage most. False if it can't."""
        try:
            present = self.client.allocation(self.name, at=at)
        except RefusedError as refusal:
            if "has no design" in refusal.detail:
                return False
            raise
        wishes = [
            Box(each, math.inf, 0) if ways[each].real > 0 else Box(each, 0, math.inf)
            for each in sorted(self.members, key=lambda member: -abs(ways[member].real))
        ]
        cohort = self.client.cohort(self.name, at=at)
        self.client.allocate(self.name, fit_boxes(cohort, present, wishes), at=at)
        return True


def _best(capability, points, way):
    """A fallback may allow more than the device can do."""
    within = [
        complex(min(max(each.real, -capability.max_import_kw), capability.max_export_kw), each.imag)
        for each in map(complex, points)
    ]
    return max(within, key=lambda each: (each * way.conjugate()).real)
