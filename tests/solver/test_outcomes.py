"""Load scenarios, devices that hold their meters, and one sky, with OpenDSS as the judge."""

from functools import cache

import numpy as np
import pytest
from pydantic import ValidationError

from solver_core import Case, Designer, design_envelopes
from solver_core.proof.injections import Injections
from solver_core.proof.moves import SUN_STEPS
from solver_core.proof.prover import Prover
from solver_core.proof.region import Region
from tests.solver.cases import by_id, codes, design_in_steps, limits_kw, make_case
from tests.solver.oracle import Oracle
from tests.solver.test_proof import FEEDERS, OPENDSS_ERROR, Judge, case_on
from tests.support.streets import street_script

SUNS = np.linspace(0, 1, 61)
SOLAR = {"max_import_kw": 0, "max_inject_kvar": 0, "max_absorb_kvar": 0}
KINDS = [
    {**SOLAR, "solar_kwp": 30, "holds_site_limits": True},
    {**SOLAR, "solar_kwp": 18},
    {"max_inject_kvar": 0, "max_absorb_kvar": 0, "holds_site_limits": True},
    {"solar_kwp": 26, "max_import_kw": 0, "holds_site_limits": True},
    {"holds_site_limits": True},
    {},
    {**SOLAR, "max_export_kw": 0},
]
VARIANTS = {
    "scenarios": ({"members": 2}, {}),
    "one sky": ({"gamma": 1.5, "band_pu": 0.003}, {"solar_spread": 0.4, "solar_dropouts": 1}),
    "trusted curves": ({"curve": "trusted"}, {"solar_spread": 0.2}),
    "curves": ({"curve": "allowed for"}, {"solar_spread": 0.5, "solar_dropouts": 2}),
}


def with_outcomes(case, **policy):
    rng, document = np.random.default_rng(1), case.model_dump()
    for number, customer in enumerate(document["customers"]):
        customer |= KINDS[number % len(KINDS)] | {"firm_export_kw": max(customer["load_kw"], 0)}
        customer["scenario_load_kw"] = (customer["load_kw"] + rng.uniform(-1.5, 3, 4)).tolist()
        customer["scenario_load_kvar"] = rng.uniform(-0.3, 1, 4).tolist()
    return Case(**document | {"policy": document["policy"] | policy})


def worst_behaviour(case, sets, toward):
    """Flexible power and load errors that go far along a direction, by trying what devices do."""
    customers, policy, best = case.customers, case.policy, (-np.inf,)
    corner = sets.support_points(toward[None])[0]
    kwp = np.array([c.solar_kwp * (c.cohort is None) for c in customers])
    kwp *= policy.solar_spread < 1
    for s in range(4):
        error = np.array(
            [
                complex(c.load_kw - c.scenario_load_kw[s], c.load_kvar - c.scenario_load_kvar[s])
                for c in customers
            ]
        )
        # At its meter a device takes up the error, but is never made to act against its kind.
        at_meter = corner.real - error.real
        can = np.array([[c.max_export_kw, c.max_import_kw] for c in customers]).T > 0
        at_meter = np.where(toward.real > 0, np.maximum(at_meter, 0), np.minimum(at_meter, 0))
        at_meter *= np.where(toward.real > 0, *can)
        holds = np.array([c.holds_site_limits and c.cohort is None for c in customers])
        at_meter = np.where(corner.imag == 0, at_meter, corner.real - error.real * can.all(axis=0))
        is_member = np.array([c.cohort is not None for c in customers])
        further = (toward.real * (at_meter - corner.real) > 0) & ~is_member & (corner.imag == 0)
        plain_kw = np.where(holds | further, at_meter, corner.real)
        plain_kw = np.where(holds & (corner.imag != 0) & ~can.all(axis=0), 0, plain_kw)
        kvar = np.where((plain_kw == 0) & holds, 0, corner.imag)
        limit_kw = np.where(holds, np.maximum(sets.limit_kw[0] - error.real, 0), sets.limit_kw[0])
        for sun in SUNS:
            share = np.where(toward.real > 0, 1, 1 - policy.solar_spread)
            kw = np.where(kwp > 0, np.minimum(sun * share * kwp, limit_kw), plain_kw)
            harm = np.where(kwp > 0, -toward.real * kw, 0)
            out = np.argsort(-harm)[: policy.solar_dropouts]
            kw[out[harm[out] > 0]] = 0
            score = np.vdot(toward, kw + 1j * kvar + error).real
            if score > best[0]:
                best = score, kw + 1j * kvar, error
    return best[1:]


