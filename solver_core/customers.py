"""A case's customers as arrays, in the network's order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, as_pairs
from solver_core.boxes import box_support, pair_supports
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import Case, Customer
from solver_core.network.model import Network
from solver_core.notices import some_of
from solver_core.polytope import side_by_side
from solver_core.rounding import floor_to_watts
from solver_core.volt_var import Curves

EXPORT, IMPORT = 0, 1
SIGNS = np.array([1.0, -1.0])  # of p, by direction
# An inverter's circle is replaced by an inner polygon with corners on both axes.
CIRCLE_NORMALS = np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24)
MAX_NAMED = 20


@dataclass(frozen=True)
class Customers:
    """Arrays of shape (2, customers) hold export then import, or injection then absorption."""

    ids: list[str]  # as the case spells them
    case_order: Indices  # where each of the case's customers is
    supplied: Flags
    fixed_kva: Complexes  # the forecast as an injection
    error: Reals  # (2, customers) bounds on the error in kW, then in kvar
    scenarios_kva: Complexes  # (scenarios, customers) errors as injections; the first is none
    holds_site_limits: Flags
    solar_kwp: Reals  # zero unless it is under one sky
    expected_kw: Reals  # (2, customers, amounts) flexible power wanted, rising; NaN if not known
    curtailed_share: Reals  # NaN if not known
    declared_kw: Reals  # (2, customers) the capability
    max_kw: Reals  # (2, customers) the same, but less for a member that has been narrowed
    declared_kvar: Reals  # (2, customers)
    max_kvar: Reals  # (2, customers)
    kvar_per_kw: Reals  # (2, customers) the reactive power reserved beside each kW of a limit
    rating_kva: Reals  # infinite where there is no circle
    weight_kw: Reals  # (2, customers)
    firm_kw: Reals  # (2, customers)
    curves: Curves
    cohorts: dict[str, Indices]

    @cached_property
    def cohort_number(self) -> Indices:
        """Each customer's place in `cohorts`, or -1."""
        numbers = np.full(len(self.ids), -1)
        for number, members in enumerate(self.cohorts.values()):
            numbers[members] = number
        return numbers

    @cached_property
    def independent(self) -> Indices:
        return np.flatnonzero(self.cohort_number < 0)

    @property
    def circle_bound_kva(self) -> Reals:
        bound_kva: Reals = self.rating_kva * np.cos(np.pi / len(CIRCLE_NORMALS))
        return bound_kva

    @cached_property
    def circle_facets(self) -> tuple[Indices, Complexes, Reals]:
        """Owner, normal and bound of each side of an inverter's circle that cuts its box."""
        support = self.supports(np.repeat(CIRCLE_NORMALS[:, None], len(self.ids), axis=1))
        owner, facet = np.nonzero(self.circle_bound_kva[:, None] < support.T)
        return owner.astype(np.int64), CIRCLE_NORMALS[facet], self.circle_bound_kva[owner]

    def beyond_limits_kw(self, error_kw: Reals) -> tuple[Reals, Reals]:
        """How far (..., customers) errors, as injections, can add to export and to import.

        A device at a limit may go by its flexible power or by its meter, so a helpful error is
        never counted on. One that holds its site limits takes up whatever error leaves the load
        on its own side of zero. Without a device that way, the error counts as it is.
        """
        site_kw, both = self.fixed_kva.real, []
        for side, sign in enumerate(SIGNS):
            taken_up_kw = np.maximum(-sign * site_kw, 0) * self.holds_site_limits
            added_kw = np.maximum(sign * error_kw - taken_up_kw, 0)
            both.append(np.where(self.declared_kw[side] > 0, added_kw, sign * error_kw))
        return both[EXPORT], both[IMPORT]

    def part(self, chosen: Indices) -> "Customers":
        """These customers alone, in ascending order, with what they hold of each cohort."""
        if len(chosen) == len(self.ids):
            return self

        def among_chosen(positions: Indices) -> Indices:
            return np.searchsorted(chosen, positions[np.isin(positions, chosen)])

        cohorts = {name: among_chosen(members) for name, members in self.cohorts.items()}
        return Customers(
            ids=[self.ids[i] for i in chosen.tolist()],
            case_order=among_chosen(self.case_order),
            supplied=self.supplied[chosen],
            fixed_kva=self.fixed_kva[chosen],
            error=self.error[:, chosen],
            scenarios_kva=np.ascontiguousarray(self.scenarios_kva[:, chosen]),
            holds_site_limits=self.holds_site_limits[chosen],
            solar_kwp=self.solar_kwp[chosen],
            expected_kw=self.expected_kw[:, chosen],
            curtailed_share=self.curtailed_share[chosen],
            declared_kw=self.declared_kw[:, chosen],
            max_kw=self.max_kw[:, chosen],
            kvar_per_kw=self.kvar_per_kw[:, chosen],
            curves=self.curves[chosen],
            declared_kvar=self.declared_kvar[:, chosen],
            max_kvar=self.max_kvar[:, chosen],
            rating_kva=self.rating_kva[chosen],
            weight_kw=self.weight_kw[:, chosen],
            firm_kw=self.firm_kw[:, chosen],
            cohorts={name: members for name, members in cohorts.items() if len(members)},
        )

    @cached_property
    def sides(self) -> Reals:
        """(2, 2 customers) the capability box, with each customer's p and q side by side."""
        return side_by_side(self.max_kw, self.max_kvar)

    def sides_of(self, who: Indices) -> Reals:
        return side_by_side(self.max_kw[:, who], self.max_kvar[:, who])

    def within(self, sides: Reals) -> "Customers":
        """The same customers, with another capability box."""
        return replace(self, max_kw=sides[:, ::2].copy(), max_kvar=sides[:, 1::2].copy())

    def toward(self, firm_kw: Reals, scale: Reals | float) -> "Customers":
        """Each keeps its firm amounts, and a (customers,) share of its capability beyond them."""
        max_kw = floor_to_watts(firm_kw + scale * (self.max_kw - firm_kw))
        max_kvar = np.maximum(floor_to_watts(scale * self.max_kvar), self.reserved_kvar(firm_kw))
        return replace(self, max_kw=max_kw, max_kvar=max_kvar)

    def reserved_kvar(self, limit_kw: Reals) -> Reals:
        """(2, customers) the reactive power that goes with these limits, within the capability."""
        return _reserved_kvar(self.kvar_per_kw, limit_kw, self.declared_kvar)

    @property
    def reservable_kw(self) -> Reals:
        """(2, customers) the largest limits whose reserved reactive power narrowing has left."""
        is_short = (self.max_kvar < self.declared_kvar) & (self.kvar_per_kw > 0)
        most_kw = np.where(is_short, self.max_kvar / np.maximum(self.kvar_per_kw, 1e-300), np.inf)
        return np.asarray(np.minimum(self.max_kw, most_kw.min(axis=0)))

    def supports(self, sensitivities: Complexes) -> Reals:
        """(constraints, customers) the most that each capability can put on each constraint."""
        supports: Reals = pair_supports(as_pairs(sensitivities), self.sides)
        return supports

    def support(self, sensitivities: Complexes) -> Reals:
        """(constraints,) the most that all the capabilities together can put on each."""
        return box_support(as_pairs(sensitivities), self.sides)


