"""The studies' only contact with the design's inner steps and the AC search."""

import time
from dataclasses import dataclass

from solver_core.allocation.answer import Allocation
from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.envelopes.sets import Sets
from solver_core.formats.case import Case
from solver_core.formats.result import Status
from solver_core.limits.operating_point import OperatingPoint
from solver_core.limits.constraints import Constraints
from solver_core.network.model import Network
from solver_core.network.ports import PortModel
from solver_core.security.probes import Probes, aim, climb, visit
from solver_core.security.settle import WarmStart
from solver_core.security.sweep import sweep

__all__ = ["Design", "Probes", "aim", "climb", "design", "sweep", "visit"]


@dataclass(frozen=True)
class Design:
    """The sets that `leeway design` would publish, and what they were made from."""

    interval: OperatingPoint
    rows: Constraints
    allocation: Allocation
    sets: Sets
    stressed: bool  # the fixed load alone, with its forecast error, breaks a limit
    design_s: float  # without factorising the network, which a study does once

    @property
    def status(self) -> Status:
        if not self.interval.policy.ac_secure:
            return "linear"
        return "stressed" if self.stressed else "secure"


def design(network: Network, model: PortModel, case: Case) -> Design:
    """With no head start, so that neither the answer nor the time depends on the design before."""
    started_s = time.perf_counter()
    customers, warm_start = arrange_customers(network, case), WarmStart(Allocator("structured"))
    whole = design_island(model, customers, case, warm_start)
    done, design_s = whole.draft, time.perf_counter() - started_s
    stressed = whole.stress is not None
    return Design(whole.interval, done.rows, done.allocation, done.sets, stressed, design_s)
