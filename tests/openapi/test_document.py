"""The committed document is the served one, and keeps every promise of the earlier ones."""

import copy
import json
import shutil
import subprocess

import pytest

from tests.openapi.document import COMMITTED, RELEASED, broken_promises, served, update
from tests.support import REPOSITORY, missing

COMMAND = "python -m tests.openapi.document"


@pytest.fixture(scope="module")
def document():
    return served()


@pytest.fixture
def checkout(tmp_path, document):
    """Just after a release."""
    for folder in (COMMITTED.parent, RELEASED):
        (tmp_path / folder).mkdir(parents=True)
    update(tmp_path, document, is_release=True)
    return tmp_path


def test_no_client_is_broken(document):
    assert broken_promises(REPOSITORY, document) == []


def test_the_committed_document_is_current(document):
    committed = json.loads((REPOSITORY / COMMITTED).read_text(encoding="utf-8"))
    assert committed == document, f"run `{COMMAND}`"
    frozen = REPOSITORY / RELEASED / f"{document['info']['version']}.json"
    assert frozen.exists(), f"run `{COMMAND} --release`"


def test_writing_the_document_again_hides_no_break(checkout, document):
    broken, before = copy.deepcopy(document), (checkout / COMMITTED).read_text()
    del broken["paths"]["/v1/audit"]
    with pytest.raises(SystemExit, match="GET /v1/audit: was removed"):
        update(checkout, broken, is_release=True)
    assert (checkout / COMMITTED).read_text() == before
    (checkout / COMMITTED).write_text(json.dumps(broken))
    (found,) = broken_promises(checkout, broken)
    assert found.startswith(f"GET /v1/audit: was removed (against {RELEASED}")


def test_nor_the_loss_of_what_was_committed_since_the_release(checkout, document):
    def commit():
        who = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=no")
        for arguments in (["init"], ["add", "."], [*who, "commit", "--message=test"]):
            subprocess.run(["git", *arguments], cwd=checkout, check=True, capture_output=True)

    if not shutil.which("git"):
        missing("git")
    commit()
    grown = copy.deepcopy(document)
    grown["paths"]["/v1/new"] = grown["paths"]["/v1/audit"]
    update(checkout, grown)
    commit()
    assert broken_promises(checkout, grown) == []
    (checkout / COMMITTED).write_text(json.dumps(document))
    commit()
    (found,) = broken_promises(checkout, document)
    assert found.startswith(f"GET /v1/new: was removed (against {COMMITTED} at ")
