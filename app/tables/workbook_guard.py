"""Bound what opening a workbook can cost, before any library builds objects from it."""

import io
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from typing import NoReturn
from xml.parsers import expat

from solver_core.errors import InputError, InputProblem
from solver_core.readers.archive import ENCRYPTED_FLAG
from solver_core.readers.limits import MEGABYTE

# The parts that are read a piece at a time, with the depth and the name of a piece.
_STREAMED = {"xl/worksheets/": (3, "row"), "xl/sharedStrings": (2, "si")}


@dataclass(frozen=True)
class WorkbookLimits:
    files: int = 2000
    unpacked_mb: int = 256
    sheets: int = 100
    elements: int = 12_000_000
    elements_held: int = 500_000  # in memory together: one row, and all that is not in a row


def check_workbook(content: bytes, limits: WorkbookLimits) -> None:
    """Nothing is ever unpacked to disk, so the names of the parts can lead nowhere."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = archive.infolist()
        if len(entries) > limits.files:
            _refuse(f"holds {len(entries):,} files, and the limit is {limits.files:,}")
        # zipfile stops at the declared size, so a false one can't beat the limit.
        if (size_mb := sum(entry.file_size for entry in entries) / MEGABYTE) > limits.unpacked_mb:
            _refuse(f"unpacks to {size_mb:,.0f} MB, and the limit is {limits.unpacked_mb} MB")
        if len({entry.filename for entry in entries}) < len(entries):
            _refuse("holds two parts of the same name: save it again")
        census = _Census(limits)
        for entry in entries:
            if entry.flag_bits & ENCRYPTED_FLAG:
                _refuse("is encrypted: save it without a password")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                _refuse("is compressed in a way that spreadsheets don't use: save it again")
            census.take(archive, entry)


class _Census:
    def __init__(self, limits: WorkbookLimits) -> None:
        self._limits = limits
        self._elements = self._held = self._sheets = self._depth = self._held_before_piece = 0
        self._piece = (0, "")

    def take(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> None:
        streamed = (piece for path, piece in _STREAMED.items() if entry.filename.startswith(path))
        self._piece, self._depth = next(streamed, (0, "")), 0
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.StartDoctypeDeclHandler = lambda *_: _refuse("has XML with a DTD, which is unsafe")
        # Pictures are not XML. A part that is needed fails again, at the same place, when read.
        with archive.open(entry) as part, suppress(expat.ExpatError):
            while block := part.read(MEGABYTE):
                parser.Parse(block)

    def _open(self, name: str, _attributes: object) -> None:
        self._depth += 1
        if self._depth == self._piece[0]:
            self._held_before_piece = self._held
        self._elements += 1
        self._held += 1
        if self._elements > self._limits.elements or self._held > self._limits.elements_held:
            _refuse("is too large or too intricate: copy the table to a new one, or send CSV")
        if self._depth == 3 and name.rpartition(":")[2] == "sheet":
            self._sheets += 1
            if self._sheets > self._limits.sheets:
                _refuse(f"has over {self._limits.sheets} sheets")

    def _close(self, name: str) -> None:
        if self._depth == self._piece[0] and name.rpartition(":")[2] == self._piece[1]:
            self._held = self._held_before_piece
        self._depth -= 1


def _refuse(problem: str) -> NoReturn:
    raise InputError(InputProblem("file", f"the workbook {problem}"))
