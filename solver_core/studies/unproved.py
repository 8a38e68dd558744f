"""Judging a result that was published with no proof, as those of release 0.1 were.

Its sets run right up to the limits, so the bound's own slack is enough to fail them.
"""

import numpy as np

from solver_core.customers import arrange_customers
from solver_core.envelopes.published import published_sets
from solver_core.errors import DesignError
from solver_core.formats.case import Case
from solver_core.formats.result import Result, Verification
from solver_core.kernels import one_blas_thread
from solver_core.limits.operating_point import OperatingPoint
from solver_core.network.model import Network
from solver_core.network.ports import factorise_islands
from solver_core.studies.ascent import audit


def verify_by_audit(network: Network, case: Case, result: Result) -> Verification:
    """As `Designer.verify`, but `holds` means only that power flow found no violation."""
    everyone, is_stressed = arrange_customers(network, case), False
    with one_blas_thread():
        for model in factorise_islands(network, case.network):
            try:
                point = OperatingPoint(model, everyone.part(model.positions), case)
                sets = published_sets(point.customers, result)
                found = audit(point, sets, np.random.default_rng(0))
            except DesignError as error:
                return Verification(holds=False, reason=str(error))
            if found.unsolved_points:
                return Verification(holds=False, reason="the network can't carry these sets")
            if not found.secure:
                worst = int((found.excess / point.min_headroom).argmax())
                is_low = found.low[worst] < found.allowed.low[worst]
                size = float((found.low if is_low else found.high)[worst])
                reason = point.monitored.describe(worst, size, "could reach")
                return Verification(holds=False, reason=reason)
            is_stressed |= found.allowed.stress is not None
    return Verification(holds=True, status="stressed" if is_stressed else "secure")
