"""Judging an earlier result's sets again, island by island, for a case that may have changed."""

from collections.abc import Callable, Sequence

from solver_core.customers import arrange_customers
from solver_core.envelopes.published import published_sets
from solver_core.envelopes.sets import Sets
from solver_core.errors import DesignError
from solver_core.formats.case import Case
from solver_core.formats.result import Result, Verification
from solver_core.limits.operating_point import OperatingPoint
from solver_core.network.model import Network
from solver_core.network.ports import PortModel
from solver_core.proof.prove import prove_afresh
from solver_core.proof.stress import allowed_magnitudes

Judge = Callable[[OperatingPoint, Sets], Verification]


def verify_islands(
    network: Network, models: Sequence[PortModel], case: Case, result: Result, judge: Judge
) -> Verification:
    everyone, is_stressed = arrange_customers(network, case), False
    for model in models:
        try:
            point = OperatingPoint(model, everyone.part(model.positions), case)
            verdict = judge(point, published_sets(point.customers, result))
        except DesignError as error:
            return Verification(holds=False, reason=str(error))
        if not verdict.holds:
            return verdict
        is_stressed |= verdict.status == "stressed"
    return holding(is_stressed)


def by_proof(point: OperatingPoint, sets: Sets) -> Verification:
    allowed = allowed_magnitudes(point)
    proof = prove_afresh(point, sets, allowed)
    if not (proof.holds or (sets.are_idle and proof.is_closed)):
        return Verification(holds=False, reason=proof.failure(point, allowed))
    return holding(allowed.stress is not None or not proof.holds)


def holding(is_stressed: bool) -> Verification:
    return Verification(holds=True, status="stressed" if is_stressed else "secure")
