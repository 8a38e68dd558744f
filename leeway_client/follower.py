"""The rule that a device follows: the final envelope of the moment, or else its fallback."""

from dataclasses import dataclass
from datetime import datetime

from leeway_client.client import Client
from leeway_client.records import Envelope


@dataclass(frozen=True, kw_only=True)
class Limits:
    """On flexible power, at zero reactive power. `envelope` is None in a fallback."""

    export_kw: float
    import_kw: float
    envelope: Envelope | None

    def clamp(self, p_kw: float) -> float:
        """The nearest flexible injection that is allowed."""
        return max(-self.import_kw, min(p_kw, self.export_kw)) + 0.0


class Follower:
    """Keeps what it was last told, so `limits` needs no connection.

    Until it has been told anything, its fallback is 0 kW each way at the meter.
    """

    def __init__(self, client: Client, customer: str) -> None:
        self._client, self._customer = client, customer
        self._schedule: list[Envelope] = []

    def poll(self, now: datetime) -> None:
        """Reads the present interval and the next. If it raises, what is known still holds."""
        present = self._client.envelope(self._customer, at=now)
        # If the present design has been withdrawn, what is known of the next may have been too.
        later = [each for each in self._schedule if each.start >= present.end and present.run_id]
        self._schedule = [present, *later]
        self._schedule = [present, self._client.envelope(self._customer, at=present.end)]

    def limits(self, now: datetime, load_kw: float) -> Limits:
        """`load_kw` is the fixed load at present, which a fallback lets the device offset."""
        begun = [each for each in self._schedule if each.start <= now]
        if not begun:
            return Limits(export_kw=max(0.0, load_kw), import_kw=max(0.0, -load_kw), envelope=None)
        last = begun[-1]
        # One that was read before its gate may have been replaced since, however late it is now.
        if now < last.end and not last.provisional and last.run_id is not None:
            return Limits(export_kw=last.export_kw, import_kw=last.import_kw, envelope=last)
        return _fallback(last, load_kw)


def _fallback(last: Envelope, load_kw: float) -> Limits:
    """Its limits are at the meter, and never force a device to act."""
    return Limits(
        export_kw=_capped(last.fallback_export_kw + load_kw, last.generation_kw),
        import_kw=_capped(last.fallback_import_kw - load_kw, last.consumption_kw),
        envelope=None,
    )


def _capped(power_kw: float, cap_kw: float | None) -> float:
    return max(0.0, power_kw if cap_kw is None else min(power_kw, cap_kw))
