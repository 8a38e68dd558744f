"""The bound, tested as a proof: OpenDSS must find no point that passes it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from opendssdirect import dss

from solver_core import Case
from solver_core.envelopes.polygons import Polygons
from solver_core.proof.bound import Bound
from solver_core.proof.injections import Injections
from solver_core.proof.prove import prove, prove_afresh
from solver_core.proof.prover import Prover
from solver_core.proof.region import Region
from tests.readers.models import FOUR_WIRE, SPLIT_PHASE, VILLAGE
from tests.solver.cases import design_in_steps
from tests.support.streets import street_script

OPENDSS_ERROR = 2e-7
DELTA = """\
New Circuit.fjord basekv=11 mvasc3=80 mvasc1=60
New Transformer.hut buses=[sourcebus board] conns=[delta delta] kvs=[11 0.23] kvas=[100 100] xhl=4
New LineCode.cable nphases=3 r1=0.4 x1=0.08 r0=1.3 x0=0.3 c1=300 c0=200 units=km normamps=150
New Line.shore bus1=board bus2=bend linecode=cable length=60 units=m
New Line.hill bus1=bend bus2=top linecode=cable length=90 units=m
New Load.boathouse bus1=bend.1.2 phases=1 conn=delta kv=0.23 kw=2
New Load.cabin bus1=top.2.3 phases=1 conn=delta kv=0.23 kw=2
New Load.sawmill bus1=top phases=3 conn=delta kv=0.23 kw=4
Set VoltageBases=[11 0.23]
CalcVoltageBases
"""
RING = VILLAGE.replace(
    "Set VoltageBases",
    "New Line.back1 bus1=end bus2=stile linecode=main length=100 units=m\n"
    "New Line.back2 bus1=stile bus2=gate r1=0.1 x1=0.4 r0=0.5 x0=1.2 length=0.2 units=km\n"
    "New Line.back3 bus1=gate bus2=board linecode=main length=200 units=m\n"
    "New Capacitor.bank bus1=gate kv=0.4 kvar=5\nSet VoltageBases",
)
FEEDERS = {
    "three wires": street_script(7, seed=4, three_phase_share=0.3, span_m=200),
    "four wires": street_script(6, seed=1, four_wire=True, three_phase_share=0.3, span_m=250),
    "earthed through a stake": FOUR_WIRE,
    "delta": DELTA,
    "split phase": SPLIT_PHASE + "Set VoltageBases=[12.47 0.208]\nCalcVoltageBases\n",
    "a ring": RING,
}
# Between them: polygons alone, a cohort, each disturbance, and both kinds of curve.
VARIANTS = {
    "plain": {},
    "a cohort and errors": {"members": 3, "gamma": 2.5, "band_pu": 0.004},
    "curves": {"members": 2, "curve": "allowed for", "band_pu": 0.004},
    "trusted curves": {"curve": "trusted", "gamma": 1},
}


def case_on(network, terminal_v, members=0, gamma=0, band_pu=0, curve=None):
    rng, customers = np.random.default_rng(members), []
    for number, (name, volts) in enumerate(zip(network.customer_ids, terminal_v, strict=True)):
        knees = [(0.96 * volts, 2), (0.99 * volts, 0), (1.005 * volts, 0), (1.04 * volts, -3)]
        customers.append(
            {
                "id": name,
                "load_kw": rng.uniform(-0.5, 1.5),
                "load_kvar": rng.uniform(0, 0.5),
                "load_error_kw": 0.5 * bool(gamma),
                "load_error_kvar": 0.2 * bool(gamma),
                "max_export_kw": 25,
                "max_import_kw": rng.choice([5, 20]),
                "max_inject_kvar": 3,
                "max_absorb_kvar": rng.choice([0, 4]),
                "rating_kva": 25 if number % 2 else None,
                "cohort": "a" if number < members else None,
                "volt_var": knees if curve else None,
                "volt_var_trusted": curve == "trusted",
            }
        )
    settings = {"path": "x", "source_pu": 1.0, "source_error_pu": band_pu}
    return Case(network=settings, policy={"gamma": gamma}, customers=customers)


class Judge:
    """Solves a design's points in OpenDSS, with disturbances and volt-var responses of its own."""

    def __init__(self, master, case, island):
        dss.Basic.AllowChangeDir(False)
        self.case, self.point, self.engine = case, island.point, dss.NewContext()
        self.engine(f'redirect "{master}"')
        self.engine("set tolerance=1e-10 miniterations=12 maxiterations=200")
        self.engine("batchedit load..* model=1 vminpu=1e-4 vlowpu=1e-5 vmaxpu=1e3")
        self.engine("solve")
        self.network, names = self.point.monitored.network, self.engine.Circuit.AllNodeNames()
        self.nodes = [names.index(name) for name in self.network.node_names]

    def node_volts(self, injection_kva):
        for customer, kva in zip(self.case.customers, injection_kva, strict=True):
            self.engine.Loads.Name(customer.id)
            self.engine.Loads.kW(-kva.real)
            self.engine.Loads.kvar(-kva.imag)
        self.engine.Solution.Solve()
        return np.array(self.engine.Circuit.AllBusVolts()).view(complex)[self.nodes]

    def values(self, flexible_kva, toward, source_side, scenario_kva=0):
        """The error within the budget, and the parts of the curves, lean `toward` a direction."""
        case, ports = self.case, self.network.ports
        self.engine(f"edit vsource.source pu={1 + source_side * case.network.source_error_pu}")
        bounds = np.array([[c.load_error_kw, c.load_error_kvar] for c in case.customers]).ravel()
        gain = toward.view(float) * bounds
        budget = np.clip(case.policy.gamma - np.argsort(np.argsort(-np.abs(gain))), 0, 1)
        injection_kva = (
            flexible_kva + scenario_kva + (budget * np.sign(gain) * bounds).view(complex)
        )
        injection_kva -= [complex(c.load_kw, c.load_kvar) for c in case.customers]
        kvar = np.zeros(len(case.customers))
        for _ in range(300):
            volts = self.node_volts(injection_kva + 1j * kvar)
            across = np.abs(np.subtract(*np.append(volts, 0)[ports.nodes].T))
            step = -kvar
            for i, customer in enumerate(case.customers):
                if customer.volt_var:
                    whole = np.interp(
                        across[ports.customer == i].mean(), *zip(*customer.volt_var, strict=True)
                    )
                    must = customer.volt_var_trusted and flexible_kva[i] != 0
                    step[i] += whole * (must or whole * toward[i].imag > 0)
            if np.abs(step).max() < 1e-6:
                return self.point.monitored.reading @ volts
            kvar += 0.6 * step
        raise AssertionError("volt-var doesn't settle")

    def sample(self, sets, sides, seed=0):
        """(points, quantities) at each side's worst corner, at random corners, and between."""
        rng, point = np.random.default_rng(seed), self.point
        aimed = point.sensitivities(sides.quantity, sides.turn)
        some = rng.permutation(len(aimed))[:40]
        directions = np.vstack(
            [aimed[some], rng.normal(size=(16, 2 * aimed.shape[1])).view(complex)]
        )
        corners = sets.support_points(directions)
        corners[-8:] *= rng.choice([0, 0.5, 1], (8, 1))
        source_side = np.sign((sides.turn * point.source_effect[sides.quantity]).real[some])
        source_side = np.r_[source_side, rng.uniform(-1, 1, 16)]
        return some, np.array(list(map(self.values, corners, directions, source_side)))


