import json

import pytest

from solver_core.readers.case_file import read_case
from tests.readers.models import refusal, write

CASE = {
    "network": {"path": "Master.dss", "line_ratings_a": {"main": 200}},
    "policy": {"v_max_pu": 1.06, "ac_secure": True},
    "customers": [
        {"id": "mill", "load_kw": 1.5, "load_kvar": 0.5, "max_export_kw": 5},
        {"id": "châlet", "load_kw": -2, "load_kvar": 0},
    ],
}
TEXT = json.dumps(CASE, indent=1, ensure_ascii=False)


@pytest.fixture
def read(tmp_path):
    return lambda content: read_case(write(tmp_path, {"case.json": content}) / "case.json")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
def test_any_usual_encoding_reads_the_same(read, encoding):
    case = read(TEXT.replace("\n", "\r\n").encode(encoding))
    assert case.model_dump(exclude_unset=True) == CASE


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (
            "max_export_kw",
            "max_exprot_kw",
            "(customer mill): unknown key; did you mean max_export_kw?",
        ),
        ("v_max_pu", "V_MAX_PU", "policy.V_MAX_PU: unknown key; did you mean v_max_pu?"),
        ('"policy"', '"polcy"', "did you mean policy?"),
        ("v_max_pu", "source_pu", "it belongs under network"),
        ("v_max_pu", "zzz", "the keys here are v_min_pu"),
        ('"load_kw": -2,', "", "customers[1].load_kw (customer châlet): is required"),
        (": 5", ": -5", "customers[0].max_export_kw (customer mill): should be greater"),
        (": 5", ": true", "(customer mill): should be a number, not true"),
        (": 200", ": true", "network.line_ratings_a.main: should be a number"),
        (": 200", ': 200, "MAIN": 400', "network.line_ratings_a: listed more than once: main"),
        ("1.5", "NaN", "customers[0].load_kw (customer mill): should be a finite number"),
        ("1.5", '"1,5"', 'should be a valid number, unable to parse string as a number, not "1,5"'),
        ("1.06", "253", "policy.v_max_pu: should be less than or equal to 1.5, not 253"),
        ("châlet", "MILL", "customers: listed more than once: mill"),
        ('"load_kvar": 0.5', '"load_kw": 0.5', "customer mill, load_kw: is given more than once"),
        ("1.5", "1,5", "line 15, column 17: not valid JSON: write decimals with a point"),
        ("true", "true,", "remove the comma"),
        ("true", "true // always", "JSON has no comments"),
        ('"mill"', "\u201cmill\u201d", "straight double quotes"),
        ("Master.dss", "models\\Master.dss", "write paths with /"),
        ("Master.dss", "models\\new.dss", "network.path: has a control character"),
        (TEXT, "[]", "a case must be a JSON object"),
        (TEXT, " ", "the file is empty"),
        (TEXT, "[" * 100_000, "nests too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_slip_is_named_with_its_mend(read, old, new, expected):
    assert old in TEXT
    assert expected in refusal(read, TEXT.replace(old, new))


def test_every_fault_comes_in_one_answer(read):
    assert len(refusal(read, TEXT.replace("load_kvar", "kvar")).splitlines()) == 4


def test_a_windows_path_works_anywhere(read):
    assert (
        read(TEXT.replace("Master.dss", "..\\\\grid\\\\Master.dss")).network.path
        == "../grid/Master.dss"
    )


def test_a_missing_file_is_bad_input(tmp_path):
    assert "can't be read" in refusal(read_case, tmp_path / "case.json")


def test_the_shared_cases_read(shared):
    paths = [path for path in (shared / "cases").glob("*.json") if path.name != "targets.json"]
    assert paths
    for path in paths:
        assert (path.parent / read_case(path).network.path).is_file()
