"""Read a model in this process. Only the sandbox calls this: a bad model can crash the engine."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.formats.result import Notice
from solver_core.network.model import Network
from solver_core.readers.archive import unpack
from solver_core.readers.assembly.assemble import assemble
from solver_core.readers.circuit import Circuit
from solver_core.readers.folder import Folder
from solver_core.readers.limits import MEGABYTE, ReadLimits
from solver_core.readers.master import choose_master
from solver_core.readers.text import SAMPLE_BYTES, decode

ZIP_MARK = b"PK"
OTHER_FORMATS = {
    b"\x1f\x8b": "a gzip archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"<?xml": "XML",
    b"%PDF": "a PDF",
    b"SQLite format": "a database",
    **{bytes([0x80, protocol]): "a Python pickle" for protocol in (2, 3, 4, 5)},
}


def read_model(
    path: Path, settings: NetworkSettings, trusted: bool, scratch: Path, limits: ReadLimits
) -> Network:
    """`path` is resolved, and `scratch` is an empty folder to work in."""
    label = path.name
    try:
        master, folder, notices = _locate(path, settings.master, trusted, scratch, limits)
        label = folder.label(master)
        if master.stat().st_size > limits.size_mb * MEGABYTE:
            raise InputError(
                InputProblem(label, f"is larger than the limit of {limits.size_mb} MB")
            )
        circuit = _read_circuit(master, folder, scratch, limits)
        return assemble(replace(circuit, warnings=[*notices, *circuit.warnings]), settings, label)
    except InputError as error:
        raise InputError(
            *(InputProblem(f.where or label, f.message) for f in error.faults)
        ) from error


def _locate(
    path: Path, named: str | None, trusted: bool, scratch: Path, limits: ReadLimits
) -> tuple[Path, Folder, list[Notice]]:
    if path.is_dir():
        folder = Folder(path, confined=not trusted)
    elif _start(path).startswith(ZIP_MARK) or path.suffix.lower() == ".zip":
        folder = Folder(scratch / "unpacked")
        folder.root.mkdir()
        unpack(path, folder.root, limits)
    else:
        return path, Folder(path.parent, confined=not trusted), []
    master, notices = choose_master(folder, named)
    return master, folder, notices


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(SAMPLE_BYTES)


def _read_circuit(master: Path, folder: Folder, scratch: Path, limits: ReadLimits) -> Circuit:
    """Each format's library is imported only when needed: they are slow to load."""
    start, label = _start(master), folder.label(master)
    for mark, description in OTHER_FORMATS.items():
        if start.startswith(mark):
            problem = f"is {description}. Leeway reads OpenDSS scripts, pandapower JSON and zips"
            raise InputError(InputProblem(label, problem))
    if master.suffix.lower() != ".json" and not decode(start)[0].lstrip().startswith("{"):
        with _without_pandas():
            from solver_core.readers.opendss.reader import read_opendss

        return read_opendss(master, folder, scratch, limits)
    if find_spec("pandapower") is None:
        problem = "reading pandapower JSON needs an extra: pip install 'leeway-doe[pandapower]'"
        raise InputError(InputProblem(label, problem))
    from solver_core.readers.pandapower.reader import read_pandapower

    return read_pandapower(master, label)


@contextmanager
def _without_pandas() -> Iterator[None]:
    """opendssdirect loads pandas if it can, which is a quarter of a small model's reading time."""
    hidden = sys.modules.setdefault("pandas", None) is None  # type: ignore[arg-type]
    try:
        yield
    finally:
        if hidden:
            del sys.modules["pandas"]
