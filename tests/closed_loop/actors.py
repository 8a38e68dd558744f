"""Devices and aggregators that know only what the public interfaces tell them.

Each is handed a direction for every house, and goes as far along it as it is allowed to.
"""

import math

import numpy as np

from examples.aggregator import fit_boxes
from leeway_client import Box, Follower, RefusedError, Setpoint
from tests.csip.driver import number, watts

FAR_KW = 1000
LATE_S = 5  # the most by which the promise lets a device's ramp start late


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
    """It holds the power at its meter to the newest running control, or else to the default.

    It ramps in the worst way: up at once, and down as late and as slowly as it may.
    """

    def __init__(self, holder, capability):
        self._holder, self.capability = holder, capability

    def poll(self, _now):
        self._controls, self._default = self._holder.standing(), self._holder.default()

    def furthest(self, now, load_kw, way):
        """Once any ramp is over."""
        control = self._control_at(now.timestamp())
        return self._best_within(_limits_kw(control), load_kw, way), control is self._default

    def ramping(self, now, load_kw, way, *, heeds_steps=True):
        """Without `heeds_steps`, it keeps to each interval's first control until its very end."""
        now_s, limits_kw = now.timestamp(), None
        starts_s = [number(each, "interval/start") for each in self._controls]
        ends_s = [_end_s(each) for each in self._controls]
        for change_s in sorted(s for s in {*starts_s, *ends_s} if s <= now_s):
            if not heeds_steps and change_s % 60:
                continue
            control = self._control_at(change_s)
            new_kw, ramp_s = _limits_kw(control), number(control, "DERControlBase/rampTms") / 100
            done = min(max((now_s - change_s - LATE_S) / ramp_s, 0), 1)
            ramped_kw = new_kw if limits_kw is None else limits_kw + done * (new_kw - limits_kw)
            limits_kw = np.maximum(new_kw, ramped_kw)
        if limits_kw is None:
            limits_kw = _limits_kw(self._default)
        return self._best_within(limits_kw, load_kw, way)

    def _control_at(self, time_s):
        running = [c for c in self._controls if number(c, "interval/start") <= time_s < _end_s(c)]
        return max(running, key=lambda each: number(each, "creationTime"), default=self._default)

    def _best_within(self, limits_kw, load_kw, way):
        site_export_kw, site_import_kw, generation_kw, consumption_kw = limits_kw
        export_kw = min(site_export_kw + load_kw, generation_kw)
        import_kw = min(site_import_kw - load_kw, consumption_kw)
        return _best(self.capability, [max(export_kw, 0), -max(import_kw, 0)], way)


def _end_s(control):
    return number(control, "interval/start") + number(control, "interval/duration")


def _limits_kw(control):
    names, limits_w = ("Exp", "Imp", "Gen", "Load"), watts(control)
    return np.array([limits_w.get(f"opMod{name}LimW", 1000 * FAR_KW) / 1000 for name in names])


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
