"""Read a network model: an OpenDSS master file, pandapower JSON, or a folder or zip holding one."""

import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.network.model import Network
from solver_core.readers.limits import ReadLimits
from solver_core.readers.sandbox.launch import read_in_sandbox

UPLOAD_LIMITS = ReadLimits()
TRUSTED_LIMITS = replace(UPLOAD_LIMITS, time_s=1800.0, memory_mb=32_768, size_mb=4096)


def read_network(
    path: str | PathLike[str], settings: NetworkSettings | None = None, *, trusted: bool = False
) -> Network:
    """Read a network model, in a process of its own.

    No model can write a file, run a program or load a library.

    Args:
        path: An OpenDSS master file, a pandapower JSON file, or a folder or zip that holds one.
        settings: Often a case's `network`. Only `master` and `merge_loads` affect the network.
            The others affect its report here, and are taken from the case at each design.
        trusted: A model can read only its own folder, unless it is trusted. That is for a file
            that the user named: it may include `../LineCodes.dss`, and gets more time and memory.
            A zip is always held to its own tree.

    Returns:
        The network, with a `report` of what was read, assumed and left out.

    Raises:
        InputError: The model is missing, can't be read, or holds something that isn't supported.
    """
    try:
        resolved = Path(path).resolve(strict=True)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(InputProblem(str(path), "there is no such file or folder")) from error
    if not (resolved.is_file() or resolved.is_dir()):
        raise InputError(InputProblem(str(path), "is not a plain file or a folder"))
    limits = TRUSTED_LIMITS if trusted else UPLOAD_LIMITS
    return read_in_sandbox(resolved, settings or NetworkSettings(), trusted, limits)


def read_upload(
    content: bytes,
    filename: str,
    settings: NetworkSettings | None = None,
    *,
    limits: ReadLimits = UPLOAD_LIMITS,
) -> Network:
    """Read an uploaded file or zip, alone in a new folder. `filename` only labels messages."""
    name = re.sub(r"[^\w .()+-]", "_", re.split(r"[\\/]", filename)[-1])[-60:].strip(" .")
    with TemporaryDirectory(prefix="leeway-upload-") as folder:
        path = Path(folder, name or "model").resolve()
        path.write_bytes(content)
        return read_in_sandbox(path, settings or NetworkSettings(), False, limits)
