"""`leeway onboard`, on feeders that are in service and on folders with mistakes."""

import csv
import io
import signal
import subprocess
import zipfile
from dataclasses import replace

import openpyxl
import pytest
from sqlalchemy import select

from app.cli.onboard_folder import read_folder
from app.cli.onboard_models import is_same_model, load_model
from app.cli.onboard_run import Onboarding
from app.jobs.background import repeating
from app.operations.health.processes import record_heartbeat
from app.schemas.tables import TableOptions
from app.store.tables import Table
from app.tables.customers import FleetRegister
from app.tables.feeder_facts import NO_FEEDER
from app.tables.feeders import read_feeders
from app.tables.reader import TableFile
from solver_core.errors import InputError
from tests.service.driver import FEEDER, NOON, model, on_postgres, on_sqlite
from tests.service.onboarding import write_fleet, write_table
from tests.support.manual import run_page
from tests.support.servers import LEEWAY, environment, leeway, running, wait_for


@pytest.fixture
def onboard(service, clock, work, tmp_path):
    """Onboards `tmp_path` beside a running worker, and gives each feeder's outcome."""

    def run(dry_run=False, retry_failed=False):
        with service.database.writing() as session:
            record_heartbeat(session, "worker", "worker", 1, clock.now)
        folder = read_folder(tmp_path, TableOptions())
        onboarding = Onboarding(service, folder, dry_run=dry_run, retry_failed=retry_failed)
        with repeating(work, 0.02):
            onboarding.run(1, lambda: None)
        return {each.feeder: each for each in onboarding.outcomes}

    return run


def everything(service):
    with service.database.reading() as session:
        tables = [each for each in Table.metadata.sorted_tables if each.name != "heartbeats"]
        return {each.name: sorted(map(repr, session.execute(select(each)))) for each in tables}


