"""Cells that hold a period's start and its end, such as `11:00-11:30`."""

import re
from collections.abc import Sequence

from app.tables.faults import CellError
from app.tables.sheets import Cell, shown

CLOCK_ALONE = re.compile(r"\d\d?([:h]\d\d|\.\d\d$| ?[ap]\.?m)", re.IGNORECASE)
USUAL_LENGTHS_S = (300, 600, 900, 1200, 1800, 3600)

_CLOCK = r"(\d\d?)[:h.](\d\d)(?::\d\d)?( ?[ap]\.?m\.?)?"
_APART = re.compile(
    r"(.*\d[:h.]\d\d.*?)(?: - | ?[\u2013\u2014~] ?| (?:to|tot|bis|\u00e0) |/(?=\d{4}-))(\d.*)", re.I
)
_HYPHENATED = re.compile(rf"((?:.*[ t])?{_CLOCK})-({_CLOCK})", re.IGNORECASE)
_LONGEST = 120
_FURTHEST_WEST_MIN = 12 * 60


def split_ranges(cells: Sequence[Cell], are_clocks: bool) -> tuple[list[Cell], list[Cell]] | None:
    """The starts and the ends, if the cells are ranges. `are_clocks` if the date was apart."""
    texts = {cell for cell in cells if isinstance(cell, str) and len(cell) <= _LONGEST}
    halves = {text: (m[1], m[2]) for text in texts if (m := _APART.fullmatch(text))}
    hyphenated = [m for text in texts - halves.keys() if (m := _HYPHENATED.fullmatch(text))]
    if hyphenated and (halves or not _are_offsets(hyphenated, are_clocks)):
        halves |= {m[0]: (m[1], m[5]) for m in hyphenated}
    if not halves:
        return None
    pairs = [
        halves.get(cell, (cell, "")) if isinstance(cell, str) else (cell, "") for cell in cells
    ]
    return [start for start, _ in pairs], [end for _, end in pairs]


def _are_offsets(matches: Sequence[re.Match[str]], are_clocks: bool) -> bool:
    """`11:00-11:30` could be a time west of Greenwich. But an offset stays as the time goes on."""
    pairs = {(int(m[2]) * 60 + int(m[3]), int(m[6]) * 60 + int(m[7])) for m in matches}
    tails = {tail for _, tail in pairs}
    if any(m[8] for m in matches) or max(tails) > _FURTHEST_WEST_MIN:
        return False
    if len(tails) == len(pairs) and all((b - a) % 1440 * 60 in USUAL_LENGTHS_S for a, b in pairs):
        if len(pairs) > 1 or are_clocks:
            return False
        if not re.search(r"\d[Tt]\d|:\d\d:\d\d-\d\d:\d\d$", matches[0][0]):
            raise CellError(
                f"{shown(matches[0][0])} could be a range of times, or a time with an offset: "
                "put spaces around the hyphen of a range, or a T before a time with an offset"
            )
    # A table may have customers in several zones, but those are behind at different times of day.
    return len(tails) < len(pairs) or len(tails) == 1 or not tails & {head for head, _ in pairs}