@pytest.fixture(scope="module")
def proved(model):
    @cache
    def design(feeder, variant):
        master, network = model(FEEDERS[feeder])
        base = design_in_steps(network, case_on(network, np.ones(len(network.customer_ids)))).point
        options, policy = VARIANTS[variant]
        case = case_on(network, base.terminal_v(base.base.volts)[0], **options)
        case = with_outcomes(case, **policy)
        island = design_in_steps(network, case)
        return case, island, Judge(master, case, island)

    return design


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("feeder", ["three wires", "four wires", "delta", "split phase"])
def test_no_behaviour_passes_a_bound_and_some_come_near(proved, feeder, variant):
    case, island, judge = proved(feeder, variant)
    point, sets, proof = island.point, island.candidate.sets, island.candidate.proof
    assert proof.holds
    assert sets.limit_kw.any()
    prover = Prover(Injections(point, sets), proof.region, None)
    sides = prover.sides(point.model.interpolation.principal)
    some = sides[np.sort(np.random.default_rng(0).permutation(len(sides))[:24])]
    found = []
    for toward, turn, quantity in zip(
        point.sensitivities(some.quantity, some.turn), some.turn, some.quantity, strict=True
    ):
        flexible_kva, error_kva = worst_behaviour(case, sets, toward)
        side = np.sign((turn * point.source_effect[quantity]).real)
        found.append(judge.values(flexible_kva, toward, side, error_kva))
    found = np.array(found)
    assert (np.abs(found) <= proof.extents.high + OPENDSS_ERROR).all()
    assert (np.abs(found) >= proof.extents.low - OPENDSS_ERROR).all()
    reached = (some.turn * found[:, some.quantity]).real.max(axis=0)
    close = prover.close_bounds(some)
    assert (reached <= np.minimum(close, prover.coarse_bounds(some)) + OPENDSS_ERROR).all()
    at_base = (some.turn * point.base_values[some.quantity]).real
    moves = close - at_base > 1e-3
    share = (reached - at_base)[moves] / (close - at_base)[moves]
    assert share.max() > (0.8 if point.has_curves else 0.9), "or this could catch no mistake"


@pytest.fixture(scope="module")
def roofs(model):
    master, network = model(street_script(18, seed=2, four_wire=True, span_m=150))
    solar = {"max_export_kw": 8, "solar_kwp": 8, "firm_export_kw": 0.5}
    return master, network, lambda **policy: make_case(network, solar, **policy)


def test_one_sky_gives_more_and_is_unsafe_once_some_roofs_are_switched_off(roofs):
    master, network, case = roofs
    plain, sky = (design_envelopes(network, case(solar_spread=each)) for each in (1, 0.2))
    assert "one_sky" in codes(sky) - codes(plain)
    assert limits_kw(sky).sum() > 1.2 * limits_kw(plain).sum()
    point, oracle = design_in_steps(network, case()).point, Oracle(master, case())
    phase = np.angle(point.base.volts[0]).round()
    one_phase = [phase == each for each in np.unique(phase)]
    for result, is_safe in ((plain, True), (sky, False)):
        export_kw = limits_kw(result)[:, 0]
        assert oracle.worst_excess(np.minimum(export_kw, 8 * sun) for sun in SUNS[::6]) <= 0
        assert (oracle.worst_excess(export_kw * on for on in one_phase) <= 0) == is_safe


def test_each_range_of_sun_keeps_to_a_region_of_its_own(roofs):
    master, network, _ = roofs
    solar = {"max_export_kw": 8, "solar_kwp": 8, "firm_export_kw": 0.5, "volt_var_trusted": True}
    solar["volt_var"] = [(220, 0), (232, 0), (250, -3)]
    case = make_case(network, solar, solar_spread=0.3, solar_dropouts=2)
    island, rng = design_in_steps(network, case), np.random.default_rng(0)
    point, sets, proof = island.point, island.candidate.sets, island.candidate.proof
    judge, of_port = Judge(master, case, island), point.monitored.of_port
    parts = Injections(point, sets).parts
    suns = np.cumsum([0] + [len(part.outcomes.moves.ends_kw) - 1 for part in parts]) / SUN_STEPS
    radial = np.exp(-1j * np.angle(point.base_values[of_port]))
    aims = np.vstack([point.sensitivities(of_port, way * radial) for way in (1, -1, 1j, -1j)])

    def reached(suns):
        found = []
        for toward, sun in zip(rng.permutation(aims), np.resize(suns, len(aims)), strict=True):
            kw = np.minimum(sun * 8 * np.where(toward.real > 0, 1, 0.7), sets.limit_kw[0])
            harm = -toward.real * kw
            kw[np.argsort(-harm)[: min((harm > 0).sum(), 2)]] = 0
            found.append(judge.values(kw, toward, 0)[of_port] / point.base_values[of_port])
        return Region.around(np.abs(found), np.angle(found))

    assert proof.holds
    assert len(parts) > 2
    assert suns[-1] == 1
    for number, region in enumerate(proof.region.parts):
        found = reached(np.linspace(suns[number], suns[number + 1], 3))
        assert region.widened(0, OPENDSS_ERROR).holds_strictly(found)
        if number:
            assert region.size < proof.region.size
            assert found.size > 0.7 * region.size, "or this could catch no mistake"


