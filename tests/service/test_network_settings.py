"""Settings that outlast an upload, and warnings that an operator must accept."""

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HOMES, NOON, battery, interval, model, on_sqlite
from tests.service.judge import Grid, served
from tests.tables.samples import zipped

UNRATED = model().replace(" normamps=90", "")


def network(operator):
    return operator.get(FEEDER)["network"]


@on_sqlite
def test_a_model_uploaded_again_keeps_its_230_volts(imported, worker):
    at_250_v = model().replace("basekv=0.4 pu=1", "basekv=0.433 pu=0.93").replace("0.4]", "0.433]")
    imported.patch(FEEDER, {"policy": {"v_min_pu": 0.9}})
    imported.upload(at_250_v, settings={"nominal_voltage_v": 230})
    imported.upload(at_250_v)
    worker.drain()
    imported.declare(*map(battery, HOMES))
    imported.forecast(interval(NOON))

    def highest_v():
        imported.run()
        worker.drain()
        return Grid(at_250_v, nominal_voltage_v=1).worst(served(imported))[0].v_max_pu

    assert highest_v() <= 1.05 * 230
    imported.upload(at_250_v, settings={})
    worker.drain()
    assert highest_v() > 1.07 * 230


def test_settings_change_one_at_a_time_and_reach_an_upload_in_the_queue(imported, worker):
    imported.change_settings(nominal_voltage_v=230, source_pu=1.01)
    imported.upload("not a model", settings={"nominal_voltage_v": 120})
    worker.drain()
    imported.upload(model())
    imported.change_settings(source_pu=None, line_ratings_a={"thin": 70})
    worker.drain()
    now = network(imported)
    assert (now["status"], now["in_use"]) == ("ready", True)
    kept = {"nominal_voltage_v": 230, "source_pu": None, "line_ratings_a": {"thin": 70}}
    assert kept.items() <= now["settings"].items()


@on_sqlite
def test_another_master_has_the_kept_model_read_again(imported, worker):
    both = zipped({"summer.dss": model(), "winter.dss": model(["ash"])})
    imported.upload(both, "lane.zip", {"master": "summer.dss"})
    worker.drain()
    assert imported.change_settings(master="winter.dss")["network"]["status"] == "importing"
    worker.drain()
    assert network(imported)["report"]["customers"] == 1


@on_sqlite
def test_settings_that_fit_nothing_are_refused_and_withdraw_nothing(designed):
    assert "thinn" in designed.change_settings(422, line_ratings_a={"thinn": 80})["detail"]
    assert "23 V" in designed.change_settings(422, nominal_voltage_v=23)["detail"]
    assert designed.envelope()["source"] == "design"


@on_sqlite
def test_other_settings_that_are_refused(operator):
    operator.post("/v1/feeders", {"id": "lane"})
    assert "no network" in operator.change_settings(409, source_pu=1)["detail"]
    assert "source_pu" in operator.change_settings(422, source_pu=230)["detail"]
    assert "volts" in operator.change_settings(422, volts=230)["detail"]
    operator.accept("unrated_lines", 409)


def test_an_import_warning_is_an_alert_until_it_is_accepted(lane, worker):
    lane.upload(UNRATED)
    worker.drain()
    alert = lane.alert("unrated_lines")
    assert alert["can_be_accepted"]
    lane.accept("stressed", 409)
    assert alert["message"] in lane.accept("unrated_lines", 409, message="another")["detail"]
    (accepted,) = lane.accept("unrated_lines", message=alert["message"])["items"]
    assert lane.accept("unrated_lines")["items"] == lane.get(FEEDER)["accepted_warnings"]
    entry = lane.get("/v1/audit", action="accept_warning")["items"][-1]
    assert entry["key_id"] == accepted["accepted_by"]
    assert entry["request"]["body"]["message"] == alert["message"]

    lane.upload(UNRATED)
    run = lane.run()
    worker.drain()
    assert "unrated_lines" not in lane.alerts()
    assert "unrated_lines" in [
        w["code"] for w in lane.get(f"/v1/runs/{run['id']}/result")["warnings"]
    ]
    lane.upload(model([*HOMES, "fir"]).replace(" normamps=90", ""))
    worker.drain()
    assert "5 lines" in lane.alerts()["unrated_lines"]
    lane.change_settings(line_ratings_a={"thin": 90})
    assert "unrated_lines" not in lane.alerts()
    assert network(lane)["report"]["warnings"] == []


@on_sqlite
def test_so_is_a_stated_forecast_error_that_gamma_ignores(lane, worker):
    code, loads = "forecast_error_ignored", [{"id": "ash", "load_kw": 0.5, "load_error_kw": 0.2}]
    lane.forecast({"start": rfc3339(NOON), "customers": loads})
    lane.run()
    worker.drain()
    assert lane.alert(code)["can_be_accepted"]
    lane.accept(code, message=lane.alerts()[code])
    assert code not in lane.alerts()
