"""What each release stored is migrated, and then served and worked on. See record.py."""

import gzip
import json
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from fastapi.testclient import TestClient
from lxml import etree
from sqlalchemy import select

from app.api.application import create_api
from app.jobs.scheduler import tick
from app.jobs.worker import Worker
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from app.store.schema import migrate
from app.store.tables import Design, Feeder, Job, Run, Table
from tests.service.driver import FEEDER, Caller

RELEASES = sorted(dump.parent for dump in Path(__file__).parent.glob("*/sqlite.sql.gz"))


def unpacked(path):
    return gzip.decompress(path.read_bytes()).decode()


@pytest.fixture(params=["sqlite", "postgres"])
def kind(request):
    return request.param


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def record(release, kind):
    return json.loads(unpacked(release / f"{kind}.json.gz"))


@pytest.fixture
def upgraded(release, kind, record, request, tmp_path):
    dump = unpacked(release / f"{kind}.sql.gz")
    if kind == "sqlite":
        url = f"sqlite:///{tmp_path / 'leeway.sqlite'}"
        with closing(sqlite3.connect(tmp_path / "leeway.sqlite")) as connection:
            connection.executescript(dump)
    else:
        url = request.getfixturevalue("postgres").new_database()
        with psycopg.connect(url) as connection:
            connection.execute(dump)
    settings = Settings.model_construct(database_url=url, **record["settings"])
    with closing(Database(settings)) as database:
        migrate(database)
        yield Service(settings, database, lambda: datetime.fromisoformat(record["now"]))


def as_data(element):
    children = {}
    for child in element:
        children.setdefault(child.tag, []).append(as_data(child))
    return {"text": element.text, **element.attrib, **children}


def parsed(body):
    if body.startswith("<"):
        return as_data(etree.fromstring(body.encode()))
    return json.loads(body) if body.startswith("{") else body


def without_additions(new, old):
    """A later release may add fields to an answer, and change nothing else."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {name: without_additions(new[name], old[name]) for name in new if name in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(without_additions, new, old))
    return new


def assert_same_answers(http, answers):
    assert answers
    for each in answers:
        answer = http.get(each["path"], headers=each["headers"])
        assert answer.status_code == 200, (each["path"], answer.text)
        old = parsed(each["body"])
        assert without_additions(parsed(answer.text), old) == old, each["path"]


def test_the_first_release_is_among_them():
    assert "0.1.0" in [folder.name for folder in RELEASES]


def test_the_answers_are_the_same(upgraded, record):
    with upgraded.database.reading() as session:
        context = MigrationContext.configure(session.connection())
        assert compare_metadata(context, Table.metadata) == []
    with TestClient(create_api(upgraded)) as http:
        assert_same_answers(http, record["answers"])


def test_queued_designs_have_their_gates_as_deadlines(upgraded):
    with upgraded.database.reading() as session:
        feeder = session.get_one(Feeder, "lane")
        query = select(Job.deadline, Design.start, Run.publish).join_from(Job, Design).join(Run)
        jobs = session.execute(query).all()
    assert {publish for _, _, publish in jobs} == {True, False}
    for deadline, start, publish in jobs:
        assert deadline == (feeder.gate_of(start) if publish else None)


def test_the_work_that_was_left_is_done_and_final_controls_stand(upgraded, record):
    with closing(Worker(upgraded)) as worker, TestClient(create_api(upgraded)) as http:
        dso = Caller(http, record["key"])
        tick(upgraded)
        worker.drain()
        for run in record["unfinished_runs"]:
            assert dso.poll({"id": run})["status"] == "succeeded"
        assert dso.get("/v1/feeders/street")["network"]["status"] == "ready"
        ahead = dso.get(f"{FEEDER}/envelopes", to=record["forecast_until"])["items"]
        assert {each["status"] for each in ahead} == {"secure"}
        assert all(each["export_kw"] > 0 for each in ahead)
        assert_same_answers(http, [a for a in record["answers"] if a["path"].startswith("/csip")])
