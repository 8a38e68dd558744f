"""Meter files in a zip or under gzip. Nothing is ever unpacked to disk."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

from app.tables.reader import ZIP
from solver_core.errors import InputError, InputProblem
from solver_core.readers.archive import ENCRYPTED_FLAG

GZIP = b"\x1f\x8b"
MAX_UNPACKED_MB = 1024
MAX_FILES = 10_000

_MAX_DEPTH = 2  # the market's files are zips, which people gather in another
_NOT_DATA = (".pdf", ".doc", ".docx", ".md", ".png", ".jpg", ".xsl", ".xslt", ".xsd", ".html")


class Member(NamedTuple):
    name: str  # empty for a file that came by itself
    content: bytes
    share: float  # of the whole upload


class Unpacker:
    """The limits hold for all of an upload's archives together."""

    def __init__(self) -> None:
        self._bytes_left, self._files_left = MAX_UNPACKED_MB << 20, MAX_FILES

    def members(self, file: Member, depth: int = 0) -> Iterator[Member]:
        """In the order of their names. A workbook is one file, though it is a zip."""
        if not file.content.startswith((ZIP, GZIP)):
            yield file
            return
        if depth > _MAX_DEPTH:
            _refuse("has archives within archives within archives: unpack it")
        if file.content.startswith(GZIP):
            with _refusing_damage(), gzip.open(io.BytesIO(file.content)) as packed:
                # Its last bytes are the size, which refuses most that are too large at once.
                self._allow(int.from_bytes(file.content[-4:], "little"), 0, spend=False)
                content = packed.read(self._bytes_left + 1)
            self._allow(len(content), 1)
            yield from self.members(file._replace(content=content), depth + 1)
            return
        with _refusing_damage():
            archive = zipfile.ZipFile(io.BytesIO(file.content))
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            yield file
            return
        entries = sorted(filter(_is_data, archive.infolist()), key=lambda entry: entry.filename)
        # zipfile stops at the declared size, so a false one can't beat the limit.
        self._allow(size := sum(entry.file_size for entry in entries), len(entries))
        for entry in entries:
            if entry.flag_bits & ENCRYPTED_FLAG:
                _refuse("is a zip with a password: send it without")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                _refuse("is a zip that is compressed in an unusual way: zip it again")
            with _refusing_damage(), archive.open(entry) as packed_entry:
                content = packed_entry.read(entry.file_size)
            member = Member(entry.filename[-100:], content, file.share * entry.file_size / size)
            yield from self.members(member, depth + 1)

    def _allow(self, size: int, files: int, *, spend: bool = True) -> None:
        if size > self._bytes_left or files > self._files_left:
            limits = f"{MAX_UNPACKED_MB:,} MB or {MAX_FILES:,} files"
            _refuse(f"unpacks to over {limits}: send it in parts")
        if spend:
            self._bytes_left, self._files_left = self._bytes_left - size, self._files_left - files


def _is_data(entry: zipfile.ZipInfo) -> bool:
    name = entry.filename.lower().rpartition("/")[2]
    is_clutter = name.startswith((".", "readme", "thumbs.db", "desktop.ini"))
    return entry.file_size > 0 and not is_clutter and not name.endswith(_NOT_DATA)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
        _refuse(f"is an archive that is damaged or cut short: {str(error)[:200]}")


def _refuse(problem: str) -> NoReturn:
    raise InputError(InputProblem("file", problem)) from None
