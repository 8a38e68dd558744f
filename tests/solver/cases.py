"""Writing cases, and reading results, in few words."""

import numpy as np

from solver_core import Case
from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.kernels import one_blas_thread
from solver_core.network.ports import factorise
from tests.support.streets import NOMINAL_V

FLEXIBLE = {"max_export_kw": 8, "max_import_kw": 8, "max_inject_kvar": 2, "max_absorb_kvar": 2}
RIGID = dict.fromkeys(FLEXIBLE, 0)


def make_case(network, everyone=FLEXIBLE, each=None, settings=None, **policy):
    """`everyone` applies to all customers, then `each` by id."""
    customers = [
        {"id": name, "load_kw": 0.5, "load_kvar": 0.15, **everyone, **(each or {}).get(name, {})}
        for name in network.customer_ids
    ]
    settings = {"path": "master.dss", "nominal_voltage_v": NOMINAL_V, **(settings or {})}
    return Case(network=settings, policy=policy, customers=customers)


def design_in_steps(network, case):
    """The whole network as one island, with its operating point, constraints, sets and proof."""
    customers, allocator = arrange_customers(network, case), Allocator("structured")
    with one_blas_thread():
        return design_island(factorise(network, case.network), customers, case, allocator)


def scattered_cohorts(network, coordinated_share):
    """Seeded loads, with cohorts of twenty whose members are spread over the whole feeder."""
    rng, count = np.random.default_rng(0), len(network.customer_ids)
    each = {
        name: {
            "load_kw": rng.random(),
            "cohort": str(place // 20) if place < coordinated_share * count else None,
        }
        for name, place in zip(network.customer_ids, rng.permutation(count), strict=True)
    }
    return make_case(network, {**FLEXIBLE, "max_export_kw": 5, "max_import_kw": 5}, each)


def in_paper_mode(case):
    return case.model_copy(update={"policy": case.policy.in_paper_mode()})


def without_ac(case):
    return case.model_copy(update={"policy": case.policy.model_copy(update={"ac_secure": False})})


def cohort(name, *members, **fields):
    return {member: {"cohort": name, **fields} for member in members}


def by_id(result):
    return {customer.id: customer for customer in result.customers}


def limits_kw(result):
    return np.array([[c.export_kw, c.import_kw] for c in result.customers])


def codes(result):
    return {warning.code for warning in result.warnings}


def halfspaces(envelope):
    """The normals over every p and then every q, and the bounds."""
    sides = envelope.halfspaces
    return np.hstack([sides.a_p, sides.a_q]), np.array(sides.b)
