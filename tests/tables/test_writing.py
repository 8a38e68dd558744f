import csv
import io
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from app.tables.writing import write_csv
from solver_core.formats.cells import as_first_written


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", ' =A1,"x"'])
def test_text_never_starts_a_formula(text):
    rows = list(csv.reader(io.StringIO(write_csv([text], [[text]]), newline="")))
    assert rows == [[f"'{text}"]] * 2
    assert as_first_written(rows[1][0]) == text


def test_other_values_keep_their_meaning():
    noon = datetime(2030, 1, 2, 12, tzinfo=ZoneInfo("Europe/Paris"))
    written = write_csv("abcde", [[-1.5, None, True, noon, "o'neil"]])
    assert written == "a,b,c,d,e\r\n-1.5,,true,2030-01-02T11:00:00Z,o'neil\r\n"
