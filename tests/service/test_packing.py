"""Results and sets come back from their stored forms exactly as they were."""

import json
import zlib
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import JSON, select, type_coerce, update

from app.operations.publications import figure, has_no_supply
from app.schemas.envelopes import CustomerRow
from app.store import packing
from app.store.tables import CohortSet, CustomerSet, Design
from solver_core.formats.result import CohortEnvelope, LimitKind, Result
from tests.service.driver import HOMES

NUMBERS = st.one_of(
    st.integers(-3 * 10**9, 3 * 10**9).map(lambda steps: steps / 10**7),
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from([0.0, -0.0, 1e-7, 200.0, -200.0]),
)
NAMES = st.text(max_size=4) | st.just('"cohorts":[]')
SUMMARY = dict.fromkeys(("objective", "range_kw", "area_kva2", "gini_p", "gini_area"), 0.1)


@st.composite
def cohorts(draw):
    members, facets = draw(st.lists(NAMES, min_size=1, max_size=3)), draw(st.integers(0, 3))

    def numbers(count):
        return [draw(NUMBERS) for _ in range(count)]

    a_p, a_q = ([numbers(len(members)) for _ in range(facets)] for _ in range(2))
    halfspaces = {"a_p": a_p, "a_q": a_q, "b": numbers(facets)}
    return CohortEnvelope(
        id=draw(NAMES), members=members, export_kw=draw(NUMBERS), import_kw=1, halfspaces=halfspaces
    )


def row(name, kind="thermal"):
    figures = ("export_kw", "import_kw", "q_setpoint_kvar", "site_export_kw", "site_import_kw")
    return {
        "id": name,
        "cohort": None,
        **{field: place / 3 for place, field in enumerate(figures)},
        "polygon": [(0.1, -0.0)],
        "export_limited_by": {"kind": kind, "element": "line.a"},
        "import_limited_by": {"kind": "capability", "element": None},
    }


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(cohorts(), max_size=3), NAMES)
def test_a_result_comes_back_byte_for_byte_and_each_cohort_alone(sets, name):
    summary = SUMMARY | {"engine": "structured", "design_s": 0.5}
    result = Result(
        status="linear", customers=[row(name)], cohorts=sets, summary=summary, warnings=[]
    )
    packed = packing.pack_result(result)
    assert packing.unpack_result(packed) == result.to_json()
    for cohort, (_, start, length) in zip(sets, packing.cohorts_by_place(packed), strict=True):
        as_text = json.dumps(packing.cohort_as_text(cohort)).encode()
        for stored in (packed[start : start + length], as_text):
            assert packing.read_cohort(stored).model_dump_json() == cohort.model_dump_json()


@pytest.mark.parametrize("kind", [*get_args(LimitKind), "override", "allocation"])
def test_a_row_keeps_every_field(kind):
    whole = CustomerRow(**row("ash", kind) | {"import_limited_by": None}).model_dump()
    assert packing.unpack_row(packing.pack_row(whole)) == whole


def test_a_later_version_is_refused():
    with pytest.raises(ValueError, match="version 2"):
        packing.unpack_result(bytes([2, 0, 0, 0, 0]))
    with pytest.raises(ValueError, match="version 2"):
        packing.unpack_row([2, *packing.pack_row(row("ash"))[1:]])


def test_the_first_releases_forms_give_the_same_answers(designed, service):
    path = f"/v1/runs/{designed.envelope()['run_id']}/result"

    def answers():
        query = select(figure(CustomerSet.envelope, "site_import_kw"))
        query = query.add_columns(has_no_supply(CustomerSet.envelope))
        with service.database.reading() as session:
            figures = session.execute(query.order_by(CustomerSet.customer_id)).all()
        served = [designed.envelope(home) for home in HOMES]
        return designed.send("GET", path).content, served, designed.cohort(), figures

    before = answers()
    result = json.loads(before[0])
    assert before[3] == [(each["site_import_kw"], False) for each in result["customers"]]
    with service.database.writing() as session:
        assert len(session.scalar(select(Design.packed_result))) < len(zlib.compress(before[0]))
        session.execute(update(Design).values(packed_result=zlib.compress(before[0])))
        session.execute(update(CohortSet).values(envelope=result["cohorts"][0]))
        for each in result["customers"]:
            its_row = update(CustomerSet).where(CustomerSet.customer_id == each["id"])
            session.connection().execute(its_row.values(envelope=type_coerce(each, JSON)))
    assert answers() == before
