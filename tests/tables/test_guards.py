"""Files that would cost too much, or reach outside themselves."""

import zipfile
from dataclasses import replace

import pytest

from app.tables import forecasts, sheets, workbook
from tests.tables.samples import (
    SHEET_PART,
    WIDE,
    as_xlsx,
    forecast,
    parts_of,
    refusal,
    rewritten,
    zipped,
)

BOOK = as_xlsx(WIDE)
PARTS = parts_of(BOOK)


@pytest.mark.parametrize(
    ("limit", "extra", "cause"),
    [
        ({"files": 20}, {f"x{n}": b"" for n in range(20)}, "and the limit is 20"),
        ({"unpacked_mb": 1}, {"x": bytes(2**21)}, "unpacks to 2 MB"),
        ({"elements": 2000}, {"xl/worksheets/x": b"<a><b>" + b"<row/>" * 2000}, "too large"),
        (
            {"elements_held": 2000},
            {"xl/worksheets/x": b"<a><b><row>" + b"<c/>" * 2000},
            "too large",
        ),
        ({"elements_held": 2000}, {"xl/x": b"<a><b>" + b"<row/>" * 2000}, "too large"),
        ({"sheets": 5}, {"x": b"<a><b>" + b"<sheet/>" * 5}, "over 5 sheets"),
    ],
)
def test_each_limit_refuses(monkeypatch, limit, extra, cause):
    monkeypatch.setattr(workbook, "LIMITS", replace(workbook.LIMITS, **limit))
    assert len(forecast(BOOK)) == 2
    assert cause in refusal(forecast, zipped(PARTS | extra))


def test_rows_do_not_count_as_held_together(monkeypatch):
    monkeypatch.setattr(workbook, "LIMITS", replace(workbook.LIMITS, elements_held=2000))
    rows = [[1895572800 + 1800 * n, 1] for n in range(1000)]
    assert len(forecast(as_xlsx([["start", "ash"], *rows]))) == 1000


def test_entities_are_refused(tmp_path):
    (tmp_path / "private").write_text("secret")
    entity = f'<!DOCTYPE x [<!ENTITY e SYSTEM "{(tmp_path / "private").as_uri()}">]>'.encode()
    message = refusal(forecast, zipped(PARTS | {SHEET_PART: entity + PARTS[SHEET_PART]}))
    assert message == "file: the workbook has XML with a DTD, which is unsafe"


def test_nothing_is_unpacked(tmp_path, monkeypatch):
    (tmp_path / "inside").mkdir()
    monkeypatch.chdir(tmp_path / "inside")
    assert forecast(zipped(PARTS | {"../out": b"x", str(tmp_path / "abs"): b"x"})) == forecast(WIDE)
    assert [path.name for path in tmp_path.rglob("*")] == ["inside"]


def test_other_archives():
    assert "is not an xlsx workbook" in refusal(forecast, zipped({"content.xml": b"<a/>"}))
    assert "compressed in a way" in refusal(forecast, zipped(PARTS, zipfile.ZIP_BZIP2))
    assert "is damaged" in refusal(forecast, BOOK[:-50])
    assert "is damaged" in refusal(forecast, rewritten(BOOK, b"</sheetData>", b""))
    locked = bytearray(BOOK)
    locked[locked.index(b"PK\x01\x02") + 8] |= 1
    assert "is encrypted" in refusal(forecast, bytes(locked))


def test_far_cells_and_long_rows_are_bounded(monkeypatch):
    assert len(forecast(rewritten(BOOK, b'<row r="3"', b'<row r="999999999999"'))) == 2
    monkeypatch.setattr(sheets, "MAX_CELLS", 10_000)
    far = as_xlsx(WIDE, lambda book: book.active.cell(2, 16_000, "x"))
    assert "over 10,000 cells" in refusal(forecast, far)
    assert "over 10,000 cells" in refusal(forecast, "start,ash" + "," * 200 + "\nx" * 200)
    monkeypatch.setattr(forecasts, "MAX_LOADS", 100)
    assert "or 100 loads" in refusal(forecast, "start,end,ash\n2030-01-01,2030-02-01,1")
    assert "over 10,080 intervals" in refusal(forecast, "start,end,ash\n2030-01-01,2999-01-01,1")
