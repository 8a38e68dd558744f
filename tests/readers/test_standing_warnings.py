"""Which of an import's warnings stay, under the settings of each design."""

import re

import pytest

from solver_core.formats.case import CaseNetwork, NetworkSettings
from solver_core.formats.report import SAFETY_CODES, bears_on_safety, standing_warnings
from solver_core.readers.starting_case import starting_case
from tests.readers.models import TAIL, VILLAGE, read_text
from tests.readers.promise import designed
from tests.support import REPOSITORY

NO_BASES = VILLAGE.replace(TAIL, "").replace("kvs=[11 0.4]", "kvs=[11 0.433]")


def codes(notices):
    return [notice.code for notice in notices]


def test_a_guessed_base_is_not_written_into_a_starting_case():
    network = read_text(NO_BASES)
    case, _ = starting_case(network, CaseNetwork(path="m"), 5, 5)
    assert case.network.nominal_voltage_v is None
    assert codes(designed(network, 5).warnings) == ["voltage_bases_assumed"]


@pytest.mark.parametrize(("nominal_v", "stays"), [(249.99, True), (250, False), (240.2, False)])
def test_only_a_chosen_base_settles_the_warning(nominal_v, stays):
    result = designed(read_text(NO_BASES), 5, nominal_voltage_v=nominal_v)
    assert ("voltage_bases_assumed" in codes(result.warnings)) == stays


def test_warnings_follow_the_settings_of_the_design_not_of_the_import():
    script, rated = VILLAGE.replace(" normamps=240", ""), {"line_ratings_a": {"MAIN": 200}}
    assert codes(designed(read_text(script, **rated), 5).warnings) == ["unrated_lines"]
    assert not designed(read_text(script, nominal_voltage_v=400), 5, **rated).warnings
    misspelt = NetworkSettings(line_ratings_a={"mian": 200})
    assert codes(standing_warnings(read_text(VILLAGE).report, misspelt)) == ["settings_mismatch"]


def test_a_report_from_format_1_keeps_its_warnings():
    report = read_text(VILLAGE.replace(" normamps=240", "")).report
    old = report.model_copy(update={"line_codes": None, "unrated_lines": None})
    assert codes(standing_warnings(old, NetworkSettings())) == ["unrated_lines"]


def test_only_settings_that_change_the_network_need_a_new_import():
    later = NetworkSettings(nominal_voltage_v=230, source_pu=1.02, line_ratings_a={"main": 9})
    assert NetworkSettings().same_import_as(later)
    assert not NetworkSettings().same_import_as(NetworkSettings(master="other.dss"))


def test_the_manual_lists_the_warnings_that_bear_on_safety():
    page = (REPOSITORY / "docs" / "networks.md").read_text()
    table = page.partition("### Warnings")[2].split("\n\n")[2]
    listed = {c for row in table.splitlines() for c in re.findall(r"`(\w+)`", row.split("|")[1])}
    assert listed == SAFETY_CODES
    assert bears_on_safety("unrated_lines")
    assert not bears_on_safety("commands_skipped")