def test_a_roof_beyond_its_worst_sun_is_charged_less_and_so_gets_more(roofs, monkeypatch):
    _, network, case = roofs
    use = {"expected_export_kw": [3, 5, 7.5]}
    case = case(solar_spread=0.5, sharing="by_use")
    case = case.model_copy(update={"customers": [c.model_copy(update=use) for c in case.customers]})

    def expected_kw():
        export_kw = limits_kw(design_envelopes(network, case))[:, :1]
        return np.minimum(export_kw - 0.5, use["expected_export_kw"]).mean(axis=1).sum()

    fitted_kw = expected_kw()
    monkeypatch.setattr("solver_core.tightening.sky.LEAST_CHARGE", 1)
    assert fitted_kw > 1.002 * expected_kw()


def test_sets_that_rest_on_the_sky_are_not_verified_without_it(roofs):
    _, network, case = roofs
    designer, sky = Designer(network), case(solar_spread=0.2)
    result = designer.design(sky)
    assert not designer.verify(case(), result).holds
    assert not designer.verify(case(solar_spread=0.2, solar_dropouts=6), result).holds
    assert designer.verify(case(solar_spread=0.1), result).holds


def test_a_device_that_holds_its_meter_needs_no_allowance_for_a_low_load(model):
    _, network = model(street_script(1, seed=0, span_m=1500))
    home = {"load_kw": 2, "max_export_kw": 60, "scenario_load_kw": [0.25]}

    def export_kw(**fields):
        result = design_envelopes(network, make_case(network, home | fields))
        return by_id(result)["h1"].export_kw

    exact_kw = export_kw(scenario_load_kw=None)
    assert export_kw(holds_site_limits=True) == pytest.approx(exact_kw, rel=0.01)
    assert export_kw() == pytest.approx(exact_kw - 1.75, rel=0.01)


def test_site_limits_are_verified_as_they_were_published_when_the_forecast_has_changed(model):
    _, network = model(street_script(1, seed=0, span_m=1500))
    designer, home = Designer(network), {"max_export_kw": 60}
    result = designer.design(make_case(network, home))
    for holds in (False, True):
        later = home | {"load_kw": 3, "holds_site_limits": holds}
        assert designer.verify(make_case(network, later, v_max_pu=1.04), result).holds != holds


def test_a_rare_load_that_breaks_a_limit_doesnt_excuse_breaking_it_at_the_forecast(model):
    _, network = model(street_script(1, seed=0, span_m=1500))
    designer, home = Designer(network), {"max_import_kw": 60, "holds_site_limits": True}
    result = designer.design(make_case(network, home, v_min_pu=0.94))
    case = make_case(network, home | {"scenario_load_kw": [7]}, v_min_pu=0.95)
    assert not designer.verify(case, result).holds


def test_one_that_is_counted_on_to_go_by_its_kw_limits_gets_no_reactive_power_to_spare(street):
    each = {
        "h1": {"holds_site_limits": True},
        "h2": {"solar_kwp": 8, "max_import_kw": 0},
        "h3": {"scenario_load_kw": [1]},
    }
    rows = design_envelopes(street[1], make_case(street[1], each=each, solar_spread=0.5)).customers
    assert [any(q for _, q in row.polygon) for row in rows[:3]] == [False, False, True]


@pytest.mark.parametrize(
    ("each", "message"),
    [
        ({"h1": {"solar_kwp": 5}}, "only flexibility is solar"),
        (
            {"h1": {"scenario_load_kw": [1, 2]}, "h2": {"scenario_load_kvar": [1]}},
            "h1 has 2, h2 has 1",
        ),
    ],
)
def test_a_case_that_contradicts_itself_is_refused(street, each, message):
    with pytest.raises(ValidationError, match=message):
        make_case(street[1], each=each)