@pytest.fixture(scope="module")
def proved(model):
    @cache
    def design(feeder, variant):
        master, network = model(FEEDERS[feeder])
        base = design_in_steps(network, case_on(network, np.ones(len(network.customer_ids)))).point
        case = case_on(network, base.terminal_v(base.base.volts)[0], **VARIANTS[variant])
        island = design_in_steps(network, case)
        injections, region = (
            Injections(island.point, island.candidate.sets),
            island.candidate.proof.region,
        )
        prover = Prover(injections, region, None)
        sides = prover.sides(island.point.model.interpolation.principal)
        judge = Judge(master, case, island)
        return (
            island,
            judge,
            injections,
            prover.multipliers(sides),
            *judge.sample(injections.sets, sides),
        )

    return design


def every_design(test):
    return pytest.mark.parametrize("feeder", FEEDERS)(
        pytest.mark.parametrize("variant", VARIANTS)(test)
    )


def bounds_of(injections, region, multipliers):
    return Bound(injections, multipliers).over(region)


@every_design
def test_no_point_passes_the_extents_of_any_node_or_conductor(proved, feeder, variant):
    island, _, _, _, _, values = proved(feeder, variant)
    proof, point, sizes = island.candidate.proof, island.point, np.abs(values)
    assert proof.holds
    assert (sizes <= proof.extents.high + OPENDSS_ERROR).all()
    assert (sizes >= proof.extents.low - OPENDSS_ERROR).all()
    of_port = point.monitored.of_port
    x = values[:, of_port] / point.base_values[of_port]
    assert proof.region.widened(0, OPENDSS_ERROR).holds_strictly(
        Region.around(np.abs(x), np.angle(x))
    )
    assert island.stress is None
    assert (sizes <= point.high).all()
    assert (sizes >= point.low).all()


