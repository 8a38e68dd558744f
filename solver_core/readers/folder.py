"""Find the files that a model names, as Windows would, without leaving the model's folder."""

import os
import re
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

ABSOLUTE = re.compile(r"[A-Za-z]:|[\\/]")


class NotFoundError(Exception):
    """A named file can't be used. The text says why, and never what lies outside the folder."""


@dataclass(frozen=True)
class Folder:
    """The tree that a model lives in. Unless `confined`, it may also name files elsewhere."""

    root: Path  # resolved
    confined: bool = True

    def find(self, name: str, start: Path) -> Path:
        """The file or folder that `name` means to a script in `start`."""
        parts = [part for part in re.split(r"[\\/]+", name.strip()) if part not in ("", ".")]
        if not ABSOLUTE.match(name):
            return self._walk(start, parts, name)
        if name.startswith("/") and self.holds(Path(os.path.realpath(name))):
            try:
                return self._walk(Path("/"), parts, name) if not self.confined else self._at(name)
            except NotFoundError:
                pass
        return self._relocate(parts, start, name)

    def find_file(self, name: str, start: Path) -> Path:
        path = self.find(name, start)
        if not path.is_file():
            raise NotFoundError(f"{name} is not a plain file")
        return path

    def holds(self, path: Path) -> bool:
        return not self.confined or path.is_relative_to(self.root)

    def label(self, path: Path) -> str:
        """The path as the model's author knows it."""
        return Path(os.path.relpath(path, self.root)).as_posix()

    def _at(self, name: str) -> Path:
        inside = Path(os.path.realpath(name)).relative_to(self.root)
        return self._walk(self.root, list(inside.parts), name)

    def _relocate(self, parts: list[str], start: Path, name: str) -> Path:
        """A full path from the author's computer: take the longest tail of it that exists here."""
        for first in range(len(parts)):
            for base in (start, self.root):
                try:
                    return self._walk(base, parts[first:], name)
                except NotFoundError:
                    continue
        raise NotFoundError(
            f"{name} is outside the model's folder, which has no file of that name. "
            "Put the file beside the model"
        )

    def _walk(self, here: Path, parts: list[str], name: str) -> Path:
        for part in parts:
            here = here.parent if part == ".." else self._entry(here, part, name)
            here = Path(os.path.realpath(here))
            if not self.holds(here):
                raise NotFoundError(
                    f"{name} is outside the model's folder. Put everything that the model needs "
                    "in one folder or zip"
                )
        return here

    def _entry(self, folder: Path, part: str, name: str) -> Path:
        try:
            present = sorted(entry.name for entry in folder.iterdir())
        except OSError:
            present = []
        if part in present:
            return folder / part
        alike = [entry for entry in present if entry.lower() == part.lower()]
        alike = alike or [entry for entry in present if entry.lower() == f"{part.lower()}.dss"]
        if len(alike) == 1:
            return folder / alike[0]
        if alike:
            raise NotFoundError(f"{name} could be {' or '.join(alike)}, which differ only in case")
        by_lower = {entry.lower(): entry for entry in present}
        if near := get_close_matches(part.lower(), by_lower, n=1, cutoff=0.75):
            raise NotFoundError(f"{name} is missing; did you mean {by_lower[near[0]]}?")
        alone = ". A model of several files goes in a folder or zip" if len(present) == 1 else ""
        raise NotFoundError(f"{name} is missing{alone}")
