"""The committed document is the served one, and keeps every promise of the earlier ones."""

import copy
import json
import shutil
import subprocess

import pytest

from tests.openapi.document import COMMITTED, RELEASED, broken_promises, served, update
from tests.support import REPOSITORY, missing

COMMAND = "python -m tests.openapi.document"


def undescribed(document):
    """The parameters and properties that have no description, or only their own name as one."""
    routes = {r["operationId"]: r for path in document["paths"].values() for r in path.values()}
    for owner, part in [*routes.items(), *document["components"]["schemas"].items()]:
        parameters = [(each["name"], each) for each in part.get("parameters", ())]
        for name, field in [*parameters, *properties_in(part)]:
            if field.get("description", "").lower().strip(" .") in ("", name.replace("_", " ")):
                yield f"{owner}: {name}"


def properties_in(node):
    if isinstance(node, dict):
        yield from node.get("properties", {}).items()
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from properties_in(child)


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


def test_every_field_and_parameter_is_described(document):
    bare = "\n".join(undescribed(document))
    assert not bare, f"give each a docstring or a `description`:\n{bare}"


def test_what_lacks_a_description_is_named(document):
    bare = copy.deepcopy(document)
    bare["components"]["schemas"]["Key"]["properties"]["created_at"]["description"] = "Created at."
    upload = bare["paths"]["/v1/feeders/{feeder_id}/forecasts"]["post"]
    del upload["parameters"][0]["description"]
    form = upload["requestBody"]["content"]["multipart/form-data"]["schema"]
    del form["properties"]["file"]["description"]
    assert set(undescribed(bare)) - set(undescribed(document)) == {
        "Key: created_at",
        "post_forecasts: feeder_id",
        "post_forecasts: file",
    }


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
