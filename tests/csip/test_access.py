"""Who is let in, what each sees, and what registering can and can't get."""

import re
from functools import partial

import pytest
from fastapi.testclient import TestClient
from py20305.security.identity import compute_sfdi

from app.api.application import create_api
from app.csip.application import ROUTE_GROUPS
from app.service import Service
from tests.csip.driver import Holder, document, number, power, validated, watts, xml
from tests.service.driver import FEEDER, model

NOTHING = {"opModExpLimW": 0, "opModImpLimW": 0}
VIRTUAL, OTHER = "A" * 40, "B" * 40
ROUTES = [
    (method, f"/csip{route.path}")
    for group in ROUTE_GROUPS
    for route in group.router.routes
    for method in route.methods
]


def crawl(holder):
    """Every document that links lead to from the start, by its address."""
    found, ahead = {}, ["/csip/dcap"]
    while ahead:
        if (href := ahead.pop()) not in found:
            found[href] = holder.get(href, l=255)
            assert found[href].get("href") == href
            ahead += found[href].xpath("//@href")
    return found


def test_every_link_leads_to_a_valid_document_of_the_devices_own(lane, ash, north):
    lane.register({"id": "cedar", "lfdi": VIRTUAL})
    north.mirror(lfdi=VIRTUAL)
    ash.rate(rtgMaxW=power(5000))
    ash.set(setMaxW=power(5000))
    status = xml("DERStatus", genConnectStatus={"dateTime": 1, "value": "07"}, readingTime=1)
    ash.send("PUT", f"{ash.device()}/der/1/ders", 204, status)
    ash.mirror()
    found = crawl(ash)
    assert len({each.tag for each in found.values()}) == 20
    assert all(ash.lfdi in href for href in found if href.count("/") > 2)
    for each in found.values():
        for link in each.xpath("*[@all and not(@results)]"):
            assert int(link.get("all")) == len(found[link.get("href")]) == 1
    assert number(found[ash.device()], "sFDI") == compute_sfdi(ash.lfdi)
    assert number(found[f"{ash.device()}/rg"], "pIN") == 111115
    assert found[f"{ash.device()}/cp"].findtext("connectionPointId") == "NMI1"


def test_it_is_off_while_the_secret_is_unset(lane, ash):
    for secret in (ash.headers["X-Proxy-Secret"], ""):
        answer = lane.http.get("/csip/dcap", headers=ash.headers | {"X-Proxy-Secret": secret})
        assert answer.status_code == 404


def test_every_route_needs_the_secret_and_one_certificate(ash, stranger):
    secret, certificate = (ash.headers[h] for h in ("X-Proxy-Secret", "X-Forwarded-Client-Cert"))
    refused = [
        [("X-Forwarded-Client-Cert", certificate)],
        [("X-Forwarded-Client-Cert", certificate), ("X-Proxy-Secret", secret[:-1])],
        [("X-Forwarded-Client-Cert", certificate), ("X-Proxy-Secret", "é".encode())],
        [("X-Proxy-Secret", secret)],
        [("X-Proxy-Secret", secret), ("X-Forwarded-Client-Cert", ash.lfdi)],
        [*stranger.headers.items(), ("X-Forwarded-Client-Cert", certificate)],
    ]
    for headers in refused:
        ash.send("GET", "/csip/dcap", 403, headers=headers)
    for method, path in ROUTES:
        url = path.format(lfdi=ash.lfdi, mrid="AA01", part="dercap", number=1)
        ash.send(method, url, 403, headers=refused[1])


def test_another_partys_device_is_answered_like_one_that_does_not_exist(ash, north, stranger):
    ash.mirror()
    stranger.register()
    for holder in (north, stranger):
        for method, path in ROUTES:
            if "{lfdi}" in path:
                url = path.format(lfdi=ash.lfdi, mrid="AA01", part="dercap", number=1)
                answer = holder.send(method, url, 404, xml("MirrorMeterReadingList"))
                assert method == "HEAD" or "there is no end device" in answer.text
        holder.mirror(lfdi=ash.lfdi, status=404)
        assert ash.lfdi not in holder.listed()
        assert holder.get("/csip/mup").get("all") == "0"


