"""Judging a result that was published with no proof, as those of release 0.1 were.

Its sets run right up to the limits, so the bound's own slack is enough to fail them.
"""

import numpy as np

from solver_core.envelopes.sets import Sets
from solver_core.formats.case import Case
from solver_core.formats.result import Result, Verification
from solver_core.kernels import one_blas_thread
from solver_core.limits.operating_point import OperatingPoint
from solver_core.network.model import Network
from solver_core.network.ports import factorise_islands
from solver_core.studies.ascent import audit
from solver_core.verification import holding, verify_islands


def verify_by_audit(network: Network, case: Case, result: Result) -> Verification:
    """As `Designer.verify`, but `holds` means only that power flow found no violation."""
    with one_blas_thread():
        models = factorise_islands(network, case.network)
        return verify_islands(network, models, case, result, _by_audit)


def _by_audit(point: OperatingPoint, sets: Sets) -> Verification:
    found = audit(point, sets, np.random.default_rng(0))
    if found.unsolved_points:
        return Verification(holds=False, reason="the network can't carry these sets")
    if not found.secure:
        worst = int((found.excess / point.min_headroom).argmax())
        reason = found.allowed.failure(point, worst, found.low, found.high)
        return Verification(holds=False, reason=reason)
    return holding(found.allowed.stress is not None)
