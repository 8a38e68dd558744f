"""Devices that release 0.1 knew. tests/releases checks that their controls keep their mRIDs."""

import json
import sqlite3
from contextlib import closing
from datetime import datetime

from fastapi.testclient import TestClient

from app.api.application import create_api
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from app.store.schema import migrate
from tests.csip.driver import document, power, validated, xml
from tests.releases.test_upgrading import RELEASES, unpacked
from tests.service.driver import FEEDER, Caller


def test_ratings_that_it_misread_are_declared_again_and_mrids_stay_in_hex(tmp_path):
    record = json.loads(unpacked(RELEASES[0] / "sqlite.json.gz"))
    modes = {"csipaus:doeModesSupported": "0F"}
    charger = xml("DERCapability", modesSupported="00", rtgMaxW=power(7000), type=82, **modes)
    with closing(sqlite3.connect(tmp_path / "leeway.sqlite")) as connection, connection:
        connection.executescript(unpacked(RELEASES[0] / "sqlite.sql.gz"))
        connection.execute(
            "UPDATE csip_devices SET der_documents = ?, declared_for = ?",
            [json.dumps({"dercap": document(charger)}), json.dumps(["lane", "ash"])],
        )
    settings = Settings.model_construct(data_dir=tmp_path, **record["settings"])
    (poll,) = (each for each in record["answers"] if "/derc" in each["path"])
    with closing(Database(settings)) as database:
        migrate(database)
        service = Service(settings, database, lambda: datetime.fromisoformat(record["now"]))
        with TestClient(create_api(service)) as http:
            controls = validated(http.get(poll["path"], headers=poll["headers"]).content)
            ash = Caller(http, record["key"]).get(f"{FEEDER}/capabilities")["items"][0]
    assert (ash["id"], ash["max_export_kw"], ash["max_import_kw"]) == ("ash", 0, 7)
    assert len(controls) > len(validated(poll["body"]))
    assert {each.findtext("mRID")[-8:] for each in controls} == {"0000ABCD"}
