"""py20305, an independent client, through a real nginx that runs the files in deploy/."""

import asyncio
import json
import shutil
from datetime import timedelta

import httpx2
import pytest
from py20305.client.errors import Sep2ProtocolError
from py20305.models.csipaus import ConnectionPoint
from py20305.models.sep import DefaultDercontrol, MirrorUsagePoint, Registration
from py20305.telemetry import mup
from py20305.telemetry.der_capability import build_der_capability
from py20305.telemetry.der_settings import build_der_settings
from py20305.telemetry.der_status import build_der_status

from app.api.application import create_api
from tests.csip.certificates import issue
from tests.csip.driver import SECRET, limits_in, validated, watts
from tests.csip.proxied import Deployed, Recorded, serving
from tests.service.driver import FEEDER, HALF_HOUR, NOON, Caller, interval, model, on_sqlite
from tests.support.manual import run_page
from tests.support.servers import nginx_proxy

pytestmark = on_sqlite

VIRTUAL = "a" * 40


@pytest.fixture(scope="module")
def deployed(switched_on, folder, authority):
    issue(folder, "server", authority)
    app = Recorded(create_api(switched_on))
    with (
        serving(app) as port,
        nginx_proxy("csip", port, folder, SECRET) as csip,
        nginx_proxy("api", port, folder) as api,
    ):
        yield Deployed(app, authority, (port, csip, api))


@pytest.fixture(autouse=True)
def served(deployed):
    """Gives the names of the documents served so far. Every one of them must pass the XSDs."""

    def names():
        return {validated(each).tag for each in deployed.app.documents}

    deployed.app.documents.clear()
    yield names
    names()


def test_a_device_follows_its_envelopes_responds_and_sees_an_override(
    deployed, served, lane, certify, clock, work
):
    certificate = certify()
    lane.register({"id": "ash", "lfdi": certificate.lfdi, "fallback_import_kw": 1.5})
    lane.run(intervals=2)
    work()
    clock.now = NOON + timedelta(minutes=26)
    wanted = [limits_in(lane.envelope())]

    async def run():
        # The one suite that IEEE 2030.5 requires.
        suite = "ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0"
        async with deployed.client(certificate, ciphers=suite) as client:
            assert client.state.csip_aus_mode
            assert client.state.poll_rates["derp"] == 60
            await client.poll_now()
            (program,) = client.state.der_programs.values()
            assert [each.interval.start.value for each in program.der_controls] == [
                start.timestamp() for start in (NOON, NOON + HALF_HOUR)
            ]
            override = lane.override(export_kw=0.125)
            wanted.append(limits_in(lane.envelope()))
            await client.poll_now()
            lane.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)
            wanted.append(limits_in(lane.envelope()))
            await client.poll_now()
            return client.dispatcher.limits[certificate.lfdi]

    assert asyncio.run(run()) == wanted
    assert wanted[0] == wanted[2]
    assert wanted[0]["opModExpLimW"] > 1000
    assert (wanted[1]["opModExpLimW"], wanted[1]["opModGenLimW"]) == (0, 125)
    controls = lane.get(f"{FEEDER}/customers/ash/controls", to=NOON + HALF_HOUR)["items"]
    answers = [[each["status"] for each in control["responses"]] for control in controls]
    assert answers == [[1, 2, 7], [1, 2, 7], [1, 2]]
    assert served() >= {"DeviceCapability", "Time", "DERControlList", "DefaultDERControl"}


def test_a_device_passes_by_its_own_clock_from_one_negative_site_limit_to_another(
    deployed, lane, certify, clock, work
):
    certificate = certify()
    lane.register({"id": "ash", "lfdi": certificate.lfdi})
    lane.forecast(interval(NOON + HALF_HOUR, load_kw=-0.5))
    lane.run(intervals=2)
    work()
    lane.override(NOON, NOON + 2 * HALF_HOUR, export_kw=0.2, import_kw=0.3)
    lane.patch(f"{FEEDER}/csip", {"ramp_s": 1})
    clock.now = NOON + HALF_HOUR - timedelta(seconds=9)

    async def run():
        async with deployed.client(certificate) as client, asyncio.timeout(60):
            await client.poll_now()
            while responses().count({"status": 3}) < 2 or responses().count({"status": 2}) < 3:
                await asyncio.sleep(0.5)
            return client.dispatcher.limits[certificate.lfdi]

    def responses():
        controls = lane.get(f"{FEEDER}/customers/ash/controls")["items"]
        return [{"status": each["status"]} for c in controls for each in c["responses"]]

    first, step, second = asyncio.run(run())
    assert step == first | second | {"opModExpLimW": 0, "opModImpLimW": 0}
    assert [first, second] == [limits_in(lane.envelope(at=at)) for at in (NOON, NOON + HALF_HOUR)]
    assert (first["opModGenLimW"], second["opModLoadLimW"]) == (200, 300)


