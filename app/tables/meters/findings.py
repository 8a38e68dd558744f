"""What reading a meter file has left out or taken for granted, to be told as warnings."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from solver_core.formats.result import Notice
from solver_core.notices import count_of, some_of

# By code. Those that count things have the noun first.
_COUNTED = {
    "repeats": ("identical repeat", "left out {}"),
    "missing_values": ("missing value", "left out {}, which the file has empty or flags as null"),
    "revised": ("value", "took the latest version of {}, which the file has more than once"),
    "estimated": (
        "reading",
        "the file flags {} as estimated or substituted: neither forecasts nor compliance use those",
    ),
    "repeated_hour": (
        "value",
        "left out {} in the hour that is repeated in autumn, which the file has only once. If it "
        "keeps one offset all year, send it again with that, as in ?timezone=+01:00",
    ),
}
_NAMED = {
    "unknown_meters": "left out the meters {}, which are no customer's connection_point_id",
    "left_out": "left out {}",
    "unknown_quality": "took readings with the quality {} as measured",
    "assumed_length": "with no `end` column, rows were taken to last {}",
    "read_as": "took {}",
    "cut_short": "{} has no end record (900), so it may have been cut short",
    "looks_like_watts": "the power is so large that its unit may be wrong, for {}",
    "no_import": "the file has no general import for {}, which counts as 0 unless it is sent too",
    "sheet": "the sheet {} was read, and no other",
}


class Findings:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._names: defaultdict[str, dict[str, None]] = defaultdict(dict)

    def name(self, code: str, name: str) -> None:
        self._names[code][name] = None

    def names(self, code: str) -> list[str]:
        return list(self._names[code])

    def warnings(self) -> Iterator[Notice]:
        for code, message in _NAMED.items():
            if self._names[code]:
                yield Notice(code=code, message=message.format(some_of(self._names[code])))
        for code, (noun, message) in _COUNTED.items():
            if count := self.counts[code]:
                yield Notice(code=code, message=message.format(count_of(count, noun)))
