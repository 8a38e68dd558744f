"""A volt-var curve in one cell: a preset's name, or points such as `207:2.2 220:0 258:-3`."""

import re

from app.tables.faults import CellError
from app.tables.numbers import Numbers
from app.tables.sheets import Cell, shown
from app.tables.table import Column, Table

_NUMBER = r"[-+\u2212]?(?:\d+(?:[.,]\d+)?|\.\d+)"
_COLON = r" ?(?:v ?)?: ?"
# Digits that lead to a colon are the next point's volts, and no decimals of this one's kvar.
_WITH_COLON = re.compile(rf"({_NUMBER}){_COLON}({_NUMBER})(?![\d.]*{_COLON})(?: ?kvar)?", re.I)
# As in JSON, where the comma between the two leaves only the point for decimals.
_IN_BRACKETS = re.compile(r"[(\[] ?([-+\u2212\d.]+) ?, ?([-+\u2212\d.]+) ?[)\]]")
_BETWEEN_POINTS = re.compile(r"[\s;|,\[\]]*")
_LONGEST = 400


def read_curves(table: Table, column: Column) -> list[str | list[tuple[float, float]] | None]:
    """Names are left for the schema to know."""
    pairs = {cell: _pairs(cell) for cell in column.cells if isinstance(cell, str)}
    figures = (figure for own in pairs.values() for pair in own for figure in pair)
    numbers = Numbers(figures, table.options.decimal, table.sheet.delimiter)

    def read(cell: Cell) -> str | list[tuple[float, float]]:
        if isinstance(cell, str) and cell[0].isalpha():
            return cell
        if not isinstance(cell, str) or not pairs[cell]:
            advice = "write volts and kvar as 207:2.2 220:0 240:0 258:-3, or name a preset"
            raise CellError(f"{shown(cell)} is not a curve: {advice}", "not a curve")
        return [(numbers.read(volts), numbers.read(kvar)) for volts, kvar in pairs[cell]]

    return table.read(column, read)


def _pairs(cell: str) -> list[tuple[str, str]]:
    """Empty unless the whole cell is points."""
    text = " ".join(cell.split())
    for point in (_WITH_COLON, _IN_BRACKETS) if len(text) <= _LONGEST else ():
        if _BETWEEN_POINTS.fullmatch(point.sub(" ", text)):
            return point.findall(text)
    return []
