"""Writing cases, and reading results, in few words."""

import numpy as np

from solver_core import Case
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