@every_design
def test_no_point_passes_a_sides_bound_and_the_worst_comes_near(proved, feeder, variant):
    island, _, injections, multipliers, aimed_at, values = proved(feeder, variant)
    bounds = bounds_of(injections, island.candidate.proof.region, multipliers)
    reached = (multipliers.turn * values[:, multipliers.quantity]).real.max(axis=0)
    assert (reached <= bounds + OPENDSS_ERROR).all()
    at_base = (multipliers.turn * island.point.base_values[multipliers.quantity]).real
    share = ((reached - at_base) / (bounds - at_base))[aimed_at]
    assert share.max() > (0.99 if variant == "plain" else 0.9), "or this could catch no mistake"


@every_design
@pytest.mark.parametrize("size", [0.02, 0.3, 3])
def test_random_multipliers_give_true_bounds(proved, feeder, variant, size):
    island, _, injections, good, _, values = proved(feeder, variant)
    rng = np.random.default_rng(1)

    def noisy(array):
        noise = rng.normal(size=(len(array), 2 * array.shape[1])).view(complex)
        return array + size * noise * np.abs(array).max(axis=1, keepdims=True)

    lam, is_priced = noisy(good.lam), rng.random(len(good)) < 0.8
    poor = replace(good, lam=lam, sensitivities=noisy(good.sensitivities), is_priced=is_priced)
    reached = (poor.turn * values[:, poor.quantity]).real.max(axis=0)
    assert (
        reached <= bounds_of(injections, island.candidate.proof.region, poor) + OPENDSS_ERROR
    ).all()


@every_design
def test_sets_inflated_past_a_limit_are_never_proved(proved, feeder, variant):
    island, judge, _, multipliers, _, _ = proved(feeder, variant)
    point, sets, own = island.point, island.candidate.sets, island.candidate.proof
    limited = multipliers[np.isfinite(multipliers.limit)]
    aimed = point.sensitivities(limited.quantity, limited.turn)
    headroom = limited.limit - (limited.turn * point.base_values[limited.quantity]).real
    fullness = (np.conj(aimed) * sets.support_points(aimed)).real.sum(axis=1) / headroom
    for scale in (1.02, 1.1, 1.3, 2):
        polytopes = {
            name: replace(each, bounds=scale * each.bounds, sides=scale * each.sides)
            for name, each in sets.polytopes.items()
        }
        polygons = Polygons(scale * sets.polygons.corners, sets.polygons.counts)
        inflated = replace(sets, polygons=polygons, polytopes=polytopes)
        sizes = np.abs(judge.sample(inflated, limited[np.argsort(-fullness)[:8]])[1])
        if (sizes > point.high).any() or (sizes < point.low).any():
            break
    else:
        pytest.skip("the capabilities are within the limits")
    # The second is handed the region and the multipliers of the sets that did hold.
    for proof in (
        prove_afresh(point, inflated, island.allowed),
        prove(Injections(point, inflated), island.allowed, own.region, multipliers),
    ):
        assert not proof.holds
    # With limits that are wide enough, the same sets get bounds that those points keep.
    wide = replace(island.allowed, low=island.allowed.low - 0.3, high=island.allowed.high + 9)
    proof = prove_afresh(point, inflated, wide)
    assert proof.holds
    assert (sizes <= proof.extents.high + OPENDSS_ERROR).all()
    assert (sizes >= proof.extents.low - OPENDSS_ERROR).all()


@pytest.mark.filterwarnings("ignore:invalid value")
def test_multipliers_that_are_not_numbers_prove_nothing(proved):
    island, _, injections, good, _, _ = proved("four wires", "a cohort and errors")
    for column in ("lam", "sensitivities"):
        spoilt = replace(good, **{column: np.full_like(getattr(good, column), np.nan)})
        assert not prove(injections, island.allowed, island.candidate.proof.region, spoilt).holds


def test_a_wrong_guess_at_which_quantities_are_alike_is_caught(model):
    _, network = model(RING)
    island = design_in_steps(network, case_on(network, np.ones(3)))
    point, interpolation = island.point, island.point.model.interpolation
    others = np.setdiff1d(np.arange(len(point.monitored)), interpolation.principal)
    amps = np.exp(2j * np.pi * np.random.default_rng(0).random((50, len(point.model.customer))))
    misses = np.array([interpolation.misses(change) for change in point.model.changes(amps)])
    error = point.model.interpolation_error
    assert (misses <= error + 1e-12).all()
    # The ring's run mixes two kinds of line, so its inner nodes are not between its ends.
    assert misses[:, others].max() > 0.3 * error.max() > 1e-6
