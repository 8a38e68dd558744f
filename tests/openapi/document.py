"""The committed OpenAPI document. `python -m tests.openapi.document` brings it up to date."""

import argparse
import json
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from app.api.application import create_api
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from tests.openapi.breaks import breaks
from tests.support import REPOSITORY

COMMITTED = Path("docs/openapi.json")
RELEASED = Path("tests/openapi/released")


def served():
    with TemporaryDirectory() as folder:
        settings = Settings.model_construct(data_dir=Path(folder))
        with closing(Database(settings)) as database:
            return json.loads(json.dumps(create_api(Service(settings, database)).openapi()))


def promises(checkout):
    """By name, each document that a client may have been written against.

    They are those of the releases and, where git can tell, every one committed since the last. So
    replacing the committed document hides nothing.
    """
    texts = {
        str(path.relative_to(checkout)): path.read_text(encoding="utf-8")
        for path in [*sorted((checkout / RELEASED).glob("*.json")), checkout / COMMITTED]
        if path.exists()
    }
    if release := _git(checkout, "log", "-1", "--format=%H", "--", RELEASED).strip():
        since = ("log", "--format=%h", "--diff-filter=AM", f"{release}..", "--", COMMITTED)
        for commit in _git(checkout, *since).split():
            texts[f"{COMMITTED} at {commit}"] = _git(checkout, "show", f"{commit}:./{COMMITTED}")
    return {name: json.loads(text) for name, text in texts.items()}


def broken_promises(checkout, document):
    first_in = {}
    for name, old in promises(checkout).items():
        for change in breaks(old, document):
            first_in.setdefault(change, name)
    return [f"{change} (against {name})" for change, name in first_in.items()]


def update(checkout, document, *, is_release=False):
    if found := broken_promises(checkout, document):
        sys.exit("\n".join(["Nothing was written, as this would break clients:", *found]))
    (checkout / COMMITTED).write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")
    if is_release:
        frozen = checkout / RELEASED / f"{document['info']['version']}.json"
        frozen.write_text(json.dumps(document, separators=(",", ":")) + "\n", encoding="utf-8")


def _git(checkout, *arguments):
    """Nothing, outside a repository."""
    if not shutil.which("git"):
        return ""
    command = ["git", *arguments]
    return subprocess.run(command, cwd=checkout, capture_output=True, encoding="utf-8").stdout


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=f"Write {COMMITTED}, unless that breaks a client.")
    parser.add_argument("--release", action="store_true", help="also keep it as this version's")
    update(REPOSITORY, served(), is_release=parser.parse_args().release)