def test_a_device_that_registers_waits_for_the_operator(lane, ash, stranger):
    assert stranger.listed() == []
    stranger.register(ash.lfdi, 403)
    assert "sFDI" in stranger.send("POST", "/csip/edev", 400, xml("EndDevice", sFDI=19)).text
    assert stranger.register().headers["location"] == stranger.device()
    stranger.register(status=409)
    ash.register(status=409)
    lane.register({"id": "birch", "connection_point_id": "NMI2", "fallback_export_kw": 2})
    stranger.connect("NMI1")
    stranger.connect("NMI2")
    assert (stranger.controls(), watts(stranger.default())) == ([], NOTHING)

    ash.controls()
    (waiting,) = lane.get("/v1/csip/devices", waiting=True)["items"]
    assert (waiting["lfdi"], waiting["connection_point_id"]) == (stranger.lfdi, "NMI2")
    lane.register({"id": "birch", "lfdi": stranger.lfdi})
    assert watts(stranger.controls()[0])["opModExpLimW"] == 2000
    admitted = lane.all_pages("/v1/csip/devices", waiting=False, limit=1)
    assert [each["customer"] for each in admitted] == ["birch", "ash"]
    stranger.connect("NMI1", status=400)
    stranger.send("DELETE", stranger.device(), 403)


def test_an_aggregator_connects_devices_to_its_own_customers_only(lane, ash, north):
    lane.register({"id": "cedar", "fallback_export_kw": 3})
    north.register(VIRTUAL)
    refusals = {north.connect(point, VIRTUAL, 400).text for point in ("NMI1", "NMI2", "none")}
    assert len(refusals) == 1
    assert watts(north.default(VIRTUAL)) == NOTHING
    north.connect("nmi3", VIRTUAL)
    assert watts(north.controls(VIRTUAL)[0])["opModExpLimW"] == 3000

    north.register(OTHER)
    assert "only one" in north.connect("NMI3", OTHER, 409).text
    north.send("DELETE", north.device(VIRTUAL), 204)
    north.connect("NMI3", OTHER)
    assert north.listed() == [OTHER]
    north.register(VIRTUAL)
    assert north.standing(VIRTUAL) == []
    lane.register({"id": "elm", "lfdi": "E" * 40})
    north.connect("NMI4", VIRTUAL, 409)
    assert north.listed() == [VIRTUAL, OTHER, "E" * 40]
    actions = [each["action"] for each in lane.get("/v1/audit", key_id=north.key_id)["items"]]
    assert [actions.count(f"{a}_csip_device") for a in ("register", "connect", "remove")] == [
        3,
        2,
        1,
    ]


@pytest.mark.parametrize(
    "change", [{"aggregator": "south"}, {"connection_point_id": "NMI9"}, {"lfdi": OTHER}]
)
def test_a_connection_lapses_when_the_register_disagrees(lane, north, change):
    north.register(VIRTUAL)
    north.connect("NMI3", VIRTUAL)
    assert north.standing(VIRTUAL)
    lane.register({"id": "cedar", **change})
    assert north.standing(VIRTUAL) == []


def test_an_lfdi_that_an_aggregator_names_gives_and_takes_nothing(lane, ash, north, stranger):
    before = watts(ash.controls()[0])
    for holder, point in ((ash, "NMI3"), (stranger, "NMI4")):
        north.register(holder.lfdi)
        north.connect(point, holder.lfdi)
        assert watts(north.controls(holder.lfdi)[0]) == NOTHING
    assert [watts(each) for each in ash.controls()] == [before]
    assert stranger.listed() == []
    lane.register({"id": "birch", "lfdi": stranger.lfdi})


def test_a_certificate_has_the_scope_and_the_life_of_its_key(lane, north, stranger, work):
    lane.post("/v1/feeders", {"id": "other"})
    lane.upload(model(), feeder="/v1/feeders/other")
    work()
    elsewhere = {"id": "ash", "aggregator": "north", "lfdi": OTHER}
    lane.patch("/v1/feeders/other/customers", {"customers": [elsewhere]})
    north.register(VIRTUAL)
    north.connect("NMI3", VIRTUAL)
    lane.as_role("aggregator", aggregator="north", feeder="other", lfdi=stranger.lfdi)
    assert (north.listed(), stranger.listed()) == ([VIRTUAL, OTHER], [OTHER])
    north.controls(VIRTUAL)
    lane.ask("DELETE", FEEDER, 204)
    assert north.controls(VIRTUAL) == []
    lane.ask("DELETE", f"/v1/keys/{north.key_id}", 204)
    assert north.listed() == []
    north.get(north.device(OTHER), 404)


