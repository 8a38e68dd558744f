"""The models of a folder to onboard, as the files that would be uploaded."""

import io
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from solver_core.errors import InputError, InputProblem
from solver_core.readers.archive import DAMAGE
from solver_core.readers.folder import ABSOLUTE, Folder, NotFoundError
from solver_core.readers.limits import MEGABYTE, ReadLimits

_LIMITS = ReadLimits()
_LEFT_BY_FILE_MANAGERS = ("thumbs.db", "desktop.ini", "__macosx")


@dataclass(frozen=True)
class Model:
    filename: str
    content: bytes


def load_model(root: Path, written: str) -> Model:
    """A file as it is, or a folder as a zip. `root` is resolved, and nothing outside it is read."""
    if ABSOLUTE.match(written):
        raise _refusal(f"{written} is a full path: give it from the folder of the table")
    try:
        path = _find(root, written)
        if path == root:
            raise _refusal("is the table's own folder: give each model a file or folder inside it")
        if path.is_dir():
            return Model(f"{path.name}.zip", _zipped(root, path, written))
        if not path.is_file():
            raise _refusal(f"{written} is not a plain file or a folder")
        _check_size(written, path.stat().st_size)
        return Model(path.name, path.read_bytes())
    except NotFoundError as error:
        cause = str(error)
        if "is outside" in cause:
            cause = f"{written} leads out of the folder of the table: copy the model into it"
        raise _refusal(cause.partition(". A model of several")[0]) from None
    except OSError as error:
        raise _refusal(f"{written} can't be read: {error.strerror}") from None
    except UnicodeError:
        raise _refusal(f"{written} holds a file whose name is not UTF-8: rename it") from None


def is_same_model(one: bytes, other: bytes) -> bool:
    """Zips are compared by the files in them, since zipping again changes their dates and order."""
    if one == other:
        return True
    try:
        with zipfile.ZipFile(io.BytesIO(one)) as ours, zipfile.ZipFile(io.BytesIO(other)) as theirs:
            sizes = _sizes(ours)
            return (
                sizes == _sizes(theirs)
                and sum(size for _, size in sizes) <= _LIMITS.size_mb * MEGABYTE
                and all(_unpacked(ours, *each) == _unpacked(theirs, *each) for each in sizes)
            )
    except (*DAMAGE, ValueError):
        return False


def _find(root: Path, written: str) -> Path:
    """As Windows would. That lists each folder on the way, which is slow with a fleet in it."""
    exact = Path(os.path.realpath(root / written))
    if exact.is_relative_to(root) and exact.exists():
        return exact
    return Folder(root).find(written, root)


def _sizes(archive: zipfile.ZipFile) -> list[tuple[str, int]]:
    return sorted((e.filename, e.file_size) for e in archive.infolist() if not e.is_dir())


def _unpacked(archive: zipfile.ZipFile, name: str, size: int) -> bytes:
    with archive.open(name) as entry:
        return entry.read(size)


def _zipped(root: Path, folder: Path, written: str) -> bytes:
    content, total = io.BytesIO(), 0
    with zipfile.ZipFile(content, "w") as archive:
        for count, path in enumerate(_entries(root, folder, ()), start=1):
            if count > _LIMITS.archive_files:
                raise _refusal(f"{written} holds over {_LIMITS.archive_files:,} files")
            if path.is_file():
                _check_size(written, total := total + path.stat().st_size)
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
    if not total:
        raise _refusal(f"{written} is an empty folder")
    return content.getvalue()


def _entries(root: Path, folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Links are followed while they stay inside `root`, so that models can share a file."""
    above = (*above, folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.lower() in _LEFT_BY_FILE_MANAGERS:
            continue
        target, label = Path(os.path.realpath(path)), path.relative_to(root).as_posix()
        if not target.is_relative_to(root):
            raise _refusal(f"{label} is a link that leads out of the folder of the table")
        if any(each.is_relative_to(target) for each in above):
            raise _refusal(f"{label} is a link to a folder that holds it")
        yield path
        if path.is_dir():
            yield from _entries(root, path, above)


def _check_size(written: str, size: int) -> None:
    if size > _LIMITS.size_mb * MEGABYTE:
        raise _refusal(f"{written} is larger than the limit of {_LIMITS.size_mb} MB")


def _refusal(message: str) -> InputError:
    return InputError(InputProblem("model", message))
