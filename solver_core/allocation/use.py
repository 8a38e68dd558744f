"""Sharing by use: what a limit is expected to let through, and how much each kWh of it counts."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.customers import EXPORT, Customers
from solver_core.formats.case import Policy

# Range. A home has the policy's whole catch-up once its share of surplus exported is this far below
# the mean. Before that it goes by this power, as lifting all who lag a little costs much energy.
FULL_LAG, CATCH_UP_POWER = 0.5, 6


@dataclass(frozen=True)
class ExpectedUse:
    """Arrays start with (2, customers): export, then import. Amounts count from the firm ones."""

    is_known: Flags  # false for those who share by rights
    amounts_kw: Reals  # (2, customers, amounts) equally likely and rising, then NaN
    priority: Reals

    @property
    def mean_kw(self) -> Reals:
        count = np.isfinite(self.amounts_kw).sum(axis=2)
        mean_kw: Reals = np.nansum(self.amounts_kw, axis=2) / np.maximum(count, 1)
        return mean_kw

    @property
    def most_kw(self) -> Reals:
        """Infinite where it isn't known."""
        return np.where(self.is_known, np.fmax.reduce(self.amounts_kw, axis=2, initial=0), np.inf)

    def pieces(self, side: int, who: Indices) -> tuple[Flags, Reals, Reals]:
        """(who, amounts + 1) the lines whose least is the mean of `min(limit, amount)`.

        Returns which of them are needed, their gradients, and their values at a limit of zero.
        """
        amounts_kw = self.amounts_kw[side, who]
        count = np.isfinite(amounts_kw).sum(axis=1, keepdims=True)
        starts_kw = np.c_[np.zeros(len(count)), amounts_kw]
        filled = np.arange(starts_kw.shape[1])
        is_needed = (filled == count) | (np.diff(starts_kw, append=np.nan) > 0)
        count = np.maximum(count, 1)
        return is_needed, 1 - filled / count, starts_kw.cumsum(axis=1) / count


def expected_use(customers: Customers, policy: Policy, firm_kw: Reals) -> ExpectedUse:
    """A cohort's members have none: their aggregator moves their share to where it is wanted."""
    applies = (customers.cohort_number < 0) & (policy.sharing == "by_use")
    wanted_kw = np.where(applies[:, None], customers.expected_kw, np.nan)
    amounts_kw = np.maximum(
        np.minimum(wanted_kw, customers.max_kw[:, :, None]) - firm_kw[:, :, None], 0
    )
    priority = np.ones(firm_kw.shape)
    priority[EXPORT] = _catch_up(customers.curtailed_share, policy.max_catch_up)
    is_known = np.isfinite(amounts_kw).sum(axis=2) > 0
    return ExpectedUse(is_known, amounts_kw.round(3), priority)


def _catch_up(curtailed_share: Reals, most: float) -> Reals:
    """(customers,) one for a home that has done as well as the mean, or has no record."""
    exported = 1 - curtailed_share
    if not (exported > 0).any():
        return np.ones(len(exported))
    lag = np.nan_to_num(1 - exported / np.nanmean(exported))
    priority: Reals = 1 + (most - 1) * np.clip(lag / FULL_LAG, 0, 1) ** CATCH_UP_POWER
    return priority