def zipped(year, **files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.dss", (year, 1, 1, 0, 0, 0)), text)
    return content.getvalue()


def test_a_feeder_in_service_gets_only_what_differs(designed, onboard, service, settle, tmp_path):
    def envelope():
        return designed.get(f"{FEEDER}/customers/ash/envelope", at=NOON)

    designed.ask("PATCH", FEEDER, 200, json={"name": "Ash Lane", "tags": ["old"]})
    designed.post("/v1/feeders", {"id": "shore", "tags": ["coast"]})
    override = {"start": "2131-03-05T00:00Z", "end": "2131-03-05T01:00Z", "reason": "storm"}
    designed.post("/v1/overrides", override | {"tags": ["coast"], "export_kw": 0})
    (tmp_path / "renamed.dss").write_text(model())
    row = {"id": "lane", "model": "renamed.dss", "name": "", "tags": "Coast; hill", "gamma": 0}
    write_table(tmp_path / "feeders.csv", [row | {"gate_closure_minutes": 5}])
    ash = {"feeder": "LANE", "customer": "Ash", "lfdi": "a" * 40, "fallback_export_kw": "null"}
    write_table(tmp_path / "customers.csv", [ash])
    before = everything(service)
    assert onboard(dry_run=True)["lane"].changes == ["tags", "1 customer"]
    assert everything(service) == before

    assert onboard()["lane"].changes == ["tags", "1 customer"]
    feeder = designed.get(FEEDER)
    assert (feeder["name"], feeder["tags"]) == ("Ash Lane", ["Coast", "hill"])
    assert [each["reason"] for each in designed.all_pages(f"{FEEDER}/overrides")] == ["storm"]
    audited = designed.all_pages("/v1/audit", key_id="local")
    assert [(each["action"], each["request"]["body"]) for each in audited] == [
        ("change_customers", {"customers": [{"id": "ash", "lfdi": "A" * 40}]}),
        ("change_feeder", {"tags": ["Coast", "hill"]}),
    ]
    settle(seconds=1)
    before, served = everything(service), envelope()
    assert (onboard()["lane"].state, served["source"]) == ("unchanged", "design")
    assert everything(service) == before

    write_table(tmp_path / "feeders.csv", [{"id": "lane", "source_pu": 1.02, "tags": "null"}])
    assert onboard()["lane"].changes == ["network.source_pu", "tags"]
    settle(seconds=1)
    assert everything(service)["network_uploads"] != before["network_uploads"]
    assert len(everything(service)["network_uploads"]) == 1
    assert envelope()["export_kw"] < served["export_kw"]


@on_postgres
def test_each_bad_feeder_is_told_what_to_mend_and_the_rest_go_on(
    operator, onboard, service, tmp_path
):
    write_fleet(tmp_path, 1)
    (tmp_path / "bad.dss").write_text(model().replace("linecode=thin", "linecode=thick"))
    lane = {"model": "lane.dss"}
    rows = [
        {"id": "broken", "model": "bad.dss"},
        {"id": "misspelt", "model": "lame.dss"},
        {"id": "bare"},
        {"id": "unsafe", "ac_secure": "no", **lane},
        {"id": "crossed", "v_min_pu": 1.06, **lane},
        {"id": "zoned", "timezone": "Sydney", **lane},
        {"id": "unrated", "line_ratings_a": "thick:90", **lane},
        {"id": "typo", **lane},
        {"id": "good", **lane},
    ]
    write_table(tmp_path / "feeders.csv", rows)
    register = [("typo", "ash"), ("typo", "brich"), ("good", "elm"), ("god", "ash")]
    write_table(
        tmp_path / "customers.csv",
        [{"feeder": f, "customer": c, "aggregator": "north"} for f, c in register],
    )
    expected = {
        "broken": "bad.dss, line 3",
        "misspelt": "did you mean lane.dss",
        "bare": "a new one needs a model",
        "unsafe": "policy.ac_secure",
        "crossed": "must be below v_max_pu",
        "zoned": "feeders.csv, row 7, timezone: must be an IANA",
        "unrated": "No line has these codes of line_ratings_a: thick",
        "typo": "customers.csv, row 3, customer: there is no customer 'brich'",
        "god": "customers.csv, row 5: feeders.csv has no feeder 'god'",
    }
    first = onboard()
    assert first.pop("good").state == "created"
    assert {name: expected[name] in each.problems[0] for name, each in first.items()} == (
        dict.fromkeys(expected, True)
    )
    stored = [each["id"] for each in operator.all_pages("/v1/feeders")]
    assert stored == ["broken", "good", "typo", "unrated"]
    assert not any(each["aggregator"] for each in operator.all_pages("/v1/feeders/typo/customers"))

    before, again = everything(service), onboard()
    assert [again[name].problems for name in first] == [each.problems for each in first.values()]
    assert everything(service) == before
    assert onboard(retry_failed=True)["broken"].changes == ["model"]
    (tmp_path / "bad.dss").write_text(model())
    assert onboard()["broken"].state == "updated"
    assert operator.get("/v1/feeders/broken")["network"]["status"] == "ready"


@on_sqlite
def test_a_meter_moves_to_an_earlier_feeder_in_one_run(operator, onboard, tmp_path):
    early, late = write_fleet(tmp_path, 2)
    meter = {"customer": "elm", "nmi": "4100000001"}
    write_table(tmp_path / "customers.csv", [{"feeder": late, **meter}])
    onboard()
    write_table(tmp_path / "customers.csv", [{"feeder": early, **meter}])
    assert "already belongs to customer 'elm'" in onboard()[early].problems[0]
    (tmp_path / "short.dss").write_text(model(["ash", "birch"]))
    write_table(tmp_path / "feeders.csv", [{"id": early}, {"id": late, "model": "short.dss"}])
    outcomes = onboard()
    assert (outcomes[early].state, outcomes[early].changes) == ("updated", ["1 customer"])
    assert "customers_removed: The new model lacks cedar, elm." in outcomes[late].warnings


def test_the_manuals_example_runs_with_no_worker(tmp_path):
    models = tmp_path / "fleet" / "models"
    (models / "lane").mkdir(parents=True)
    (models / "lane" / "master.dss").write_text("redirect rest.dss")
    (models / "lane" / "rest.dss").write_text(model(["ash", "birch"]))
    (models / "close.zip").write_bytes(zipped(2020, close=model(["ash", "birch"])))
    run_page("onboarding.md", tmp_path)
    with (tmp_path / "report.csv").open(encoding="utf-8-sig") as file:
        rows = [(row["feeder"], row["outcome"], row["problems"]) for row in csv.DictReader(file)]
    assert rows == [("lane", "created", ""), ("close", "created", "")]


@on_sqlite
def test_an_interrupted_run_is_finished_by_the_next(operator, service, tmp_path):
    ids = write_fleet(tmp_path, 3, interval_minutes=lambda feeder: 7 if feeder == "lane03" else 15)
    url, command = service.settings.database_url, ["onboard", tmp_path, "--concurrency", 1]
    options = {"env": environment(database_url=url), "stdout": subprocess.PIPE, "text": True}
    with running([LEEWAY, *command], **options) as first:
        wait_for(lambda: operator.all_pages("/v1/feeders"), "the first feeder")
        first.send_signal(signal.SIGTERM)
        assert ("unfinished" in first.communicate()[0], first.returncode) == (True, 1)
    second = leeway(*command, database_url=url)
    assert second.returncode == 2
    assert "lane03: failed\n    feeders.csv, row 4, interval_minutes" in second.stdout
    assert "feeders: 3 of 3" in second.stderr
    for feeder in ids[:2]:
        assert operator.all_pages(f"/v1/feeders/{feeder}/customers")[3]["aggregator"] == "north"
    assert len(operator.all_pages("/v1/audit", action="upload_network")) == 2


def test_a_model_cannot_be_taken_from_outside_the_folder(tmp_path):
    root = (tmp_path / "fleet").resolve()
    for folder in ("linking", "looping", "empty"):
        (root / folder).mkdir(parents=True)
    (outside := tmp_path / "outside.dss").write_text(model())
    (root / "link.dss").symlink_to(outside)
    (root / "linking" / "master.dss").symlink_to(outside)
    (root / "looping" / "again").symlink_to(root / "looping")
    for path, cause in {
        "../outside.dss": "leads out",
        "empty\\..\\..\\outside.dss": "leads out",
        str(outside): "is a full path",
        "link.dss": "leads out",
        "linking": "linking/master.dss is a link that leads out",
        "looping": "a folder that holds it",
        "empty": "is an empty folder",
        ".": "the table's own folder",
    }.items():
        with pytest.raises(InputError, match=cause):
            load_model(root, path)


def test_models_are_compared_by_what_their_files_hold(tmp_path):
    (tmp_path / "lane").mkdir()
    for name in ("a.dss", "b.dss", ".DS_Store"):
        (tmp_path / "lane" / name).write_text(name[0])
    folder = load_model(tmp_path.resolve(), "Lane\\").content
    assert is_same_model(folder, zipped(2020, b="b", a="a"))
    assert not is_same_model(folder, zipped(2020, a="a", b="c"))
    assert not is_same_model(folder, zipped(2020, a="a"))
    assert not is_same_model(folder, b"a")


def test_an_untidy_table_reads_like_a_clean_one():
    clean = (
        "id,tags,policy.v_max_pu,sharing,schedule.automatic,horizon_hours,line_ratings_a\n"
        '41,north;rural,1.06,by_use,false,12,"{""4c_.35"": 90.5, ""main"": 300}"\n'
    )
    untidy = [
        ["Feeders of the north"],
        ["Feeder", "Tags", "V max (pu)", "Sharing", "Schedule automatic", "Horizon (hours)"],
        [41, "north, rural,", "1,06", "By use", "No", 12.0, "4c_.35: 90,5 A; main=300", "new"],
    ]
    untidy[1] += ["Line ratings (A)", "Notes"]
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in untidy:
        book.active.append(row)
    book.save(saved)
    (row,) = read_feeders(TableFile(clean.encode()))
    assert (row.wanted.policy.v_max_pu, row.network.line_ratings_a["4c_.35"]) == (1.06, 90.5)
    assert row.wanted.schedule.model_fields_set == {"automatic", "horizon_hours"}
    assert read_feeders(TableFile(saved.getvalue())) == [row]


def test_each_feeders_rows_are_read_in_the_light_of_the_whole_register():
    text = "feeder;customer;nmi;export_limit_kw\na;ash;4100000001.0;3,680\nb;ash;;1,5\n"
    facts = replace(NO_FEEDER, plausible_kw={"ash": 100})
    (ash,) = FleetRegister(TableFile(text.encode())).read("A", facts).content
    assert (ash.connection_point_id, ash.export_limit_kw) == ("4100000001", 3.68)


def test_a_bad_row_spoils_only_itself_and_a_bad_header_the_table(tmp_path):
    rows = read_feeders(TableFile(b"id,tags\na,x\nb,x,y\nA,\n,x\nc,x\n"))
    assert [(each.id, each.wanted is None) for each in rows] == [
        *((name, True) for name in ("a", "", "A", "")),
        ("c", False),
    ]
    assert "in row 4 too" in rows[0].problems[0].message
    (tmp_path / "feeders.csv").write_text("id,v_mx_pu\na,1.1\n")
    with pytest.raises(InputError, match=r"feeders.csv, row 1: .* mean v_max_pu\?.* in --ignore$"):
        read_folder(tmp_path, TableOptions())
