"""Several loads as one customer."""

import numpy as np
import pytest
from pydantic import ValidationError

from solver_core.formats.case import NetworkSettings
from tests.readers.models import SPLIT_PHASE, VILLAGE, read_text, refusal, village_with, warnings_of
from tests.readers.promise import designed, solved, volts_across
from tests.readers.references import node_volts

SERVICE = SPLIT_PHASE.partition("New Load")[0]
HOUSE = f"""{SERVICE}
New Load.Elm_1 bus1=home.1 phases=1 kv=0.12 kw=1.5 kvar=0
New Load.Elm_2 bus1=home.2 phases=1 kv=0.12 kw=1.5 kvar=0
New Generator.roof bus1=home.1.2 phases=1 kv=0.24 kw=7 kvar=0
"""


def one_phase_loads(*names, bus="end.3"):
    return "".join(f"New Load.{name} bus1={bus} phases=1 kv=0.23 kw=1\n" for name in names)


@pytest.mark.parametrize(
    ("setting", "customer"),
    [("name", "elm"), ("bus", "home"), ({"No7": ["elm_1", "ELM_2"]}, "no7")],
)
def test_a_house_with_a_load_on_each_leg_is_one_customer(setting, customer):
    network = read_text(HOUSE, merge_loads=setting)
    assert network.customer_ids == (customer,)
    assert network.model_load_kva == pytest.approx([-4])
    assert not warnings_of(network).keys() & {"generator_phases_differ", "phases_evened"}
    leg = network.node_names.index("home.2")
    assert abs(node_volts(network, network.model_load_kva)[leg]) == pytest.approx(
        volts_across(solved(HOUSE), "elm_2"), abs=1e-3
    )


def test_its_envelope_holds_for_an_inverter_across_both_legs():
    script = HOUSE.replace("length=30", "length=90")
    [house] = designed(read_text(script, merge_loads="name"), 40, merge_loads="name").customers
    engine = solved(f"{script}Generator.roof.kw={7 + house.export_kw} kvar=0")
    assert 1.04 < volts_across(engine, "elm_1") / 120 <= 1.05


def test_loads_on_the_same_phase_share_one_port():
    network = read_text(village_with(one_phase_loads("bt_17_m1", "bt_17_m2")), merge_loads="name")
    assert network.customer_ids == ("bakery", "mill", "cottage", "bt_17")
    assert np.bincount(network.ports.customer).tolist() == [3, 1, 1, 1]
    assert network.model_load_kva[3].real == pytest.approx(2)


def test_names_match_however_their_accents_are_stored():
    script = village_with(one_phase_loads("cafe\u0301_1", "caf\u00e9_2"))
    for setting in ("name", {"caf\u00e9": ["caf\u00e9_1", "cafe\u0301_2"]}):
        assert read_text(script, merge_loads=setting).customer_ids[3:] == ("caf\u00e9",)


def test_evening_out_unlike_legs_is_warned_of():
    network = read_text(HOUSE.replace("kw=1.5", "kw=4", 1), merge_loads="name")
    assert warnings_of(network)["phases_evened"].endswith(": elm.")


@pytest.mark.parametrize(
    ("script", "setting"),
    [
        (HOUSE, "name"),
        (village_with(one_phase_loads("4711a", "4711b")), "name"),
        (SPLIT_PHASE, "bus"),
        (village_with(one_phase_loads("load1", "load2")), None),
        (village_with(one_phase_loads("h_1", "h_2") + one_phase_loads("h_3", bus="board.1")), None),
    ],
    ids=["legs", "letters", "a split-phase service", "neighbours", "numbered along a street"],
)
def test_merging_is_suggested_where_loads_look_like_one_premises(script, setting):
    suggestion = warnings_of(read_text(script)).get("loads_share_premises")
    assert suggestion.endswith(f'"{setting}".') if setting else suggestion is None
    assert "loads_share_premises" not in warnings_of(read_text(script, merge_loads="name"))


def test_a_merged_customer_never_takes_another_loads_id():
    script = village_with(one_phase_loads("end", bus="board.1") + one_phase_loads("shed"))
    network = read_text(script, merge_loads="bus")
    assert network.customer_ids == ("bakery", "mill", "cottage", "end")
    assert network.model_load_kva.real == pytest.approx([18, 5.5, 2, 1])


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"a": ["mil"]}, "merge_loads.a: the model has no load mil in service; did you mean mill?"),
        ({"a": ["mill", "bakery"]}, "these loads are at end, corner"),
        ({"bakery": ["mill"]}, "another load has this name"),
    ],
)
def test_a_list_that_does_not_fit_the_model_is_refused(setting, words):
    assert words in refusal(read_text, VILLAGE, merge_loads=setting)


@pytest.mark.parametrize("setting", [True, "meter", ["a"], {"a": []}, {"a": ["x"], "b": ["X"]}])
def test_a_malformed_setting_gets_one_error(setting):
    with pytest.raises(ValidationError) as raised:
        NetworkSettings(merge_loads=setting)
    assert raised.value.error_count() == 1


def test_merging_otherwise_needs_a_new_import():
    assert not NetworkSettings(merge_loads="bus").same_import_as(NetworkSettings())
