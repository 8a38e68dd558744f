"""The residual polytope, against the paper's formula solved by scipy."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from solver_core.envelopes.support import support_points
from solver_core.studies.fairness import envelope_size_kw
from solver_core.studies.residual import residual_sets

MEMBERS, OTHERS = [0, 3, 4], [1, 2, 5]
IN_COHORT = {i + 1: {"cohort": "a"} for i in MEMBERS}


def by_the_paper(design):
    """`A_M` and `b_res`, from every constraint."""
    constraints, (export_kw, import_kw) = (
        design.candidate.constraints,
        design.candidate.allocation.box_kw[:, OTHERS],
    )
    outside = constraints.per_kw[:, OTHERS]
    worst = np.maximum(outside, 0) @ export_kw - np.minimum(outside, 0) @ import_kw
    bounds = (
        constraints.usable_headroom
        - constraints.sensitivities.imag @ design.candidate.allocation.setpoint_kvar
        - worst
    )
    return constraints.per_kw[:, MEMBERS], bounds


@pytest.mark.parametrize("mode", ["paper", "default"])
def test_totals_and_size_follow_the_formula(lane, mode):
    case = lane.case(each=IN_COHORT)
    design = lane.bench(case).design(case, mode)
    residual, (normals, bounds) = residual_sets(design), by_the_paper(design)
    totals = [-linprog(-s * np.ones(3), normals, bounds, bounds=(-8, 8)).fun for s in (1, -1)]
    assert residual.support_kw[:, -1] == pytest.approx(totals, abs=1e-3)
    assert (residual.certified_kw <= residual.support_kw + 1e-4).all()

    faces = np.c_[np.vstack([normals, np.eye(3), -np.eye(3)]), -np.r_[bounds, np.full(6, 8)]]
    corners = HalfspaceIntersection(
        faces, design.candidate.allocation.cohorts["a"].centre_kw
    ).intersections
    volume = (
        ConvexHull(corners).volume
        * design.candidate.allocation.box_kw[:, OTHERS].sum(axis=0).prod()
    )
    size_kw = envelope_size_kw(design, residual, np.random.default_rng(0))
    assert size_kw == pytest.approx(volume ** (1 / 6), rel=0.02)


def test_several_cohorts_fit_the_constraints_together(lane):
    case = lane.case(
        each={k: {"cohort": name} for k, name in {1: "a", 4: "a", 5: "b", 6: "b"}.items()}
    )
    design = lane.bench(case).design(case, "paper")
    constraints, allocation = design.candidate.constraints, design.candidate.allocation
    used = constraints.sensitivities.imag @ allocation.setpoint_kvar
    corners = product(*([allocation.box_kw[0, i], -allocation.box_kw[1, i]] for i in (1, 2)))
    used += (constraints.per_kw[:, [1, 2]] @ np.array(list(corners)).T).max(axis=1)
    for polytope in residual_sets(design).polytopes.values():
        sensitivities = constraints.per_kw[:, polytope.members]
        used += (sensitivities * support_points(polytope, sensitivities.astype(complex)).real).sum(
            axis=1
        )
    assert (used / constraints.usable_headroom).max() == pytest.approx(1, abs=1e-4)


def test_an_inverters_circle_limits_power_at_its_setpoint(lane):
    case = lane.case(rating_kva=3, max_inject_kvar=2, max_absorb_kvar=2, each=IN_COHORT)
    design = lane.bench(case).design(case, "paper")
    setpoint_kvar = design.candidate.allocation.setpoint_kvar[MEMBERS]
    assert np.abs(setpoint_kvar).max() > 0.1
    polytope = residual_sets(design).polytopes["a"]
    corners_kw = support_points(polytope, np.eye(3, dtype=complex)).real
    assert np.hypot(corners_kw, setpoint_kvar).max() <= 3 + 1e-9
