"""A result's envelopes read back as sets, for a case that may have changed since."""

import numpy as np

from solver_core.boxes import box_support
from solver_core.customers import SIGNS, Customers
from solver_core.envelopes.polygons import Polygons
from solver_core.envelopes.polytope import holding
from solver_core.envelopes.sets import Sets
from solver_core.formats.result import CohortEnvelope, Result
from solver_core.polytope import Polytope, side_by_side

WATT_KW = 1.001e-3  # site limits are rounded down to the watt


def published_sets(customers: Customers, result: Result) -> Sets:
    """A customer that the result lacks, or had without supply, may use its firm amounts.

    One that has no supply now is idle.
    """
    position = {name.lower(): i for i, name in enumerate(customers.ids) if customers.supplied[i]}
    limit_kw, setpoint_kvar = customers.firm_kw.copy(), np.zeros(len(customers.ids))
    outlines: list[list[complex]] = [[] for _ in customers.ids]
    for row in result.customers:
        had_supply = row.export_limited_by.kind != "no_supply"
        if had_supply and (i := position.get(row.id.lower())) is not None:
            limit_kw[:, i], setpoint_kvar[i] = (row.export_kw, row.import_kw), row.q_setpoint_kvar
            outlines[i] = [complex(p, q) for p, q in row.polygon or []]
    # Devices go by the kW limits, so those are covered whatever the polygons and polytopes say.
    for i, ends_kva in enumerate(limit_kw.T * SIGNS + 1j * setpoint_kvar[:, None]):
        outlines[i] += ends_kva.tolist()
    # A device that holds its meter keeps to the same site limits, whatever the forecast is now.
    for row in result.customers:
        if (i := position.get(row.id.lower())) is not None and customers.holds_site_limits[i]:
            site_kw = np.array([row.site_export_kw, row.site_import_kw])
            held_kw = np.maximum(site_kw - SIGNS * customers.fixed_kva[i].real, 0)
            held_kw = np.where(
                (site_kw < 0) | (customers.declared_kw[:, i] == 0), limit_kw[:, i], held_kw
            )
            reactive_kvar = {corner.imag for corner in outlines[i]}
            if np.abs(held_kw - limit_kw[:, i]).max() > WATT_KW:
                outlines[i] += [
                    complex(p, q)
                    for p in held_kw * SIGNS
                    for q in (min(reactive_kvar), max(reactive_kvar))
                ]
                limit_kw[:, i] = np.minimum(limit_kw[:, i], held_kw)
    polytopes = {}
    for cohort in result.cohorts:
        if any(member.lower() in position for member in cohort.members):
            polytope = _polytope(cohort, position)
            members = polytope.members
            boxes = side_by_side(limit_kw[:, members], np.outer(SIGNS, setpoint_kvar[members]))
            polytopes[cohort.id] = holding(polytope, boxes)
            for i in members:
                outlines[i] = [0j]
    return Sets(Polygons.of(outlines), polytopes, limit_kw, setpoint_kvar)


def _polytope(cohort: CohortEnvelope, position: dict[str, int]) -> Polytope:
    """Over the members that are here, whatever the others were told to do."""
    whole = Polytope.from_halfspaces(cohort.halfspaces)
    normals, bounds, sides = whole.normals, whole.bounds, whole.sides
    members = np.array([position.get(member.lower(), -1) for member in cohort.members])
    here = np.repeat(members >= 0, 2)
    bounds = bounds + box_support(-normals[:, ~here], sides[:, ~here])
    lengths = np.linalg.norm(normals[:, here], axis=1)
    kept = lengths > 0
    return Polytope(
        members[members >= 0],
        np.ascontiguousarray(normals[kept][:, here] / lengths[kept, None]),
        bounds[kept] / lengths[kept],
        np.ascontiguousarray(sides[:, here]),
    )
