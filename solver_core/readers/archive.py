"""Unpack a zip that may be hostile."""

import lzma
import re
import stat
import zipfile
import zlib
from pathlib import Path

from solver_core.errors import InputError, InputProblem
from solver_core.readers.folder import ABSOLUTE
from solver_core.readers.limits import MEGABYTE, ReadLimits

MAX_PATH_CHARACTERS = 240
MAX_PATH_DEPTH = 20
ENCRYPTED_FLAG, UTF8_FLAG = 0x1, 0x800
DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OSError)


def unpack(archive: Path, target: Path, limits: ReadLimits) -> None:
    """Check every entry, then write the plain files under `target`."""
    try:
        with zipfile.ZipFile(archive) as opened:
            for parts, entry in _checked_entries(opened.infolist(), archive.name, limits).items():
                destination = target.joinpath(*parts)
                destination.parent.mkdir(parents=True, exist_ok=True)
                with opened.open(entry) as source, destination.open("xb") as copy:
                    # zipfile stops at the declared size, so a false one can't beat the limit.
                    while block := source.read(MEGABYTE):
                        copy.write(block)
    except InputError:
        raise
    except (*DAMAGE, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(
            InputProblem(archive.name, f"the zip can't be unpacked: {cause}")
        ) from error


def _checked_entries(
    entries: list[zipfile.ZipInfo], archive: str, limits: ReadLimits
) -> dict[tuple[str, ...], zipfile.ZipInfo]:
    if len(entries) > limits.archive_files:
        problem = f"holds {len(entries):,} files, and the limit is {limits.archive_files:,}"
        raise InputError(InputProblem(archive, problem))
    if (size_mb := sum(entry.file_size for entry in entries) / MEGABYTE) > limits.size_mb:
        problem = f"unpacks to {size_mb:,.0f} MB, and the limit is {limits.size_mb:,} MB"
        raise InputError(InputProblem(archive, problem))
    files: dict[tuple[str, ...], zipfile.ZipInfo] = {}
    for entry in entries:
        name = _name(entry)
        parts = tuple(part for part in re.split(r"[\\/]", name) if part not in ("", "."))
        if reason := _objection(entry, name, parts) or (parts in files and "is in the zip twice"):
            raise InputError(InputProblem(f"{archive}, {name[:MAX_PATH_CHARACTERS]}", reason))
        if parts and not name.endswith(("/", "\\")) and parts[0] != "__MACOSX":
            files[parts] = entry
    return files


def _name(entry: zipfile.ZipInfo) -> str:
    """Many tools write UTF-8 names without saying so."""
    try:
        return (
            entry.filename
            if entry.flag_bits & UTF8_FLAG
            else entry.filename.encode("cp437").decode()
        )
    except UnicodeError:
        return entry.filename


def _objection(entry: zipfile.ZipInfo, name: str, parts: tuple[str, ...]) -> str:
    if ABSOLUTE.match(name) or ".." in parts:
        return "the path leads outside the zip"
    if len(name) > MAX_PATH_CHARACTERS or len(parts) > MAX_PATH_DEPTH:
        return f"the path is over {MAX_PATH_CHARACTERS} characters or {MAX_PATH_DEPTH} folders long"
    if stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG, stat.S_IFDIR):
        return "is a link or a device, and only plain files are allowed"
    if entry.flag_bits & ENCRYPTED_FLAG:
        return "is encrypted: make the zip without a password"
    return ""
