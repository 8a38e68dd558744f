"""CSV and its relatives, in any encoding and with any usual delimiter."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, count, islice

from app.schemas.tables import known_encoding
from app.tables.sheets import Cell, Row, Sheet, Unreadable, check_size, tidy
from solver_core.errors import InputError, InputProblem
from solver_core.readers.text import LEGACY_ENCODING, MARKS, decode

_DELIMITERS = ",;\t|"
_CODE_PAGES = (LEGACY_ENCODING, "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850")
_CODE_PAGES_TRIED = (*_CODE_PAGES, "mac_roman", "cp932", "gbk", "cp949")
_SAMPLE_BYTES, _SAMPLE_NAMES = 1 << 18, 50
_DISTINCT_CELLS_KEPT = 50_000
_PIECE, _LONGEST_LINE = 1 << 16, 1 << 23
_MOST_EMPTY_ROWS = 1 << 20  # a spreadsheet can save all of its rows
_BAD_QUOTES = Unreadable("has a quotation mark that is not closed, or text after a closing one")


class _Tidied(dict[str, str]):
    """Names and times repeat on every row of a long table, and need only be held once."""

    def __missing__(self, field: str) -> str:
        if len(self) > _DISTINCT_CELLS_KEPT:
            self.clear()
        self[field] = cell = tidy(field)
        return cell


def text_sheets(
    content: bytes,
    encoding: str | None,
    charset: str | None,
    names: Collection[str],
    most_cells: int | None = None,
) -> list[Sheet]:
    """The text as each delimiter would split it. `names` are likely to be in it."""
    text, guessed = _decoded(content, encoding, charset, names)
    if "\0" in text:
        raise InputError(
            InputProblem("file", "is neither text nor an xlsx workbook, or is damaged")
        )
    check_size(length := text.count("\n"), most_cells)
    return [
        Sheet(
            _rows(text, mark, most_cells), delimiter=mark, guessed_encoding=guessed, length=length
        )
        for mark in _DELIMITERS
    ]


def _decoded(
    content: bytes, encoding: str | None, charset: str | None, names: Collection[str]
) -> tuple[str, str]:
    """The text, and its code page if that is a guess."""
    text, is_legacy = decode(content)
    if is_legacy and content.startswith(tuple(mark for mark, _ in MARKS)):
        raise InputError(
            InputProblem("file", "is marked as UTF-16 or UTF-32, but is cut or damaged")
        )
    # Clients declare UTF-8 for whatever they send, so only another charset tells us anything.
    if is_legacy and charset and not charset.lower().startswith(("utf", "us-ascii")):
        with suppress(ValueError):
            encoding = encoding or known_encoding(charset)
    if encoding:
        try:
            return decode(content.decode(encoding).encode())[0], ""
        except ValueError:
            raise InputError(InputProblem("encoding", f"the file is not in {encoding}")) from None
    if not is_legacy:
        return text, ""
    code_page = _code_page_spelling(content[:_SAMPLE_BYTES], names)
    if code_page != LEGACY_ENCODING:
        return _decoded(content, code_page, None, ())
    return text, code_page


def _code_page_spelling(sample: bytes, names: Collection[str]) -> str:
    """The code page in which the most of these names appear."""
    telling = list(islice((name for name in names if not name.isascii()), _SAMPLE_NAMES))

    def names_found(code_page: str) -> int:
        text = sample.decode(code_page, "replace").lower()
        return sum(name in text for name in telling)

    return max(_CODE_PAGES_TRIED, key=names_found)


def _rows(text: str, delimiter: str, most_cells: int | None) -> Iterator[Row]:
    check_size(text.count(delimiter), most_cells)  # before any one row is built
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)', re.MULTILINE)
    lines = chain.from_iterable(io.StringIO(padding.sub('"', piece)) for piece in _pieces(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    seen = _Tidied()
    size = empty = 0
    for number in count(1):
        lines_before = reader.line_num
        try:
            fields = next(reader)
        except StopIteration:
            return
        except csv.Error:
            yield number, [_BAD_QUOTES]
            continue
        check_size(size := size + (len(fields) or 1), most_cells)
        if reader.line_num > lines_before + 1 and _swallows_rows(fields, delimiter):
            yield number, [_BAD_QUOTES]
            continue
        cells: list[Cell] = list(map(seen.__getitem__, fields))
        if any(cells):
            yield number, cells
        elif (empty := empty + 1) > _MOST_EMPTY_ROWS:
            raise InputError(InputProblem("file", f"has over {_MOST_EMPTY_ROWS:,} empty rows"))


def _pieces(text: str) -> Iterator[str]:
    """Of whole lines, so that a large text is never copied whole."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        if end - start > _LONGEST_LINE:
            raise InputError(InputProblem("file", "has a line that is too long for a table's"))
        yield text[start:end]
        start = end


def _swallows_rows(fields: list[str], delimiter: str) -> bool:
    """Two stray quotation marks make one cell of all the rows between them."""
    return any(
        line.count(delimiter) >= max(len(fields) - 1, 1)
        for field in fields
        for line in field.split("\n")[1:]
    )
