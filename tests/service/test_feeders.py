import json

from tests.service.driver import FEEDER, HOMES, NOON, model


def test_changes_are_laid_over_what_is_there(operator):
    name = "<b>O'Brien's</b> lane; --"
    new = {
        "id": "lane",
        "name": name,
        "policy": {"v_max_pu": 1.1},
        "schedule": {"automatic": False},
    }
    assert operator.post("/v1/feeders", new)["network"]["status"] == "none"
    changes = {"policy": {"v_min_pu": 1.06}, "schedule": {"interval_minutes": 5}}
    operator.patch(FEEDER, changes | {"timezone": "Europe/Brussels"})
    feeder = operator.get(FEEDER)
    assert (feeder["name"], feeder["timezone"]) == (name, "Europe/Brussels")
    assert (feeder["policy"]["v_min_pu"], feeder["policy"]["v_max_pu"]) == (1.06, 1.1)
    assert feeder["schedule"] == {
        "interval_minutes": 5,
        "horizon_hours": 24,
        "gate_closure_minutes": 5,
        "automatic": False,
    }


def test_feeders_come_in_pages(operator):
    for name in "edcba":
        operator.post("/v1/feeders", {"id": name})
    assert [each["id"] for each in operator.all_pages("/v1/feeders", limit=2)] == list("abcde")


def test_a_worker_imports_the_upload(operator, work):
    operator.post("/v1/feeders", {"id": "lane"})
    files = {
        "model": ("..\\..\\my lane.dss", model()),
        "settings": ("settings.json", json.dumps({"source_pu": 1.01})),
    }
    accepted = operator.ask("PUT", f"{FEEDER}/network", 202, files=files)
    assert accepted["network"]["status"] == "importing"
    work()
    network = operator.get(FEEDER)["network"]
    assert (network["status"], network["in_use"]) == ("ready", True)
    assert (network["report"]["customers"], network["settings"]["source_pu"]) == (4, 1.01)
    assert tuple(c["id"] for c in operator.all_pages(f"{FEEDER}/customers", limit=3)) == HOMES
    download = operator.send("GET", f"{FEEDER}/network/model")
    assert download.text == model()
    assert download.headers["content-disposition"] == 'attachment; filename="my_lane.dss"'
    branches = operator.get(f"{FEEDER}/network/geometry")["branches"]
    assert {"id": "line.span0", "from_bus": "pole0", "to_bus": "pole1"} in branches


def test_a_failed_import_says_why_and_leaves_the_network_in_use(lane, work):
    lane.upload(model().replace("linecode=thin", "linecode=unheard_of"))
    work()
    network = lane.get(FEEDER)["network"]
    assert network["status"] == "failed"
    assert "unheard_of" in network["report"]["errors"][0]["message"]
    assert "unheard_of" in lane.alerts()["import_failed"]
    run = lane.run()
    work()
    assert lane.poll(run)["status"] == "succeeded"


def test_an_upload_cannot_include_a_file_on_the_workers_machine(imported, work, tmp_path):
    (tmp_path / "private.dss").write_text(model())
    imported.upload(f'redirect "{tmp_path / "private.dss"}"')
    work()
    assert imported.get(FEEDER)["network"]["status"] == "failed"


def test_replacing_the_network_keeps_the_register_and_old_runs(lane, work):
    run = lane.run()
    lane.upload(model(["ash", "birch", "cedar", "fir"]))
    work()
    report = lane.get(FEEDER)["network"]["report"]
    assert (report["customers_added"], report["customers_removed"]) == (["fir"], ["elm"])
    lane.envelope("elm", status=404)
    assert lane.envelope("fir")["source"] == "fallback"
    assert lane.send("GET", f"/v1/runs/{run['id']}/model").text == model()
    assert "lacks fir" in lane.run(NOON)["intervals"][0]["error"]["message"]
    lane.upload(model())
    work()
    assert lane.get(f"{FEEDER}/customers")["items"][3]["aggregator"] == "north"


def test_the_register_changes_only_the_fields_given(lane):
    first, second = "ab" * 20, "CD" * 20
    lane.register(
        {"id": "Ash", "lfdi": first, "fallback_export_kw": 1.5, "export_limit_kw": 5},
        {"id": "birch", "lfdi": second},
    )
    swapped = lane.register(
        {"id": "ash", "lfdi": second, "fallback_export_kw": None}, {"id": "birch", "lfdi": first}
    )
    ash, birch = swapped["items"]
    assert (ash["lfdi"], ash["fallback_export_kw"], ash["export_limit_kw"]) == (second, 0, 5)
    assert (birch["lfdi"], birch["aggregator"]) == (first.upper(), "south")
    assert "'ash'" in lane.register({"id": "elm", "lfdi": second}, status=409)["detail"]


def test_health_and_documentation_need_no_key_and_no_other_host(operator):
    http = operator.http
    assert http.get("/healthz").json() == http.get("/readyz").json() == {"status": "ok"}
    page = http.get("/docs").text
    (script,) = (part for part in page.split('"') if part.endswith("swagger-ui-bundle.js"))
    assert "//" not in page
    assert http.get(script).status_code == 200


def test_tags_are_replaced_whole_and_kept_once_each(operator):
    made = operator.post("/v1/feeders", {"id": "lane", "tags": ["hills", " Zone 4 ", "zone 4"]})
    assert made["tags"] == ["hills", "zone 4"]
    assert operator.patch(FEEDER, {"name": "Lane"})["tags"] == made["tags"]
    assert operator.patch(FEEDER, {"tags": [" "]}, 422)["errors"][0]["where"] == "tags[0]"
    assert operator.patch(FEEDER, {"tags": []})["tags"] == []
