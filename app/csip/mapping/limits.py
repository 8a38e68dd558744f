"""Envelopes as limits in watts. Every rounding is towards zero.

There is no way to send a polygon. None is needed: only designs with reactive setpoints of zero are
published, so a customer's kW limits and a member's box hold at unity power factor.
"""

import math
from typing import NamedTuple, Self, TypeVar

from app.schemas.envelopes import ServedEnvelope
from solver_core.rounding import floor_to_watts

Number = TypeVar("Number", int, float)

_LARGEST_INT16 = 32_767


class Limits(NamedTuple):
    """Two at the meter, and those on the device itself that are needed beside them."""

    site_export_w: int  # opModExpLimW
    site_import_w: int  # opModImpLimW
    export_w: int | None = None  # opModGenLimW
    import_w: int | None = None  # opModLoadLimW
    disconnect: bool = False  # opModConnect and opModEnergize

    def within(self, other: Self) -> Self:
        """With each limit lowered to the other's."""
        return self._replace(
            site_export_w=min(self.site_export_w, other.site_export_w),
            site_import_w=min(self.site_import_w, other.site_import_w),
            export_w=_least(self.export_w, other.export_w),
            import_w=_least(self.import_w, other.import_w),
        )


def limits_of(envelope: ServedEnvelope, *, never_exports: bool) -> Limits:
    """A negative limit at the meter is sent as 0, with the flexible limit that it stands for.

    No export is reserved for a device that was taken never to export, so it is told not to.
    """
    export_kw = envelope.export_kw if envelope.site_export_kw < 0 else None
    import_kw = envelope.import_kw if envelope.site_import_kw < 0 else None
    export_kw = 0.0 if never_exports else _least(export_kw, envelope.generation_kw)
    import_kw = _least(import_kw, envelope.consumption_kw)
    return Limits(
        sendable_watts(envelope.site_export_kw),
        sendable_watts(envelope.site_import_kw),
        None if export_kw is None else sendable_watts(export_kw),
        None if import_kw is None else sendable_watts(import_kw),
        envelope.disconnect,
    )


def sendable_watts(limit_kw: float) -> int:
    """The limit, cut to what an int16 and a power of ten can say, and 0 at least."""
    value, multiplier = value_and_multiplier(max(round(floor_to_watts(limit_kw) * 1000), 0))
    return int(value * 10**multiplier)


def value_and_multiplier(watts: int) -> tuple[int, int]:
    value, multiplier = watts, 0
    while value > _LARGEST_INT16:
        value, multiplier = value // 10, multiplier + 1
    return value, multiplier


def gradient_of(ramp_s: int) -> int:
    """setGradW, in hundredths of a percent of the rating each second: all of it within the time."""
    return math.ceil(10_000 / ramp_s)


def poll_rate_s(gate_closure_minutes: int) -> int:
    """Three polls between a gate and its interval, so that two may fail and leave no gap."""
    return max(gate_closure_minutes * 60 // 3, 10)


def _least(first: Number | None, second: Number | None) -> Number | None:
    """None is no limit."""
    if first is None or second is None:
        return second if first is None else first
    return min(first, second)
