"""A case with one thing changed: its cohorts, fairness, loads or mode."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from solver_core.formats.case import USUAL_KVAR_PER_KW, Case, Customer

# What `leeway design` does without and with `--paper`.
Mode = Literal["default", "paper"]

# The paper's customers: loads at a power factor of 0.95, and inverters with 2 kvar each way.
_PAPER_KVAR = 2.0


def in_mode(case: Case, mode: Mode) -> Case:
    if mode == "default":
        return case
    return case.model_copy(update={"policy": case.policy.in_paper_mode()})


def with_policy(case: Case, **changes: float) -> Case:
    return case.model_copy(update={"policy": case.policy.model_copy(update=changes)})


def with_sigma(case: Case, sigma: float) -> Case:
    return with_policy(case, sigma_export=sigma, sigma_import=sigma)


def with_cohort(case: Case, members: Iterable[str]) -> Case:
    """These customers share one polytope, and everybody else is independent."""
    chosen = set(members)
    return _with_customers(
        case, ({"cohort": "drawn" if c.id in chosen else None} for c in case.customers)
    )


def with_loads(case: Case, loading: float, error_share: float) -> Case:
    """Every fixed load times `loading`, and wrong by up to `error_share` of that."""
    changes = (
        {
            "load_kw": loading * c.load_kw,
            "load_kvar": loading * c.load_kvar,
            "load_error_kw": error_share * loading * abs(c.load_kw),
            "load_error_kvar": error_share * loading * abs(c.load_kvar),
        }
        for c in case.customers
    )
    return _with_customers(case, changes)


def redrawn(case: Case, rng: np.random.Generator, mixed_sizes: bool, signed_loads: bool) -> Case:
    """Customers drawn by the paper's recipes. Only their ids and cohorts are kept."""
    customers = []
    for old in case.customers:
        load_kw = rng.uniform(-2.5, 2.5) if signed_loads else rng.uniform(0, 1)
        size_kw = float(rng.choice([0, 3, 5, 7])) if mixed_sizes else 5.0
        size_kvar = _PAPER_KVAR if size_kw else 0.0
        customers.append(
            Customer(
                id=old.id,
                cohort=old.cohort,
                load_kw=load_kw,
                load_kvar=rng.uniform(-1, 1) if signed_loads else USUAL_KVAR_PER_KW * load_kw,
                max_export_kw=size_kw,
                max_import_kw=size_kw,
                max_inject_kvar=size_kvar,
                max_absorb_kvar=size_kvar,
            )
        )
    return case.model_copy(update={"customers": customers})


def _with_customers(case: Case, changes: Iterable[dict[str, Any]]) -> Case:
    pairs = zip(case.customers, changes, strict=True)
    return case.model_copy(update={"customers": [c.model_copy(update=new) for c, new in pairs]})
