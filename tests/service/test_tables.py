"""Tables through the API. How they are read is tested in tests/tables."""

import pytest

from app.api.routes import forecasts as routes
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, battery, interval
from tests.service.test_bad_input import everything
from tests.tables.samples import as_csv, as_xlsx

XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
CAN = "customer,max_export_kw,max_import_kw"
LATER = NOON + 4 * HALF_HOUR


def send(caller, what, content, status=201, media_type="text/csv", **query):
    method = "PATCH" if what == "customers" else "POST"
    options = {"content": content, "headers": {"Content-Type": media_type}, "params": query}
    return caller.ask(method, f"{FEEDER}/{what}", status, **options)


def send_form(caller, content, status=201, **fields):
    files = {"file": ("forecast.csv", content, "application/vnd.ms-excel")}
    return caller.ask("POST", f"{FEEDER}/forecasts", status, files=files, data=fields)


def test_each_way_of_sending_stores_what_json_does(imported):
    imported.patch(FEEDER, {"timezone": "Australia/Brisbane"})
    imported.forecast(interval(NOON, 1.5))
    clean = imported.get(f"{FEEDER}/forecasts")
    long = [["start", "customer", "load_kw"], *(["2131-03-04 22:00", h, 1.5] for h in HOMES)]
    wide = as_csv([["Time", *HOMES], ["04/03/2131 22:00", *[1.5] * 4]], ";", ",").encode("utf-16")
    for upload in (
        lambda: send(imported, "forecasts", as_csv(long), media_type="Text/CSV; charset=utf-8"),
        lambda: send(imported, "forecasts", as_xlsx(long), media_type=XLSX),
        lambda: send(imported, "forecasts", wide, date_order="dmy"),
        lambda: send_form(imported, wide, date_order="dmy", decimal=""),
        lambda: send_form(imported, as_xlsx(long)),
    ):
        imported.forecast(interval(NOON, 9))
        receipt = upload()
        assert (receipt["intervals"], receipt["incomplete"], receipt["warnings"]) == (1, [], [])
        assert imported.get(f"{FEEDER}/forecasts") == clean


def test_a_register_and_capabilities(imported):
    imported.register({"id": "ash", "export_limit_kw": 5, "import_limit_kw": 9})
    text = "ID;Aggregator;Export limit (kW);Import limit (kW)\nASH;Prąd;;null\nelm;;1,5;"
    latin2 = "text/csv; charset=windows-1250"
    ash, elm = send(imported, "customers", text.encode("cp1250"), 200, latin2)["items"]
    assert (ash["aggregator"], ash["export_limit_kw"], ash["import_limit_kw"]) == ("Prąd", 5, None)
    assert elm["export_limit_kw"] == 1.5
    noon = "2131-03-04T12:00:00Z"
    text = f"{CAN},coordinated,valid_from,valid_until\nash,1,2,yes,,{noon}\nash,3,4,,{noon},"
    assert len(send(imported, "capabilities", text)["customers"]) == 2
    declared = imported.get(f"{FEEDER}/capabilities")["items"]
    assert [(d["max_export_kw"], d["coordinated"], d["valid_from"]) for d in declared] == [
        (1, True, None),
        (3, False, noon),
    ]


def test_a_refused_table_stores_nothing(lane, service):
    lfdi = "ab" * 20
    lane.register({"id": "elm", "lfdi": lfdi})
    before = everything(service)
    good = "start,customer,load_kw\n2131-03-04 12:00,ash,7\n"
    problem = send(lane, "forecasts", good + "2131-03-04 12:00,oak,1\n2131-03-04,elm,900", 422)
    assert [each["where"] for each in problem["errors"]] == ["row 3, customer", "row 4, load_kw"]
    problem = send(lane, "customers", f"id,export_weight,lfdi\nbirch,1,\n\nash,2,{lfdi}", 409)
    assert problem["errors"][0]["where"] == "row 4, lfdi"
    send(lane, "capabilities", f"{CAN}\nash,1,1\nelm,NaN,1", 422)
    assert "timzone: is not an option" in send(lane, "forecasts", good, 422, timzone="x")["detail"]
    assert "IANA" in send(lane, "forecasts", good, 422, timezone="Mars")["detail"]
    assert "text encoding" in send(lane, "forecasts", good, 422, encoding="zlib")["detail"]
    assert "decimal: should be" in send_form(lane, good, 422, decimal="dot")["detail"]
    assert "text/csv" in send(lane, "forecasts", good, 415, "application/pdf")["detail"]
    send(lane, "forecasts", "", 422)
    send(lane, "forecasts", good, 400, "multipart/form-data")
    send(lane, "forecasts", good * 40_000, 413)
    assert everything(service) == before


def test_another_partys_customer_is_like_one_that_does_not_exist(lane):
    south = lane.as_role("aggregator", aggregator="south")
    send(south, "capabilities", f"{CAN}\nbirch,1,1")
    for name in ("cedar", "cedars"):
        problem = send(south, "capabilities", f"{CAN}\n{name},1,1", 404)
        assert problem["detail"] == f"row 2, customer: there is no customer {name!r}"
    send(south, "forecasts", "start,birch\n2131-03-04,1", 403)
    south.declare(battery("birch"))


def test_a_large_customer_is_vouched_for_by_the_register(lane):
    text = "start,ash\n2131-03-04 12:00,300"
    assert "looks like watts" in send(lane, "forecasts", text, 422)["detail"]
    (warning,) = lane.forecast(interval(LATER, 300, ["ash"]))["warnings"]
    assert warning["code"] == "looks_like_watts"
    send(lane, "customers", "id,import_limit_kw\nash,250", 200, max_kw=250)
    assert send(lane, "forecasts", text)["intervals"] == 1


@pytest.mark.parametrize(
    "change", [{"timezone": "Asia/Tokyo"}, {"schedule": {"interval_minutes": 5}}]
)
def test_a_feeder_that_changes_during_the_reading(imported, monkeypatch, change):
    def read_slowly(file, facts, read=routes.read_forecasts):
        imported.patch(FEEDER, change)
        return read(file, facts)

    monkeypatch.setattr(routes, "read_forecasts", read_slowly)
    assert "resend" in send(imported, "forecasts", "start,ash\n2131-03-05,1", 409)["detail"]
    assert imported.get(f"{FEEDER}/forecasts")["items"] == []


def test_the_openapi_document_lists_each_kind_of_body(operator):
    paths = operator.http.get("/openapi.json").json()["paths"]
    post = paths["/v1/feeders/{feeder_id}/forecasts"]["post"]
    kinds = post["requestBody"]["content"]
    assert kinds.keys() == {"application/json", "text/csv", XLSX, "multipart/form-data"}
    assert kinds["application/json"]["schema"]["$ref"].endswith("/NewForecast")
    assert "date_order" in [parameter["name"] for parameter in post["parameters"]]
