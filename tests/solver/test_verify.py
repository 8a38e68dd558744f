"""Checking a published result against a network or limits that have changed since."""

import pytest

from solver_core import Designer, design_envelopes
from tests.readers.models import read_here
from tests.support.draws import draw_case
from tests.support.streets import NOMINAL_V, street_script

SETTINGS = {"path": "street.dss", "nominal_voltage_v": NOMINAL_V}


def street(folder, customers=24, span_m=40.0):
    (folder / "street.dss").write_text(street_script(customers, seed=1, span_m=span_m))
    return read_here(folder / "street.dss")


def changed(case, part, **changes):
    return case.model_copy(update={part: getattr(case, part).model_copy(update=changes)})


@pytest.mark.parametrize("seed", range(4))
def test_a_result_holds_on_its_own_and_a_stronger_network_but_not_a_weaker(tmp_path, seed):
    network = street(tmp_path)
    case = changed(draw_case(network.customer_ids, SETTINGS, seed), "network", source_pu=1.01)
    result = design_envelopes(network, case)

    own = Designer(network).verify(case, result)
    assert (own.holds, own.status) == (True, result.status)
    assert Designer(street(tmp_path, span_m=20.0)).verify(case, result).holds
    weaker = Designer(street(tmp_path, span_m=80.0)).verify(case, result)
    assert not weaker.holds
    assert "node" in weaker.reason
    lower = changed(case, "policy", v_max_pu=result.summary.ac.v_max_pu - 0.01)
    assert not Designer(network).verify(lower, result).holds


def test_a_customer_that_the_result_lacks_is_taken_at_its_firm_amounts(tmp_path):
    network = street(tmp_path)
    case = changed(draw_case(network.customer_ids, SETTINGS, 0), "network", source_pu=1.01)
    result = design_envelopes(network, case)
    grown = street(tmp_path, customers=25)

    def holds(**newcomer):
        row = type(case.customers[0])(id="h25", load_kw=0, load_kvar=0, **newcomer)
        with_it = case.model_copy(update={"customers": [*case.customers, row]})
        return Designer(grown).verify(changed(with_it, "policy", v_max_pu=1.052), result).holds

    assert holds(max_export_kw=40)
    assert not holds(max_export_kw=40, firm_export_kw=40)


def test_limits_that_leave_their_sets_are_checked_too(tmp_path):
    network = street(tmp_path)
    case = changed(draw_case(network.customer_ids, SETTINGS, 2), "network", source_pu=1.01)
    result = design_envelopes(network, case)
    assert result.cohorts
    for is_member in (True, False):
        rows = [
            row.model_copy(update={"export_kw": 50}) if bool(row.cohort) == is_member else row
            for row in result.customers
        ]
        assert (
            not Designer(network).verify(case, result.model_copy(update={"customers": rows})).holds
        )
