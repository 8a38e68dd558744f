"""What each customer is owed before the objective has its say: firm amounts and fair weights."""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.use import ExpectedUse, expected_use
from solver_core.arrays import Reals
from solver_core.customers import Customers
from solver_core.formats.case import Policy
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use, fit_boxes
from solver_core.rounding import floor_to_watts

# Range. A constraint is *blocked* when it has less than this many times the minimum headroom, which
# comes to 0.002 pu or 2 % of a rating. More cuts the weights of more customers.
BLOCKED_MIN_HEADROOMS = 100
# Range. Firm amounts that can't all be met leave this share of a constraint's headroom unused, so
# that customers who barely load it still get some range.
KEPT_FROM_FIRM = 0.01


@dataclass(frozen=True)
class Rights:
    """The arrays in kW are (2, customers): export, then import."""

    firm_kw: Reals  # as much of the firm amounts as fits
    above_firm_kw: Reals  # the rest of the capability
    weight_kw: Reals  # the paper's omega, for sharing what the firm amounts leave
    typical_kw: Reals  # an estimate of what each gets above its firm amount, for scaling
    usable_headroom: Reals  # (constraints,) what is left by the firm amounts
    use: ExpectedUse
    equal_kw: Reals  # the most that all can have at once above their firm amounts, by weight


def grant_rights(customers: Customers, policy: Policy, constraints: Constraints) -> Rights:
    """Grant the firm amounts, then cap the weights so that nobody blocked holds others down.

    A weight is at most what its customer could get alone, or is expected to want. On a blocked
    constraint the weights must also fit together. Otherwise the customers behind it, who can have
    next to nothing, would hold everybody to next to nothing through the fairness rule.
    """
    firm_kw, headroom = customers.firm_kw, constraints.usable_headroom
    per_limit_kw = constraints.per_limit_kw
    if firm_kw.any():
        kept = constraints.min_headroom / 2
        overfilled = box_use(per_limit_kw, firm_kw) > headroom - kept
        kept = np.maximum(kept, overfilled * KEPT_FROM_FIRM * headroom)
        firm_kw = floor_to_watts(fit_boxes(per_limit_kw, headroom - kept, firm_kw))
        headroom = headroom - box_use(per_limit_kw, firm_kw)
    above_firm_kw = floor_to_watts(customers.max_kw - firm_kw)

    most_share_per_kw = (per_limit_kw / headroom[:, None, None]).max(axis=0, initial=1e-300)
    alone_kw = np.minimum(above_firm_kw, 1 / most_share_per_kw)
    use = expected_use(customers, policy, firm_kw)
    weight_kw = np.minimum(np.minimum(customers.weight_kw, alone_kw), use.most_kw)
    blocked = headroom < BLOCKED_MIN_HEADROOMS * constraints.min_headroom
    weight_kw = fit_boxes(per_limit_kw[blocked], headroom[blocked], weight_kw)
    typical_kw = fit_boxes(per_limit_kw, headroom, alone_kw)
    filled = (box_use(per_limit_kw, weight_kw) / headroom).max(initial=1e-300)
    equal_kw = np.minimum(weight_kw / filled, np.minimum(above_firm_kw, use.most_kw))
    return Rights(firm_kw, above_firm_kw, weight_kw, typical_kw, headroom, use, equal_kw)
