"""A first case for a network, made from the model's own loads."""

import json

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_CUSTOMERS, Case, CaseNetwork, Customer
from solver_core.formats.result import Notice
from solver_core.network.model import Network
from solver_core.readers.load_flow import point_volts, solve_node_volts

# Below this the loads are at or near voltage collapse, where no envelope means anything.
COLLAPSING_PU = 0.7
RELIEVED_PU = 0.9
BISECTIONS = 10
DECIMALS = 6


def starting_case(
    network: Network,
    settings: CaseNetwork,
    export_kw: float,
    import_kw: float,
) -> tuple[Case, list[Notice]]:
    """Every customer with its load in the model and the same capability, and any warnings."""
    if len(network.customer_ids) > MAX_CUSTOMERS:
        problem = f"has more than the {MAX_CUSTOMERS:,} customers that one design can take"
        raise InputError(InputProblem(settings.path, problem))
    scale, warnings = 1.0, []
    if _lowest_pu(network, settings, scale) < COLLAPSING_PU:
        scale = _carried_share(network, settings)
        message = (
            f"The voltage collapses under the model's own loads, so the case has {scale:.1%} of "
            f"each, at which it falls by {1 - RELIEVED_PU:.0%}. Replace them with a forecast."
        )
        warnings.append(Notice(code="loads_scaled", message=message))
    customers = [
        Customer(
            id=name,
            load_kw=round(load_kva.real, DECIMALS),
            load_kvar=round(load_kva.imag, DECIMALS),
            max_export_kw=export_kw,
            max_import_kw=import_kw,
        )
        for name, load_kva in zip(
            network.customer_ids, (scale * network.model_load_kva).tolist(), strict=True
        )
    ]
    levels_v = [level.base_v for level in network.report.voltage_levels if level.customers]
    # Written into the case, a guessed base would pass for one that somebody chose.
    is_known = len(levels_v) == 1 and levels_v[0] not in network.report.doubtful_bases_v
    if settings.nominal_voltage_v is None and is_known:
        settings = settings.model_copy(update={"nominal_voltage_v": levels_v[0]})
    return Case(network=settings, customers=customers), warnings


def case_as_text(case: Case) -> str:
    """The case file, laid out for editing: the whole policy, and one line for each customer."""
    network = {"path": case.network.path} | case.network.model_dump(exclude_none=True)
    head = json.dumps(
        {"network": network, "policy": case.policy.model_dump()}, indent=2, ensure_ascii=False
    )
    rows = (
        json.dumps(c.model_dump(exclude_unset=True), ensure_ascii=False) for c in case.customers
    )
    customers = ",\n    ".join(rows)
    return head.removesuffix("\n}") + f',\n  "customers": [\n    {customers}\n  ]\n}}\n'


def _lowest_pu(network: Network, settings: CaseNetwork, scale: float) -> float:
    """Relative to the voltage with no load, and zero where there is no solution."""
    loaded_v, unloaded_v = (
        solve_node_volts(network, share * network.model_load_kva, settings.source_pu)
        for share in (scale, 0)
    )
    if loaded_v is None or unloaded_v is None:
        return 0.0
    relative = point_volts(network, loaded_v) / point_volts(network, unloaded_v)
    return float(relative[network.voltage_points.serves_customers].min())


def _carried_share(network: Network, settings: CaseNetwork) -> float:
    low, high = 0.0, 1.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        carried = _lowest_pu(network, settings, middle) >= RELIEVED_PU
        low, high = (middle, high) if carried else (low, middle)
    return low
