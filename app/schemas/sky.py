"""One sky, as it is stored: what a design takes for granted, and what is known against that."""

from datetime import datetime
from typing import Any, NamedTuple, Self

from pydantic import BaseModel

from app.intervals import LATEST, Span
from solver_core.formats.case import Policy


class Roof(NamedTuple):
    solar_kwp: float
    max_export_kw: float


class Sky(BaseModel, frozen=True):
    """What a design takes for granted."""

    solar_spread: float
    solar_dropouts: int
    roofs: dict[str, Roof]

    @classmethod
    def of(cls, policy: Policy, roofs: dict[str, Roof]) -> Self | None:
        if policy.solar_spread == 1 or not roofs:
            return None
        return cls(
            solar_spread=policy.solar_spread, solar_dropouts=policy.solar_dropouts, roofs=roofs
        )

    def covers(self, present: Self | None) -> bool:
        """A further roof is no matter, as the design let it do anything inside its limits."""
        return (
            present is not None
            and present.solar_spread <= self.solar_spread
            and present.solar_dropouts <= self.solar_dropouts
            and all(
                (now := present.roofs.get(name))
                and now.solar_kwp == then.solar_kwp
                and now.max_export_kw >= then.max_export_kw
                for name, then in self.roofs.items()
            )
        )


class SkyReview(BaseModel, frozen=True):
    """What the meters' history shows."""

    not_solar_only: list[str] = []
    spread_needed: float | None = None  # only where the stated one is contradicted


class Doubts(BaseModel, frozen=True):
    """What is known against a feeder's sky."""

    review: SkyReview = SkyReview()
    out_of_touch: list[str] = []  # only while they are more than the dropouts
    on_fallbacks_from: datetime | None = None  # when too many of those have no limits left

    @classmethod
    def of(cls, stored: dict[str, Any] | None) -> Self:
        return cls.model_validate(stored or {})

    @property
    def effect(self) -> object:
        """Doubts for which this is equal lead to the same designs."""
        review = self.review
        return review.not_solar_only, review.spread_needed is None, self.on_fallbacks_from

    def rule_out(self, interval: Span) -> bool:
        is_unattended = interval.end > (self.on_fallbacks_from or LATEST)
        return is_unattended or self.review.spread_needed is not None
