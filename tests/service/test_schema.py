from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from fastapi.testclient import TestClient
from sqlalchemy import text

from app.api.application import create_api
from app.errors import NotReadyError
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from app.store.schema import migrate
from app.store.tables import Table
from tests.service.driver import Caller
from tests.support.servers import free_port


def caller_on(url):
    settings = Settings.model_construct(database_url=url)
    database = Database(settings)
    return Caller(TestClient(create_api(Service(settings, database))), "lw_any"), database


def test_the_migrations_build_the_tables_that_the_code_uses(service):
    with service.database.reading() as session:
        context = MigrationContext.configure(session.connection())
        assert compare_metadata(context, Table.metadata) == []


def test_ready_means_migrated_by_this_release(new_database_url):
    caller, database = caller_on(new_database_url())
    with closing(database):
        assert "leeway migrate" in caller.get("/readyz", 503)["detail"]
        assert migrate(database) == migrate(database)
        caller.get("/readyz")
        with database.writing() as session:
            session.execute(text("UPDATE alembic_version SET version_num = '9999'"))
        with pytest.raises(NotReadyError, match="later release"):
            migrate(database)


def test_without_its_database_the_service_is_alive_but_not_ready():
    caller, _ = caller_on(f"postgresql://nobody@127.0.0.1:{free_port()}/none")
    caller.get("/healthz")
    caller.get("/readyz", 503)
    assert caller.send("GET", "/v1/status").headers["retry-after"] == "5"
