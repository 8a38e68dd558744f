"""What IEEE 2030.5 and CSIP-AUS ask of a server, beyond the limits themselves."""

from dataclasses import replace
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient
from py20305.security.identity import compute_sfdi

from app.api.application import create_api
from tests.csip.driver import AUS, document, number, power, xml
from tests.csip.test_ratings import figures
from tests.service.driver import MORNING, on_sqlite

A, B, C, D = (letter * 40 for letter in "ABCD")


def test_devices_are_listed_by_their_last_change_and_then_by_sfdi(lane, north, clock):
    clock.now += timedelta(seconds=10.2)
    north.register(A)
    clock.now += timedelta(seconds=10)
    north.register(B)
    clock.now += timedelta(seconds=0.5)
    north.register(D)
    lane.register({"id": "cedar", "lfdi": C})
    assert north.listed(own_too=True) == [B, C, D, A, north.lfdi]
    for after_s, wanted in ((10, [B, C, D]), (20, []), (10**10, [])):
        page = north.get("/csip/edev", l=9, a=int(MORNING.timestamp()) + after_s)
        assert [each.findtext("lFDI") for each in page] == wanted
        assert page.get("all") == "5"


@on_sqlite
def test_an_end_device_is_given_back_as_it_was_registered(lane, stranger):
    fields = {"lFDI": stranger.lfdi, "sFDI": compute_sfdi(stranger.lfdi), "changedTime": 0}
    body = xml("EndDevice", deviceCategory="200000", **fields, enabled="false")
    href = stranger.send("POST", "/csip/edev", 201, body).headers["location"]
    lane.register({"id": "birch", "lfdi": stranger.lfdi})
    for each in (stranger.get(href), stranger.get("/csip/edev")[0]):
        assert (each.findtext("deviceCategory"), each.findtext("enabled")) == ("200000", "false")


@on_sqlite
@pytest.mark.parametrize(
    ("registered", "sent"), [("4102000002", "41020000026"), ("41020000026", "4102000002")]
)
def test_an_nmi_is_the_same_with_or_without_its_check_digit(lane, ash, north, registered, sent):
    north.register(A)
    for home, holder, lfdi in (("ash", ash, None), ("cedar", north, A)):
        lane.register({"id": "ash", "connection_point_id": None})
        lane.register({"id": home, "connection_point_id": registered})
        holder.connect("41020000025", lfdi, 400)
        href = holder.connect(sent, lfdi).headers["location"]
        assert holder.get(href).findtext("connectionPointId") == sent
    assert north.standing(A)
    lane.register({"id": "elm", "connection_point_id": sent}, status=409)


@on_sqlite
def test_an_id_that_the_register_lacks_must_be_an_nmi(lane, ash):
    lane.register({"id": "ash", "connection_point_id": None})
    for bad in ("NOTAVALIDID", "41020000003", "410200000", "410200000O"):
        assert "must be an NMI" in ash.connect(bad, status=400).text
    for good in ("41020000002", "qaaavzzzzz3", "2001985732"):
        assert ash.get(ash.connect(good).headers["location"])[0].text == good


@on_sqlite
def test_a_response_can_be_read_back_unless_its_status_is_reserved(ash):
    (control,) = ash.controls()
    for reserved in (0, 15, 250, 255):
        assert "reserved" in ash.respond(control, reserved, status=400).text
    href = ash.respond(control, 2).headers["location"]
    assert (number(ash.get(href), "status"), ash.get(href).get("href")) == (2, href)
    ash.get(f"{href}1", 404)


def test_rates_are_set_for_all_or_for_one_client_and_a_client_can_be_blocked(lane, ash, stranger):
    def rates_s():
        lists = (
            "/csip/dcap",
            "/csip/edev",
            *(f"{ash.device()}/{e}" for e in ("fsa", "derp", "der")),
        )
        polled = [int(ash.get(each).get("pollRate")) for each in (*lists, "/csip/mup")]
        return [*polled, *(number(ash.get(each), "postRate") for each in (ash.device(), mirror))]

    mirror, own = ash.mirror(), f"/v1/csip/clients/{ash.lfdi}"
    assert rates_s() == [300, 300, 300, 60, 300, 300, 300, 300]
    names = ("capability", "devices", "assignments", "programs", "ders", "mirrors")
    for_all = {f"poll_{name}_s": 11 + place for place, name in enumerate(names)}
    lane.patch("/v1/csip/settings", for_all | {"post_rate_s": 17})
    assert lane.patch(own, {"poll_programs_s": 240})["post_rate_s"] == 17
    assert rates_s() == [11, 12, 13, 100, 15, 16, 17, 17]  # a third of the gate at most
    lane.patch(own, {"blocked": True})
    ash.get("/csip/dcap", 403)
    ash.get(f"{ash.device()}/derp/1/derc", 403)
    stranger.get("/csip/dcap")
    lane.ask("DELETE", own, 204)
    assert rates_s()[3] == 14


@on_sqlite
def test_a_client_is_served_in_the_version_that_it_last_wrote(lane, ash):
    def put(namespace, status=204):
        modes = {"csipaus:doeModesSupported": "0F"}
        markup = xml("DERCapability", modesSupported="00", rtgMaxW=power(7000), type=4, **modes)
        content = document(markup).replace(AUS, namespace)
        return ash.send("PUT", f"{ash.device()}/der/1/dercap", status, content=content)

    def served():
        paths = ("", "/cp", "/der/1/dercap", "/derp/1/derc", "/derp/1/dderc")
        texts = [ash.http.get(ash.device() + each, headers=ash.headers).text for each in paths]
        return {text.partition('xmlns:csipaus="')[2].partition('"')[0] for text in texts}

    for namespace in (f"{AUS}/v1.3", f"{AUS}/v1.3-beta/storage", AUS):
        put(namespace)
        assert (served(), figures(lane)[0]) == ({namespace}, 7)
    assert "ns/v1.4" in put(f"{AUS}/v1.4", 400).text
    lane.patch(f"/v1/csip/clients/{ash.lfdi}", {"version": "1.3"})
    assert served() == {f"{AUS}/v1.3"}


@on_sqlite
def test_the_enterprise_number_is_in_decimal_unless_hex_is_asked_for(ash, switched_on):
    for form, ending in ((None, "00012345"), ("hex", "00003039")):
        changes = {"csip_pen": 12_345, "csip_pen_form": form}
        settings = switched_on.settings.model_copy(update=changes)
        ash.http = TestClient(create_api(replace(switched_on, settings=settings)))
        assert ash.get(f"{ash.device()}/fsa")[0].findtext("mRID").endswith(ending)
