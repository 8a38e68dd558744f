"""The files that a script names. The engine gets copies, never a path from the model."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path

from solver_core.readers.folder import ABSOLUTE, Folder, NotFoundError
from solver_core.readers.limits import MEGABYTE
from solver_core.readers.opendss.rules import FILE_PROPERTIES
from solver_core.readers.opendss.syntax import (
    Argument,
    ScriptError,
    command_lines,
    expand,
    join,
    split,
)
from solver_core.readers.text import decode

ARRAY_SOURCES = ("file", "dblfile", "sngfile")
BINARY_SOURCES = ("dblfile", "sngfile")


@dataclass
class ScriptFiles:
    """Reads for a running script, and remembers what had to be assumed on the way."""

    folder: Folder
    scratch: Path
    size_mb: int
    current: Path  # the folder that relative names start from
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    _copies: dict[tuple[Path, bool], Path] = field(default_factory=dict)

    def find(self, name: str) -> Path:
        try:
            path = self.folder.find_file(name, self.current)
        except NotFoundError as error:
            raise ScriptError(str(error)) from error
        if ABSOLUTE.match(name) and Path(name) != path:
            self.remarks["paths_relocated"].append(f"{name} as {self.folder.label(path)}")
        return path

    def change_folder(self, name: str) -> bool:
        try:
            found = self.folder.find(name, self.current)
        except NotFoundError:
            return False
        self.current = found if found.is_dir() else self.current
        return found.is_dir()

    def text(self, path: Path) -> str:
        text, guessed = decode(self._bytes(path))
        if guessed and any(not line.partition("!")[0].isascii() for _, line in command_lines(text)):
            self.remarks["encoding_assumed"].append(self.folder.label(path))
        return text

    def localise(self, argument: Argument) -> Argument:
        """The argument, with any file in it, as in `mult=(file=day.csv)`, replaced by a copy."""
        if argument.name in FILE_PROPERTIES:
            return Argument(argument.name, self._copy(argument.value, argument.name), quoted=True)
        if "=" not in argument.value:
            return argument
        source, *options = split(argument.value) or [Argument("", "")]
        if not source.name or not any(
            kind.startswith(source.name.lower()) for kind in ARRAY_SOURCES
        ):
            raise ScriptError(
                f"the value of {argument.name} has an = in it: is a bracket left open?"
            )
        kind = expand(source.name, ARRAY_SOURCES, "kind of file")
        copy = f'{kind}="{self._copy(source.value, kind)}"'
        named = [
            Argument(expand(option.name, ("column", "header"), "file option"), option.value)
            for option in options
        ]
        return Argument(argument.name, join(copy, named), quoted=True)

    def coordinates(self, name: str, latitude_first: bool) -> dict[str, tuple[float, float]]:
        """Rows of bus, x and y. They only serve for drawing, so other rows are passed over."""
        found = {}
        for _, line in command_lines(self.text(self.find(name))):
            try:
                bus, first, second = (argument.value for argument in split(line)[:3])
                x, y = (
                    (float(second), float(first))
                    if latitude_first
                    else (float(first), float(second))
                )
            except (ValueError, ScriptError):
                continue
            if isfinite(x) and isfinite(y):
                found[bus.lower()] = (x, y)
        return found

    def _bytes(self, path: Path) -> bytes:
        try:
            if path.stat().st_size > self.size_mb * MEGABYTE:
                raise ScriptError(f"{path.name} is larger than the limit of {self.size_mb} MB")
            return path.read_bytes()
        except OSError as error:
            raise ScriptError(f"{path.name} can't be read: {error.strerror}") from error

    def _copy(self, name: str, kind: str) -> str:
        path, is_binary = key = self.find(name), kind in BINARY_SOURCES
        if key not in self._copies:
            self._copies[key] = self.scratch / f"data{len(self._copies)}"
            content = self._bytes(path) if is_binary else self.text(path).strip().encode() + b"\n"
            self._copies[key].write_bytes(content)
        return str(self._copies[key])
