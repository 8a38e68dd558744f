"""Envelopes as limits in watts. Every rounding is towards zero.

There is no way to send a polygon. None is needed: only designs with reactive setpoints of zero are
published, so a customer's kW limits and a member's box hold at unity power factor.
"""

from typing import NamedTuple

from app.schemas.envelopes import ServedEnvelope
from solver_core.rounding import floor_to_watts

_LARGEST_INT16 = 32_767


class Limits(NamedTuple):
    """Two at the meter, and those on the device itself that are needed beside them."""

    site_export_w: int  # opModExpLimW
    site_import_w: int  # opModImpLimW
    export_w: int | None = None  # opModGenLimW
    import_w: int | None = None  # opModLoadLimW


def limits_of(envelope: ServedEnvelope) -> Limits:
    """A negative limit at the meter is sent as 0, with the flexible limit that it stands for."""
    return Limits(
        site_export_w=sendable_watts(envelope.site_export_kw),
        site_import_w=sendable_watts(envelope.site_import_kw),
        export_w=sendable_watts(envelope.export_kw) if envelope.site_export_kw < 0 else None,
        import_w=sendable_watts(envelope.import_kw) if envelope.site_import_kw < 0 else None,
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


def poll_rate_s(gate_closure_minutes: int) -> int:
    """Three polls between a gate and its interval, so that two may fail and leave no gap."""
    return min(max(gate_closure_minutes * 60 // 3, 10), 60)
