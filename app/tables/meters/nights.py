"""Readings that say homes export all night most likely have their sign reversed."""

from collections.abc import Mapping
from typing import NamedTuple

from solver_core.formats.result import Notice
from solver_core.notices import some_of

NIGHT_ENDS_S = 4 * 3600  # after local midnight

_NEARLY_ALL = 0.9
_MOST_OF_A_NIGHT_S = 3 * 3600


class Night(NamedTuple):
    """A customer's readings in the small hours."""

    measured_s: float
    exporting_s: float


def night_warnings(nights: Mapping[str, Night], fewest: int = 1) -> list[Notice]:
    """A battery can export for a while. So it takes hours, or else `fewest` customers and all."""
    measured = {name: night for name, night in nights.items() if night.measured_s}
    suspects = {n: s for n, (s, exporting_s) in measured.items() if exporting_s >= _NEARLY_ALL * s}
    if len(suspects) < max(len(measured), fewest):
        suspects = {name: s for name, s in suspects.items() if s >= _MOST_OF_A_NIGHT_S}
    message = (
        f"the readings say that {some_of(suspects)} export at night. If those are imports, send "
        "them again with export positive or, for a file, with ?positive=import"
    )
    return [Notice(code="exports_at_night", message=message)] if suspects else []
