"""Start the reading process and collect its answer."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import solver_core
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.network.model import Network
from solver_core.network.storage import load_network
from solver_core.readers.limits import ReadLimits
from solver_core.readers.sandbox import child

# The rest of the environment may hold secrets.
INHERITED = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "SYSTEMROOT")
UNCAUGHT_EXCEPTION = 1
OUT_OF_MEMORY_SIGNS = ("MemoryError", "llocat", "failed to map segment")


def read_in_sandbox(
    path: Path, settings: NetworkSettings, trusted: bool, limits: ReadLimits
) -> Network:
    request = {
        "path": str(path),
        "settings": settings.model_dump(include=set(NetworkSettings.model_fields)),
        "trusted": trusted,
        "limits": asdict(limits),
    }
    with TemporaryDirectory(prefix="leeway-read-") as folder:
        scratch = Path(folder).resolve()
        # `multiprocessing` would not do: a daemonic pool worker may not start children with it.
        try:
            with (scratch / "log").open("wb") as log:
                status = subprocess.run(
                    [sys.executable, "-B", "-P", "-X", "utf8", "-m", child.__name__],
                    input=json.dumps(request).encode(),
                    stdout=log,
                    stderr=log,
                    cwd=scratch,
                    env=_environment(scratch),
                    timeout=limits.time_s,
                    check=False,
                ).returncode
        except subprocess.TimeoutExpired as error:
            problem = f"reading it took longer than the limit of {limits.time_s:g} s"
            raise InputError(InputProblem(path.name, problem)) from error
        if status == 0 and (scratch / child.NETWORK_FILE).exists():
            return load_network((scratch / child.NETWORK_FILE).read_bytes())
        if status == 0:
            problems = json.loads((scratch / child.PROBLEMS_FILE).read_bytes())
            raise InputError(*(InputProblem(where, message) for where, message in problems))
        last_words = (scratch / "log").read_bytes()[-4000:].decode(errors="replace")
        raise _failure(path.name, status, last_words, limits)


def _environment(scratch: Path) -> dict[str, str]:
    search_path = [*filter(None, sys.path), str(Path(solver_core.__file__).parents[1])]
    return {
        **{name: os.environ[name] for name in INHERITED if name in os.environ},
        **dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
        **dict.fromkeys(("HOME", "TMPDIR"), str(scratch)),
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in search_path),
        "LC_ALL": "C.UTF-8",
    }


def _failure(name: str, status: int, last_words: str, limits: ReadLimits) -> Exception:
    if any(sign in last_words for sign in OUT_OF_MEMORY_SIGNS):
        problem = f"reading it needs more memory than the limit of {limits.memory_mb:,} MB"
    elif status != UNCAUGHT_EXCEPTION:
        cause = signal.strsignal(-status) if status < 0 else f"status {status}"
        problem = (
            f"the reader stopped on it ({cause}). Check that the model runs in the program that "
            "it was written for"
        )
    else:
        return RuntimeError(f"the model reader failed on {name}:\n{last_words}")
    return InputError(InputProblem(name, problem))
