"""Signing in through a provider on loopback. tests/dashboard does it in a browser."""

import shlex
import socket
import threading
from dataclasses import replace
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from app.api.application import create_api
from app.cli.main import cli
from app.settings import Settings, read_settings
from solver_core.errors import InputError
from tests.service.driver import FEEDER, MORNING, Caller, on_sqlite, reading
from tests.support.manual import examples
from tests.support.provider import running_provider, settings_for
from tests.support.servers import free_port

NOW_S = int(MORNING.timestamp())


@pytest.fixture(scope="module")
def _provider():
    with running_provider() as provider:
        yield provider, {}


@pytest.fixture
def provider(_provider, clock):
    provider = _provider[0]
    provider.reset()
    provider.clock = lambda: clock.now.timestamp()
    return provider


@pytest.fixture
def api_with(service, provider, _provider):
    """Another API process on the same database. They are slow to build, so they are kept."""

    def anonymous(**changes):
        apis, name = _provider[1], (service.settings.database_url, *changes.items())
        if name not in apis:
            settings = Settings(**settings_for(provider.issuer, "https://leeway.test") | changes)
            apis[name] = TestClient(create_api(replace(service, settings=settings)))
        return Caller(apis[name], "none")

    return anonymous


@pytest.fixture
def sign_in(api_with, provider):
    def attempt(*groups, status=201, **settings):
        provider.person["groups"] = list(groups) or provider.person["groups"]
        anonymous = api_with(**settings)
        answer = anonymous.post("/v1/sign-in", proof_from(anonymous, provider), status)
        return Caller(anonymous.http, answer["token"]) if status == 201 else answer["detail"]

    return attempt


def proof_from(anonymous, provider):
    attempt = anonymous.post("/v1/sign-in/attempts", {}, 200)
    assert attempt["verifier"] not in attempt["url"]
    return provider.authorize(attempt["url"]) | {"verifier": attempt["verifier"]}


def test_a_person_works_until_the_sign_in_ends_and_the_log_names_them(imported, sign_in, clock):
    person = sign_in()
    assert person.get("/v1/keys/current")["name"] == "<b>Test</b> Person"
    assert person.override(export_kw=1)["created_by"] == "person:id%207"
    person.measure(reading("ash", 1))
    assert (
        person.get(f"{FEEDER}/measurements", from_=MORNING)["items"][0]["reported_by"] == "operator"
    )
    assert person.post("/v1/keys", {"role": "viewer"})["expires_at"] is None
    imported.patch(FEEDER, {"name": "by a key"})
    named = {"subject": "id 7", "name": "<b>Test</b> Person", "email": "Test@example.org"}
    for who in ("id 7", "test@EXAMPLE.org", "<b>test</b> person"):
        entries = imported.get("/v1/audit", person=who)["items"]
        actions = ["create_key", "post_measurements", "set_override", "sign_in"]
        assert [(each["action"], each["person"]) for each in entries] == [
            (action, named) for action in actions
        ]
    assert imported.get("/v1/audit", person="ID 7")["items"] == []
    clock.now += timedelta(hours=12)
    assert "sign in again" in person.get(FEEDER, 401)["detail"]


def test_each_role_holds_only_for_the_tags_of_the_groups_that_give_it(operator, sign_in):
    for name in ("north", "south", "east"):
        operator.post("/v1/feeders", {"id": name, "tags": [name]})

    def rights(*groups):
        person = sign_in(*groups)
        changes = [
            person.send("PATCH", f"/v1/feeders/{name}", json={"name": "new"}).status_code
            for name in ("north", "south", "east")
        ]
        seen = [each["id"] for each in person.get("/v1/feeders")["items"]]
        return seen, changes, person.get("/v1/keys/current")["tags"]

    everywhere = ["east", "north", "south"]
    assert rights("planners", "north-crew") == (everywhere, [200, 403, 403], ["north"])
    assert rights("south-watch", "north-crew") == (["north", "south"], [200, 403, 404], ["north"])
    assert rights("south-watch") == (["south"], [403] * 3, ["South"])
    assert rights("north-crew", "control-room") == (everywhere, [200] * 3, None)
    person = sign_in("planners", "north-crew")
    assert person.post("/v1/keys", {"role": "operator"})["tags"] == ["north"]
    person.ask("DELETE", f"/v1/keys/{operator.get('/v1/keys/current')['id']}", 404)
    span = {"start": "2131-03-04T12:00Z", "end": "2131-03-04T13:00Z"}
    order = {**span, "reason": "storm", "export_kw": 0}
    person.post("/v1/overrides", order, 403)
    person.post("/v1/overrides", order | {"feeders": ["south"]}, 422)
    person.post("/v1/feeders/south/overrides", order, 403)
    for feeders in (["south"], ["north", "south"]):
        set_by_another = operator.post("/v1/overrides", order | {"feeders": feeders})
        person.ask("DELETE", f"/v1/overrides/{set_by_another['id']}", 403)
    assert "none of your groups" in sign_in("canteen", status=403)


@on_sqlite
def test_a_token_that_is_wrong_in_any_way_is_refused(provider, sign_in, operator):
    for claims, forgery, cause in (
        ({"exp": NOW_S - 61}, None, "has expired"),
        ({"exp": None}, None, "no valid 'exp'"),
        ({"iat": NOW_S + 600}, None, "in the future"),
        ({"nbf": NOW_S + 600}, None, "not valid yet"),
        ({"iss": f"{provider.issuer}2"}, None, "another issuer"),
        ({"aud": "payroll"}, None, "another client"),
        ({"aud": "payroll", "azp": "leeway"}, None, "another client"),
        ({"aud": ["payroll", "leeway"], "azp": "payroll"}, None, "another client"),
        ({"nonce": "stolen"}, None, "another attempt"),
        ({"nonce": None}, None, "no valid 'nonce'"),
        ({"sub": ""}, None, "no valid 'sub'"),
        ({"at_hash": "AAAA"}, None, "no valid 'at_hash'"),
        ({}, "tampered", "signature is wrong"),
        ({}, "stranger", "signature is wrong"),
        ({}, "none", "not signed with"),
        ({}, "HS256", "not signed with"),
    ):
        provider.claims, provider.forgery = claims, forgery
        assert cause in sign_in(status=401), (claims, forgery)
    assert operator.get("/v1/audit")["items"] == []


