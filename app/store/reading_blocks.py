"""The stored form of readings: up to 48 of one customer's, of one length, in a block.

A block's periods follow one another from its start, and its place in time follows from any of
them. So a reading that is sent again finds the one that it replaces. Its content is a byte for the
version, and then under zlib a `RECORD` for each period that has a reading, in order.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from app.intervals import EARLIEST, INSTANT

MOST_PERIODS = 48
LONGEST_BLOCK = timedelta(hours=24)
IS_ESTIMATED, HAS_IMPORT = 1, 2  # the flags

RECORD = struct.Struct("<BBBq5d")
_VERSION = b"\x01"
_LONGEST_US = LONGEST_BLOCK // INSTANT


class Record(NamedTuple):
    """A figure that is not known is NaN.

    The last two are registers that `site_kw` includes, if a file gave it in parts. `HAS_IMPORT`
    says whether it includes the import register.
    """

    period: int  # its place in the block
    flags: int
    sender: int  # its place among the block's senders
    received_us: int
    site_kw: float
    site_kvar: float
    voltage_v: float
    controlled_kw: float
    export_kw: float


# The same layout, for numpy.
RECORD_FIELDS = list(zip(Record._fields, ["u1"] * 3 + ["<i8"] + ["<f8"] * 5, strict=True))


def microseconds(moment: datetime) -> int:
    return (moment - EARLIEST) // INSTANT


def moment_at(microseconds: int) -> datetime:
    return EARLIEST + microseconds * INSTANT


def place_of(start_us: int, length_us: int) -> tuple[int, int]:
    """The start of a reading's block, and its place there."""
    period = start_us // length_us % min(_LONGEST_US // length_us, MOST_PERIODS)
    return start_us - period * length_us, period


def packed(records: Iterable[Record]) -> bytes:
    return compressed(b"".join(RECORD.pack(*each) for each in records))


def compressed(records: bytes) -> bytes:
    # A small window is as good for so few bytes, and much quicker to set up.
    compressor = zlib.compressobj(level=1, wbits=12, memLevel=4)
    return _VERSION + compressor.compress(records) + compressor.flush()


def decompressed(content: bytes) -> bytes:
    if content[:1] != _VERSION:
        raise ValueError(f"a block of readings has the unknown version {content[0]}")
    return zlib.decompress(content[1:])


def unpacked(content: bytes) -> Iterator[Record]:
    return map(Record._make, RECORD.iter_unpack(decompressed(content)))


def extended(content: bytes, more: bytes, sender: int) -> bytes | None:
    """One block's records and then another's, from that sender. None if they would be unordered."""
    old, new = decompressed(content), bytearray(decompressed(more))
    if old[-RECORD.size] >= new[0]:  # a record's first byte is its period, and its third the sender
        return None
    new[2 :: RECORD.size] = [sender] * (len(new) // RECORD.size)
    return compressed(old + new)