def arrange_customers(network: Network, case: Case) -> Customers:
    """Match the case to the network. A customer with no supply can do nothing."""
    case_order = _positions(network, case)
    listed = [case.customers[i] for i in np.argsort(case_order)]
    supplied = np.isin(np.arange(len(listed)), network.ports.customer)

    def pair(first: str, second: str) -> Reals:
        return np.array([[getattr(c, key) for c in listed] for key in (first, second)], dtype=float)

    rating_kva = np.array([c.rating_kva or np.inf for c in listed])
    max_kw, max_kvar = (
        floor_to_watts(np.minimum(declared, rating_kva)) * supplied
        for declared in (
            pair("max_export_kw", "max_import_kw"),
            pair("max_inject_kvar", "max_absorb_kvar"),
        )
    )
    solar_kwp = np.array([c.solar_kwp for c in listed])
    max_kw[EXPORT] = np.minimum(
        max_kw[EXPORT], np.where(solar_kwp, floor_to_watts(solar_kwp), np.inf)
    )
    scenarios_kva = _scenarios_kva(listed)
    is_independent = np.array([c.cohort is None for c in listed])
    holds = is_independent & [c.holds_site_limits for c in listed]
    is_under_sky = is_independent & (solar_kwp > 0) & (case.policy.solar_spread < 1)
    kvar_per_kw = np.tan(np.arccos(case.policy.reserved_power_factor)) * (max_kvar > 0)
    # These are counted on to go by their kW limits, so further reactive power would only cost.
    reserved_kvar = _reserved_kvar(kvar_per_kw, max_kw, max_kvar)
    max_kvar = np.where(is_under_sky | (holds & scenarios_kva.any()), reserved_kvar, max_kvar)
    load, weight_kw = pair("load_kw", "load_kvar"), pair("export_weight", "import_weight")
    cohorts: dict[str, list[int]] = {}
    for position, customer in zip(case_order, case.customers, strict=True):
        if customer.cohort is not None:
            cohorts.setdefault(customer.cohort, []).append(position)
    return Customers(
        ids=[c.id for c in listed],
        case_order=case_order,
        supplied=supplied,
        fixed_kva=-(load[0] + 1j * load[1]),
        error=pair("load_error_kw", "load_error_kvar"),
        scenarios_kva=scenarios_kva,
        holds_site_limits=holds,
        solar_kwp=solar_kwp * is_under_sky,
        expected_kw=_expected_at_meter_kw(listed) + np.outer(SIGNS, load[0])[:, :, None],
        curtailed_share=np.array([c.curtailed_share for c in listed], dtype=float),
        declared_kw=max_kw,
        max_kw=max_kw,
        kvar_per_kw=kvar_per_kw,
        curves=Curves.of(listed),
        declared_kvar=max_kvar,
        max_kvar=max_kvar,
        rating_kva=rating_kva,
        weight_kw=np.where(np.isnan(weight_kw), max_kw, weight_kw),
        firm_kw=np.minimum(0.0 - floor_to_watts(-pair("firm_export_kw", "firm_import_kw")), max_kw),
        cohorts={name: np.array(members, dtype=np.int64) for name, members in cohorts.items()},
    )