@on_sqlite
def test_a_code_works_once_in_any_process_and_only_for_its_own_attempt(provider, api_with):
    one, other = api_with(), api_with(oidc_groups_claim="realm.roles")
    own, stolen = proof_from(other, provider), proof_from(other, provider)
    assert "this browser" in one.post("/v1/sign-in", own | {"state": "x"}, 401)["detail"]
    one.post("/v1/sign-in", stolen | {"verifier": own["verifier"]}, 401)
    one.post("/v1/sign-in", own | {"code": stolen["code"]}, 401)
    Caller(other.http, one.post("/v1/sign-in", own)["token"]).get("/v1/feeders")
    assert "used" in one.post("/v1/sign-in", own, 401)["detail"]


@on_sqlite
def test_providers_may_differ_in_how_they_give_groups_and_may_change_their_key(provider, sign_in):
    provider.rotate_key()
    provider.metadata = {"token_endpoint_auth_methods_supported": ["client_secret_post"]}
    provider.claims = {"realm": {"roles": "planners"}}
    assert sign_in(oidc_groups_claim="realm.roles").get("/v1/keys/current")["role"] == "viewer"
    provider.claims = {"groups": None}  # so they are asked for
    assert sign_in().get("/v1/keys/current")["role"] == "operator"
    assert "'realm.roles' gives you no" in sign_in(status=403, oidc_groups_claim="realm.roles")
    provider.user_info = {"sub": "another"}
    assert "someone else" in sign_in(status=401)


@on_sqlite
def test_a_sign_in_ends_by_choice_by_command_and_with_the_settings(
    sign_in, api_with, operator, service
):
    first, second = sign_in(), sign_in()
    demoted = api_with(oidc_groups='{"control-room": {"role": "viewer"}}', oidc_client_secret="x")
    assert Caller(demoted.http, first.key).get("/v1/keys/current")["role"] == "viewer"
    Caller(operator.http, first.key).get("/v1/feeders", 401)  # where sign-in is off
    first.ask("DELETE", "/v1/sign-in", 204)
    second.get("/v1/feeders", 401)
    third, env = sign_in(), {"LEEWAY_DATABASE_URL": service.settings.database_url}
    assert CliRunner().invoke(cli, ["keys", "sign-out", "id 7"], env=env).exit_code == 0
    third.get("/v1/feeders", 401)


@on_sqlite
def test_a_provider_that_is_down_or_set_up_wrongly_is_named_and_keys_work(
    provider, sign_in, api_with, operator
):
    def cause(anonymous):
        return anonymous.post("/v1/sign-in/attempts", {}, 503)["detail"]

    assert operator.get("/v1/sign-in") == {"available": False}
    assert "LEEWAY_OIDC_ISSUER" in operator.post("/v1/sign-in/attempts", {}, 409)["detail"]
    person = sign_in()
    wrong = {"oidc_groups": '{"control-room": {"role": "viewer"}}', "oidc_client_secret": "x"}
    assert "id and secret" in sign_in(status=503, **wrong)
    provider.metadata = {"issuer": f"{provider.issuer}/"}
    assert "calls itself" in cause(api_with())
    provider.metadata = {"jwks_uri": "ftp://127.0.0.1/keys"}
    assert "can't be used" in cause(api_with())
    provider.is_down = True
    assert "status 502" in cause(api_with())
    person.get("/v1/feeders")

    port = free_port()
    absent = api_with(oidc_issuer=f"http://127.0.0.1:{port}")
    assert "can't be reached" in cause(absent)
    with socket.create_server(("127.0.0.1", port)) as silent:
        waiting = threading.Thread(target=cause, args=(absent,))
        waiting.start()
        with silent.accept()[0]:
            Caller(absent.http, operator.key).get("/v1/feeders")
            assert waiting.is_alive()
    waiting.join()


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("issuer", "http://id.example.org", "ISSUER: must start with https://"),
        ("client_id", "", "CLIENT_ID: is required"),
        ("groups", "", "GROUPS: is required"),
        ("groups", "crew=operator", "GROUPS: is not JSON"),
        ("groups", '{"crew": {"role": "operator", "tag": ["a"]}}', "crew.tag: is not a known"),
        ("groups", '{"crew": {"role": "operator", "tags": []}}', "crew.tags: .* at least 1"),
        ("groups", '{"crew": {"role": "device"}}', "crew.role: should be 'operator' or"),
    ],
)
def test_settings_that_would_go_wrong_later_are_refused(monkeypatch, name, value, cause):
    given = settings_for("https://id.test", "https://leeway.test") | {f"oidc_{name}": value}
    for variable, text in given.items():
        monkeypatch.setenv(f"LEEWAY_{variable.upper()}", text)
    with pytest.raises(InputError, match=cause):
        read_settings()


def test_the_manuals_settings_are_read(monkeypatch):
    for line in shlex.split(*examples("access.md", "ini")):
        monkeypatch.setenv(*line.split("=", 1))
    settings = read_settings()
    assert settings.oidc_groups["north-crew"][0].tags == ["north"]
    assert Settings(**settings.model_dump(mode="json")) == settings  # as an upload's process does