def test_an_aggregator_registers_a_device_and_reports_for_it(
    deployed, served, lane, certify, clock
):
    certificate = certify()
    lane.as_role("aggregator", aggregator="north", lfdi=certificate.lfdi)
    lane.register({"id": "cedar", "connection_point_id": "NMI3", "fallback_export_kw": 45.678})
    clock.now = NOON + timedelta(minutes=5)
    # py20305 takes a site meter's power as import, and a DER's as output.
    meter = {"W": -2500, "Var": 300, "V": 243.5}
    site = {"role": mup.DeviceRole.SITE_METER, "power_direction": mup.PowerDirection.NET}

    async def run():
        async with deployed.client(certificate) as client:
            href, http = await client.register_end_device(lfdi=VIRTUAL), client.http
            await http.put(f"{href}/cp", ConnectionPoint(connection_point_id="NMI3"))
            await client.connect()
            await client.poll_now()
            device = client.state.end_devices[href]
            assert (await http.get(device.registration_href, Registration)).p_in.value == 111115
            nameplate = {"WMaxRtg": 50_000, "WChaRteMaxRtg": 7000}
            ratings = build_der_capability(nameplate, csip_aus_mode=True)
            await http.put(device.der_capability_href, ratings)
            settings = build_der_settings({"WMax": 48_000}, csip_aus_mode=True)
            await http.put(device.der_settings_href, settings)
            await http.put(device.der_status_href, build_der_status({"alarmStatus": 1}))
            point = mup.create_mup(VIRTUAL, meter, 300, **site)
            mirror = await http.post(client.state.mup_list_href, point)
            assert (await http.get(mirror, MirrorUsagePoint)).post_rate == 300
            await http.post(mirror, mup.create_meter_reading_list(VIRTUAL, meter, start_s, **site))
            return client.dispatcher.limits[VIRTUAL.upper()]

    start_s = int(NOON.timestamp())
    assert asyncio.run(run()) == [{"opModExpLimW": 45_670, "opModImpLimW": 0}]
    (cedar,) = (c for c in lane.get(f"{FEEDER}/capabilities")["items"] if c["id"] == "cedar")
    assert (cedar["max_export_kw"], cedar["max_import_kw"], cedar["coordinated"]) == (48, 7, True)
    (reading,) = lane.get(f"{FEEDER}/measurements", from_=NOON, to=NOON + HALF_HOUR)["items"]
    figures = [reading[name] for name in ("customer", "site_kw", "site_kvar", "voltage_v")]
    assert figures == ["cedar", 2.5, -0.3, 243.5]
    assert served() >= {"EndDeviceList", "Registration", "MirrorUsagePoint"}


def test_another_certificate_no_certificate_and_a_forged_header_are_refused(
    deployed, served, lane, certify, folder
):
    ash, birch = certify(), certify()
    lane.register({"id": "ash", "lfdi": ash.lfdi}, {"id": "birch", "lfdi": birch.lfdi})
    path = f"/csip/edev/{ash.lfdi}/derp/1/dderc"
    forged = {"X-Forwarded-Client-Cert": ash.escaped}
    with_secret = forged | {"X-Proxy-Secret": SECRET}

    async def as_birch():
        async with deployed.client(birch) as client:
            assert [each.lfdi.hex().upper() for each in client.state.end_devices.values()] == [
                birch.lfdi
            ]
            with pytest.raises(Sep2ProtocolError, match="404"):
                await client.http.get(path, DefaultDercontrol)

    def status(port, certificate, headers=None, path=path):
        with deployed.https(port, certificate) as http:
            return http.get(path, headers=headers).status_code

    asyncio.run(as_birch())
    assert status(deployed.csip, ash) == 200
    assert status(deployed.csip, birch, with_secret) == 404
    assert status(deployed.csip, None, with_secret) == 400
    assert status(deployed.csip, issue(folder, "self-signed"), with_secret) == 400
    assert status(deployed.csip, ash, path="/healthz") == 404
    assert status(deployed.api, None, with_secret) == 403
    with httpx2.Client(base_url=f"http://127.0.0.1:{deployed.upstream}", trust_env=False) as http:
        for headers in (forged, forged | {"X-Proxy-Secret": "a guess"}):
            assert http.get(path, headers=headers).status_code == 403
    assert "Error" in served()


def test_the_json_api_works_through_its_proxy(deployed, imported):
    with deployed.https(deployed.api) as http:
        dso = Caller(http, imported.key)
        dso.upload(model() + "! a remark\n" * 20_000)
        assert len(dso.send("GET", FEEDER).headers["x-request-id"]) == 32  # nginx's own
        assert "Leeway" in http.get("/").text


def test_the_device_makers_page_works_as_it_stands(
    deployed, lane, certify, authority, clock, work, tmp_path, capfd
):
    certificate = certify()
    for source, name in [(certificate.pem, "device.pem"), (certificate.key, "device.key")]:
        shutil.copy(source, tmp_path / name)
    shutil.copy(authority.pem, tmp_path / "ca.pem")
    lane.register({"id": "ash", "lfdi": certificate.lfdi, "fallback_export_kw": 0.25})
    lane.run()
    work()
    clock.now = NOON
    device = lane.as_role("device", feeder="lane", customer="ash")
    given = {
        "API": f"https://127.0.0.1:{deployed.api}/v1",
        "CSIP": f"https://127.0.0.1:{deployed.csip}",
        "KEY": device.key,
        "FEEDER": "lane",
        "CUSTOMER": "ash",
        "CURL_CA_BUNDLE": str(authority.pem),
    }
    run_page("device-maker.md", tmp_path, ["curl", "openssl"], **given)
    printed = capfd.readouterr().out.splitlines()
    _, curve, schedule, again, receipt, lfdi, controls, default = printed
    assert '"points":null' in curve
    assert json.loads(schedule)["items"][0] == device.envelope()
    assert (again, json.loads(receipt)["readings"]) == ("304", 1)
    assert lfdi.split()[0].upper() == certificate.lfdi
    assert list(map(watts, validated(controls))) == [limits_in(lane.envelope())]
    assert watts(validated(default)) == {"opModExpLimW": 250, "opModImpLimW": 0}