def _reserved_kvar(kvar_per_kw: Reals, limit_kw: Reals, most_kvar: Reals) -> Reals:
    rounded_up_kvar = 0.0 - floor_to_watts(-kvar_per_kw * limit_kw.max(axis=0))
    return np.asarray(np.minimum(rounded_up_kvar, most_kvar))


def _scenarios_kva(listed: list[Customer]) -> Complexes:
    count = max(len(c.scenario_load_kw or c.scenario_load_kvar or ()) for c in listed)
    errors_kva = np.zeros((count + 1, len(listed)), dtype=complex)
    for i, customer in enumerate(listed):
        if customer.scenario_load_kw:
            errors_kva.real[1:, i] = np.subtract(customer.load_kw, customer.scenario_load_kw)
        if customer.scenario_load_kvar:
            errors_kva.imag[1:, i] = np.subtract(customer.load_kvar, customer.scenario_load_kvar)
    return errors_kva


def _expected_at_meter_kw(listed: list[Customer]) -> Reals:
    """Shorter lists are padded with NaN."""
    both = [(c.expected_export_kw or (), c.expected_import_kw or ()) for c in listed]
    expected_kw = np.full((2, len(listed), max(len(each) for own in both for each in own)), np.nan)
    for i, own in enumerate(both if expected_kw.size else ()):
        for side, amounts_kw in enumerate(own):
            expected_kw[side, i, : len(amounts_kw)] = sorted(amounts_kw)
    return expected_kw


def _positions(network: Network, case: Case) -> Indices:
    position = {name: i for i, name in enumerate(network.customer_ids)}
    listed = {customer.id.lower() for customer in case.customers}
    problems = []
    if unknown := [c.id for c in case.customers if c.id.lower() not in position]:
        problems.append(
            InputProblem("customers", f"not in the network: {some_of(unknown, MAX_NAMED)}")
        )
    if missing := [name for name in position if name not in listed]:
        problems.append(
            InputProblem(
                "customers", f"in the network but not listed: {some_of(missing, MAX_NAMED)}"
            )
        )
    if problems:
        raise InputError(*problems)
    return np.array([position[c.id.lower()] for c in case.customers], dtype=np.int64)
