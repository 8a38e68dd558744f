"""Results and published sets in their stored forms, which docs/operating.md specifies.

Each form is lossless, and begins with its version. Release 0.1.0's forms are read in place.
"""

import struct
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from pydantic_core import from_json, to_json

from solver_core.formats.result import CohortEnvelope, Result

_VERSION = 1  # as a first byte, it can't be taken for zlib's, or for JSON
_HEADER = struct.Struct("<BI")  # the version, and then a count or a length
_LENGTH = struct.Struct("<I")
_STEPS_PER_UNIT = 10**7  # facets are rounded to these
_NO_COHORTS = b'"cohorts":[]'

# A customer's row is a JSON array: the version, these fields, and what limits each side.
ROW_FIELDS = (
    "id",
    "cohort",
    "export_kw",
    "import_kw",
    "q_setpoint_kvar",
    "site_export_kw",
    "site_import_kw",
    "polygon",
)
_LIMITS = ("export_limited_by", "import_limited_by")
# Stored by their places, so only ever add to the end.
LIMIT_KINDS = (
    "over_voltage",
    "under_voltage",
    "thermal",
    "capability",
    "no_supply",
    "override",
    "allocation",
)


def pack_row(row: dict[str, Any]) -> list[Any]:
    packed = [_VERSION, *(row[name] for name in ROW_FIELDS)]
    for limit in map(row.__getitem__, _LIMITS):
        packed += (LIMIT_KINDS.index(limit["kind"]), limit["element"]) if limit else (None, None)
    return packed


def unpack_row(packed: Sequence[Any]) -> dict[str, Any]:
    """Written out, as every poll for an envelope comes through here."""
    _require_known(packed[0])
    return {
        "id": packed[1],
        "cohort": packed[2],
        "export_kw": packed[3],
        "import_kw": packed[4],
        "q_setpoint_kvar": packed[5],
        "site_export_kw": packed[6],
        "site_import_kw": packed[7],
        "polygon": packed[8],
        "export_limited_by": _limit(packed[9], packed[10]),
        "import_limited_by": _limit(packed[11], packed[12]),
    }


def pack_result(result: Result) -> bytes:
    """Its cohorts come first, each whole in itself, so that one can be read without the rest."""
    cohorts = [_pack_cohort(cohort) for cohort in result.cohorts]
    rest = result.model_copy(update={"cohorts": []}).to_json()
    lengths = (_LENGTH.pack(len(each)) for each in cohorts)
    header = _HEADER.pack(_VERSION, len(cohorts))
    return b"".join([header, *lengths, *cohorts, zlib.compress(rest.encode())])


def unpack_result(packed: bytes) -> str:
    """The result file, as `Result.to_json` wrote it."""
    if _is_zlib(packed):
        return zlib.decompress(packed).decode()
    places = list(_cohort_places(packed))
    cohorts = [_unpack_cohort(packed[start : start + length]) for start, length in places]
    rest = zlib.decompress(packed[sum(places[-1]) if places else _HEADER.size :])
    return rest.replace(_NO_COHORTS, b'"cohorts":' + to_json(cohorts), 1).decode()


def cohorts_by_place(packed_result: bytes) -> list[list[int]]:
    """What `cohort_sets` keeps of a result's own cohorts: the version, a start and a length."""
    return [[_VERSION, *place] for place in _cohort_places(packed_result)]


def cohort_as_text(cohort: CohortEnvelope) -> str:
    """What it keeps of one that is in no result."""
    return b64encode(_pack_cohort(cohort)).decode()


def read_cohort(stored: bytes) -> CohortEnvelope:
    """From its part of a result, or from its row's JSON."""
    if stored.startswith(b"{"):
        return CohortEnvelope.model_validate_json(stored)
    packed = b64decode(from_json(stored)) if stored.startswith(b'"') else stored
    return CohortEnvelope.model_validate(_unpack_cohort(packed))


def _cohort_places(packed_result: bytes) -> Iterator[tuple[int, int]]:
    """Where each cohort starts in it, and its length."""
    version, count = _HEADER.unpack_from(packed_result)
    _require_known(version)
    start = _HEADER.size + count * _LENGTH.size
    for (length,) in _LENGTH.iter_unpack(packed_result[_HEADER.size : start]):
        yield start, length
        start += length


def _pack_cohort(cohort: CohortEnvelope) -> bytes:
    """Its numbers as whole steps. The few that are not, or are too large, are listed in full."""
    import numpy as np  # only here, to keep it out of the API's start-up

    a_p, a_q, b = cohort.halfspaces.a_p, cohort.halfspaces.a_q, cohort.halfspaces.b
    numbers = np.fromiter(chain(*a_p, *a_q, b), np.float64, len(b) * (2 * len(cohort.members) + 1))
    steps = np.rint(numbers.clip(-200, 200) * _STEPS_PER_UNIT).astype(np.int32)
    inexact = (steps / _STEPS_PER_UNIT).view(np.int64) != numbers.view(np.int64)
    steps[inexact] = 0
    head = {
        "cohort": cohort.model_dump(exclude={"halfspaces"}),
        "exact": list(zip(inexact.nonzero()[0].tolist(), numbers[inexact].tolist(), strict=True)),
    }
    # With the sign in the lowest bit, and bytes of like weight together, the high ones compress.
    planes = ((steps << 1) ^ (steps >> 31)).astype("<i4").view(np.uint8).reshape(-1, 4).T
    packer, text = zlib.compressobj(level=3), to_json(head)
    parts = [text, *(plane.tobytes() for plane in planes)]
    blocks = [packer.compress(part) + packer.flush(zlib.Z_BLOCK) for part in parts]
    return b"".join([_HEADER.pack(_VERSION, len(text)), *blocks, packer.flush()])


def _unpack_cohort(packed: bytes) -> dict[str, Any]:
    """Without numpy, which an API process that only answers polls never loads."""
    version, length = _HEADER.unpack_from(packed)
    _require_known(version)
    body = zlib.decompress(packed[_HEADER.size :])
    head, count = from_json(body[:length]), (len(body) - length) // 4
    words = bytearray(4 * count)
    for plane in range(4):
        words[plane::4] = body[length + plane * count : length + (plane + 1) * count]
    folded = struct.unpack(f"<{count}I", words)
    numbers = [(~(each >> 1) if each & 1 else each >> 1) / _STEPS_PER_UNIT for each in folded]
    for place, number in head["exact"]:
        numbers[place] = number
    members = len(head["cohort"]["members"])
    facets = count // (2 * members + 1)
    rows = [numbers[row * members : (row + 1) * members] for row in range(2 * facets)]
    halfspaces = {"a_p": rows[:facets], "a_q": rows[facets:], "b": numbers[count - facets :]}
    return {**head["cohort"], "halfspaces": halfspaces}


def _limit(kind: int | None, element: str | None) -> dict[str, Any] | None:
    return None if kind is None else {"kind": LIMIT_KINDS[kind], "element": element}


def _is_zlib(packed: bytes) -> bool:
    return packed[0] & 0x0F == zlib.DEFLATED


def _require_known(version: int) -> None:
    if version != _VERSION:
        raise ValueError(f"a later release stored this, in version {version} of its form")