def test_each_certificate_has_its_own_rate(switched_on, service, certify):
    slow = switched_on.settings.model_copy(update={"device_requests_per_s": 0.001})
    http = TestClient(create_api(Service(slow, service.database)))
    first, second = Holder(http, certify()), Holder(http, certify())
    first.get("/csip/tm")
    assert int(first.send("GET", "/csip/tm", 429).headers["retry-after"]) > 900
    second.get("/csip/tm")


def test_bad_bodies_are_refused_with_their_cause(stranger, tmp_path):
    def refusal(content, status=400, **options):
        return stranger.send("POST", "/csip/edev", status, content=content, **options).text

    (tmp_path / "number").write_text(str(compute_sfdi(stranger.lfdi)))
    with_entity = document(xml("EndDevice", sFDI="&e;"))
    for entity in (
        f'SYSTEM "{(tmp_path / "number").as_uri()}"',
        f'"{compute_sfdi(stranger.lfdi)}"',
    ):
        declared = f"<!DOCTYPE EndDevice [<!ENTITY e {entity}>]>{with_entity}"
        assert "DOCTYPE" in refusal(declared)
        assert "DOCTYPE" in refusal(declared.encode("utf-16"))
    assert "well-formed" in refusal("")
    assert "well-formed" in refusal("<a>" * 5000)
    assert "not EndDevice" in refusal(xml("EndDevice", sFDI=19))
    assert "sFDI: is required" in refusal(document(xml("EndDevice")))
    assert "lFDI" in refusal(document(xml("EndDevice", lFDI="--&gt;", sFDI=19)))
    assert "a-b-?" in refusal(document(xml("a--b--é")))
    assert "256 kB" in refusal(" " * (257 << 10), 413)
    assert "sep+xml" in refusal("{}", 415, headers=stranger.headers | {"Content-Type": "text/json"})
    assert stranger.listed() == []
    stranger.get("/csip/edev/%00", 404)
    stranger.send("PUT", "/csip/dcap", 405)


def test_no_value_in_any_field_gets_more_than_a_refusal(lane, ash):
    (control,) = ash.controls()
    period = {"duration": 300, "start": 1_700_000_000}
    kind = {"intervalLength": 300, "phase": 0, "powerOfTenMultiplier": 0, "uom": 38}
    reading = {"qualityFlags": "01", "timePeriod": period, "value": 5}
    placed = xml("MirrorMeterReading", mRID="01", Reading=reading, ReadingType=kind)
    dated = {"mRID": "02", "lastUpdateTime": 1_700_000_000, "Reading": {"value": 5}}
    dated = xml("MirrorMeterReading", **dated, ReadingType=kind)
    mirror = {"mRID": "AA", "description": "meter", "roleFlags": "03", "deviceLFDI": ash.lfdi}
    response = {"createdDateTime": 1, "endDeviceLFDI": ash.lfdi, "status": 1}
    settings = {"setGradW": 1, "setMaxVA": power(5), "setMaxW": power(5), "updatedTime": 1}
    point = {"csipaus:connectionPointId": "NMI1"}
    for method, path, markup in [
        ("POST", "/csip/mup", xml("MirrorUsagePoint", placed, **mirror)),
        ("POST", "/csip/mup", xml("MirrorUsagePoint", dated, **mirror | {"roleFlags": "49"})),
        ("POST", control.get("replyTo"), xml("Response", **response, subject=control[0].text)),
        ("PUT", f"{ash.device()}/der/1/derg", xml("DERSettings", **settings)),
        ("PUT", f"{ash.device()}/cp", xml("csipaus:ConnectionPoint", **point)),
    ]:
        send = partial(ash.http.request, method, path, headers=ash.headers)
        assert send(content=document(markup)).is_success
        for field in re.finditer(r"(?<=>)[^<]+", markup):
            for value in ("", "-1", "0", 2**32 - 1, 10**30, "é" * 40):
                changed = f"{markup[: field.start()]}{value}{markup[field.end() :]}"
                answer = send(content=document(changed))
                assert answer.is_success or validated(answer.content).tag == "Error"
    ash.get("/csip/mup", l=255)
    lane.get("/v1/csip/devices")
    lane.get(f"{FEEDER}/customers/ash/controls")
