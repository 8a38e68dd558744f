"""One design of a study, with the inner parts that a result leaves out."""

import time
from dataclasses import dataclass

from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.formats.case import Case
from solver_core.formats.result import Status
from solver_core.limits.operating_point import OperatingPoint
from solver_core.network.model import Network
from solver_core.network.ports import PortModel
from solver_core.tightening.candidates import Candidate
from solver_core.write_up import status_of


@dataclass(frozen=True)
class Design:
    """The sets that `leeway design` would publish, and what they were made from."""

    point: OperatingPoint
    candidate: Candidate
    status: Status
    stressed: bool  # idle alone, with its disturbances, breaks a limit
    design_s: float  # without factorising the network, which a study does once


def design_afresh(network: Network, model: PortModel, case: Case) -> Design:
    """With no warm start, so that neither the answer nor the time depends on the design before."""
    started_s = time.perf_counter()
    customers, empty = arrange_customers(network, case), Allocator("structured")
    whole = design_island(model, customers, case, empty)
    design_s = time.perf_counter() - started_s
    return Design(
        whole.point, whole.candidate, status_of([whole]), whole.stress is not None, design_s
    )
