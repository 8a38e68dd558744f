"""Choose the file of a folder that describes the whole network."""

import re
from contextlib import suppress
from pathlib import Path

from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import some_of
from solver_core.readers.folder import Folder, NotFoundError
from solver_core.readers.text import decode

MODEL_SUFFIXES = (".dss", ".txt", ".json")
DEFINES_NETWORK = re.compile(
    r"""^[ \t]*new[ \t]+(object[ \t]*=[ \t]*)?["']?circuit\.|"_class":\s*"pandapowerNet\"""",
    re.IGNORECASE | re.MULTILINE,
)
INCLUDE = re.compile(
    r"""^[ \t]*(?:redirect|compile)[ \t]+(?:file=)?(?:["'(\[]([^\n"')\]]+)|([^\s!]+))""",
    re.IGNORECASE | re.MULTILINE,
)


def choose_master(folder: Folder, named: str | None) -> tuple[Path, list[Notice]]:
    """The named file, or else the only one that can be meant."""
    files = _model_files(folder)
    if named:
        return _named(folder, named, files), []
    includes, defining = {}, set()
    for path in files:
        text, _ = decode(path.read_bytes())
        includes[path] = _included(folder, path, text)
        defining |= {path} if DEFINES_NETWORK.search(text) else set()
    reach = {path: _reachable(path, includes) for path in files}
    candidates = [path for path in files if path in defining or reach[path] & defining]
    candidates = candidates or [path for path in files if includes[path]] or files
    pool = [path for path in candidates if "master" in path.name.lower()] or candidates
    pool = [path for path in pool if not any(path in reach[p] for p in pool if p != path)] or pool
    if not pool:
        raise InputError(
            InputProblem("", "there is no OpenDSS (.dss, .txt) or pandapower (.json) file")
        )
    if len(pool) > 1:
        choices = some_of(map(folder.label, pool), 20)
        raise InputError(
            InputProblem("master", f"several files could be the master; choose one: {choices}")
        )
    master = pool[0]
    if others := [folder.label(p) for p in candidates if p != master and p not in reach[master]]:
        message = f"Read {folder.label(master)}, not {some_of(others)}. Set master to choose."
        return master, [Notice(code="master_assumed", message=message)]
    return master, []


def _model_files(folder: Folder) -> list[Path]:
    found = (
        path.resolve()
        for path in folder.root.rglob("*")
        if path.suffix.lower() in MODEL_SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(folder.root).parts)
        and path.is_file()
    )
    return sorted({path for path in found if folder.holds(path)})


def _named(folder: Folder, named: str, files: list[Path]) -> Path:
    try:
        return folder.find_file(named, folder.root)
    except NotFoundError as error:
        # Zipping a folder puts its name in front of every path.
        tail = "/" + named.replace("\\", "/").lower()
        matches = [path for path in files if f"/{folder.label(path).lower()}".endswith(tail)]
        if len(matches) == 1:
            return matches[0]
        problem = f"{named} could be {some_of(map(folder.label, matches))}" if matches else error
        raise InputError(InputProblem("master", str(problem))) from error


def _included(folder: Folder, path: Path, text: str) -> set[Path]:
    found = set()
    for quoted, bare in INCLUDE.findall(text):
        with suppress(NotFoundError):
            found.add(folder.find_file(quoted or bare, path.parent))
    return found


def _reachable(start: Path, includes: dict[Path, set[Path]]) -> set[Path]:
    seen: set[Path] = set()
    waiting = [start]
    while waiting:
        new = includes.get(waiting.pop(), set()) - seen
        seen |= new
        waiting += new
    return seen
