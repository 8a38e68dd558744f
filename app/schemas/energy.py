"""The energy that was offered and used at the meter."""

from datetime import datetime

from app.schemas.common import Answer


class EnergyUse(Answer):
    """One direction. It counts only while a customer had declared a device that can go that way."""

    offered_kwh: float
    """What the limits at the meter allowed."""
    used_kwh: float
    """What the readings show, netted within each interval."""
    metered_h: float
    """The time that has readings, summed over customers."""
    at_limit_h: float
    """The part of that spent within 5 % or 0.05 kW of the limit, or beyond it."""


class _BothWays(Answer):
    exports: EnergyUse
    """The energy out of the premises."""
    imports: EnergyUse
    """The energy into the premises, with the fixed load."""


class CustomerEnergy(_BothWays):
    id: str
    """The customer's id, which is its load's name in the network."""


class Energy(_BothWays):
    """The totals are of the customers listed."""

    start: datetime
    """The start of the first interval that is counted."""
    end: datetime
    """The end of the last."""
    customers: list[CustomerEnergy]
    """Each customer's own figures, in the network's order."""
