"""What the first release left unknown: who has a device, and what its designs hold for."""

from importlib import import_module

import pytest
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from sqlalchemy import select, update

from app.store.packing import pack_result
from app.store.tables import Customer, Design, Feeder, NetworkUpload
from solver_core.formats.result import Result
from tests.service.driver import FEEDER, HOMES, MORNING, NOON, battery, model, on_sqlite
from tests.service.judge import served

MIGRATION = import_module("migrations.versions.0004_withdraw_outdated_designs")


def upgrade(service, *changes):
    """Forget what the first release didn't store, and then do the migration's own steps."""
    with service.database.writing() as session:
        session.execute(update(Customer).values(has_device=False))
        session.execute(update(Design).values(holds_for=None))
        session.execute(update(NetworkUpload).values(digest=None))
        for change in changes:
            session.execute(change)
        with Operations.context(MigrationContext.configure(session.connection())):
            MIGRATION.find_devices()
            MIGRATION.queue_models_to_be_read_again()


def test_every_sign_of_a_device_is_found(imported, worker, service):
    imported.upload(model([*HOMES, "fir", "gum", "oak"]))
    worker.drain()
    imported.declare(battery("ash"), valid_until=MORNING)
    imported.as_role("device", feeder="lane", customer="birch")
    imported.register({"id": "cedar", "lfdi": "C" * 40}, {"id": "elm", "aggregator": "north"})
    imported.register({"id": "fir", "fallback_import_kw": 1})
    service.clock.now = NOON
    imported.register({"id": "elm", "aggregator": None})
    imported.declare({"id": "gum", "max_export_kw": 0, "max_import_kw": 0})
    upgrade(service)
    with service.database.reading() as session:
        found = session.scalars(select(Customer.id).where(Customer.has_device))
        assert set(found) == {*HOMES, "fir"}


@on_sqlite
@pytest.mark.parametrize("is_readable", [True, False])
def test_designs_stay_served_while_the_model_is_read_again_and_they_are_checked(
    designed, worker, service, is_readable
):
    before, jobs = served(designed), 0
    upgrade(service, *[update(NetworkUpload).values(model=b"not a model")] * (not is_readable))
    while worker.step():
        jobs += 1
        assert served(designed) == before
        assert designed.get(FEEDER)["network"]["status"] == "ready"
    assert jobs == 2
    assert ("import_failed" in designed.alerts()) != is_readable


@on_sqlite
@pytest.mark.parametrize("proved", ["true", "false"])
def test_one_that_was_outdated_already_is_withdrawn(designed, worker, service, proved):
    policy = designed.get(FEEDER)["policy"] | {"v_max_pu": 1.02}
    with service.database.writing() as session:
        for design in session.scalars(select(Design)):
            assert '"proved":true' in design.result
            text = design.result.replace('"proved":true', f'"proved":{proved}')
            design.packed_result = pack_result(Result.model_validate_json(text))
    upgrade(service, update(Feeder).values(policy=policy))
    assert designed.envelope()["source"] == "design"
    worker.drain()
    assert designed.envelope()["source"] == "fallback"
    assert "could reach" in designed.alerts()["outdated_design"]
