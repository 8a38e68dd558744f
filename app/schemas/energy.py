"""The energy that was offered and used at the meter."""

from datetime import datetime

from pydantic import Field

from app.schemas.common import Answer


class EnergyUse(Answer):
    """One direction. It counts only while a customer had declared a device that can go that way."""

    offered_kwh: float = Field(description="What the limits at the meter allowed")
    used_kwh: float = Field(description="What the readings show, netted within each interval")
    metered_h: float = Field(description="The time that has readings, summed over customers")
    at_limit_h: float = Field(
        description="The part of that spent within 5 % or 0.05 kW of the limit, or beyond it"
    )


class _BothWays(Answer):
    exports: EnergyUse = Field(description="Out of the premises")
    imports: EnergyUse = Field(description="Into them, with the fixed load")


class CustomerEnergy(_BothWays):
    id: str = Field(description="The customer's")


class Energy(_BothWays):
    """The totals are of the customers listed."""

    start: datetime = Field(description="Of the first interval")
    end: datetime = Field(description="Of the last")
    customers: list[CustomerEnergy] = Field(description="In the network's order")
