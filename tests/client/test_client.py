"""The client says what the API does, and fails in only two ways."""

import dataclasses
import json
import ssl
import subprocess
import sys
from datetime import datetime, timedelta, timezone

import pytest
from starlette.responses import Response

import leeway_client
from app.api.application import create_api
from leeway_client import (
    Bounds,
    Box,
    Capability,
    Client,
    Declaration,
    Fleet,
    Reading,
    RefusedError,
    Setpoint,
    UnavailableError,
)
from leeway_client._wire import encode
from tests.csip.certificates import issue
from tests.service.driver import FEEDER, HALF_HOUR, NOON, model
from tests.service.live import listening
from tests.support import REPOSITORY
from tests.support.servers import free_port

IN_ADELAIDE = NOON.astimezone(timezone(timedelta(hours=10, minutes=30)))


def assert_same(record, answer):
    """Every field of the record has the value that the API gives."""
    if isinstance(record, list | tuple):
        for pair in zip(record, answer, strict=True):
            assert_same(*pair)
    elif dataclasses.is_dataclass(record):
        for name, value in vars(record).items():
            assert_same(value, answer[name])
    else:
        assert record == (
            datetime.fromisoformat(answer) if isinstance(record, datetime) else answer
        )


def answering(status, content, **headers):
    """A server that is not Leeway. `asked` has the paths that it was asked for."""

    async def application(scope, receive, send):
        application.asked.append(scope["path"])
        await Response(content, status, headers)(scope, receive, send)

    application.asked = []
    return application


def test_envelopes_are_the_apis(designed, north, address):
    assert_same(north.envelope("ELM", at=IN_ADELAIDE), designed.envelope("elm"))
    assert_same(north.cohort("north", at=NOON), designed.cohort())
    dso = Client(f"{address}/", f"{designed.key}\n", "lane")
    assert_same(dso.envelope("ash", at=NOON), designed.envelope("ash"))
    assert dso.envelope("ash").source == "fallback"
    assert [each.id for each in north.envelopes(start=NOON, end=NOON + HALF_HOUR)] == [
        "cedar",
        "elm",
    ]
    span = {"start": NOON, "end": NOON + 1001 * HALF_HOUR}  # more than a page
    starts = [each.start for each in north.envelopes("elm", **span)]
    assert starts == [NOON + n * HALF_HOUR for n in range(1001)]


def test_dispatch_and_allocation(designed, north):
    split = north.dispatch("north", total_kw=50, lost=["cedar"], at=NOON)
    assert_same(split, designed.dispatch(total_kw=50, lost=["cedar"]))
    nearest = north.dispatch("north", setpoints=[Setpoint("elm", 50)], at=NOON)
    assert_same(nearest, designed.dispatch(customers=[{"id": "elm", "p_kw": 50}]))
    assert north.dispatch("north", setpoints=nearest.customers, at=NOON).admissible
    own = north.allocation("north", at=NOON)
    assert north.allocate("north", own.customers, at=NOON).state == "in_force"
    assert_same(north.allocate("north", [Box("elm", 0.5, 0)], at=NOON), designed.allocation())
    assert designed.envelope("elm")["export_kw"] == 0.5
    north.withdraw_allocation("north", at=NOON)
    assert north.allocation("north", at=NOON) == own


def test_many_periods_at_once(designed, north):
    halves = [NOON, NOON + HALF_HOUR]
    doubts = north.declare_periods(
        Declaration([Capability("elm", kw, 2)], start, start + HALF_HOUR)
        for start, kw in zip(halves, (3, 3000), strict=True)
    )
    assert [each.code for each in doubts] == ["looks_like_watts"]
    sets = north.cohorts("north", start=IN_ADELAIDE, end=NOON + 2 * HALF_HOUR)
    assert_same(sets, [designed.cohort(at=start) for start in halves])
    assert sets[1].members == ["cedar", "elm"]
    too_large = {start: [Box("elm", 9, 0)] for start in halves}
    with pytest.raises(RefusedError) as refusal:
        north.allocate_periods("north", too_large)
    assert [where for where, _ in refusal.value.errors] == ["periods[0].customers", "periods[1].at"]
    made = north.allocate_periods("north", {NOON: too_large[NOON]}, shrink_to_fit=True)
    assert_same(made, [designed.allocation()])
    assert (made[0].shrunk, made) == (True, north.allocations("north"))
    assert north.allocate("north", too_large[NOON], at=NOON, shrink_to_fit=True) == made[0]
    bounded = north.dispatch("north", total_kw=1, bounds=[Bounds("elm", 50)], at=NOON)
    assert_same(bounded, designed.dispatch(total_kw=1, bounds=[{"id": "elm", "min_kw": 50}]))
    assert not bounded.within_bounds


def test_a_fleets_changes(designed, north, address, north_key):
    fleet = Fleet(address, north_key)
    assert_same(fleet.feeders(), designed.get("/v1/feeders")["items"])
    assert fleet.client("lane").cohort("north", at=NOON) == north.cohort("north", at=NOON)
    changes = None
    for change, expected in (
        (lambda: None, (["lane"], ["lane"], [])),
        (lambda: None, ([], [], [])),
        (lambda: north.allocate("north", [Box("elm", 0.5, 0)], at=NOON), (["lane"], [], [])),
        (lambda: designed.override(export_kw=0), (["lane"], ["lane"], [])),
        (
            lambda: designed.register(*({"id": h, "aggregator": None} for h in ("cedar", "elm"))),
            ([], [], ["lane"]),
        ),
        (lambda: None, ([], [], [])),
    ):
        change()
        changes = fleet.changes(changes)
        assert (changes.changed, changes.final_changed, changes.gone) == expected


def test_declaring_reporting_and_compliance(designed, north):
    north.declare([Capability("elm", 3, 2, rating_kva=4)], valid_from=NOON)
    latest = designed.get(f"{FEEDER}/capabilities", from_=NOON)["items"][-1]
    assert_same(Capability("elm", 3, 2, rating_kva=4, coordinated=True), latest)
    doubts = north.report([Reading("elm", IN_ADELAIDE, NOON + HALF_HOUR, 30, voltage_v=250)])
    assert [each.code for each in doubts] == ["in_the_future"]
    report = north.compliance(start=NOON, end=NOON + HALF_HOUR, tolerance_kw=0)
    theirs = designed.as_role("aggregator", aggregator="north").compliance(tolerance_kw=0)
    assert_same(report, theirs)
    assert [each.kind for each in report.breaches] == ["export", "joint"]


def test_names_stay_names(operator, address, work):
    operator.post("/v1/feeders", {"id": "a b?#%"})
    script = model(["x"]).replace("load.x", '"load.1/2?&"')
    operator.upload(script, feeder="/v1/feeders/a%20b%3F%23%25")
    work()
    assert Client(address, operator.key, "a b?#%").envelope("1/2?&").id == "1/2?&"


def test_a_refusal_names_its_cause(designed, north, address):
    for ask, status, cause in (
        (lambda: north.envelope("ash"), 404, "no customer 'ash'"),
        (lambda: north.allocate("north", [Box("elm", 9, 9)], at=NOON), 422, "outside the cohort's"),
        (lambda: north.dispatch("north"), 422, "either customers or total_kw"),
        (lambda: Client(address, "lw_wrong", "lane").envelope("ash"), 401, "unknown"),
    ):
        with pytest.raises(RefusedError, match=cause) as refusal:
            ask()
        assert refusal.value.status == status


def test_mistakes_are_caught_before_anything_is_sent():
    nowhere = f"http://127.0.0.1:{free_port()}"
    for ask, cause in (
        (lambda: Client(nowhere, "k", "f").envelope("a", at=NOON.replace(tzinfo=None)), "zone"),
        (lambda: Client(nowhere, "k", "f").dispatch("a", total_kw=float("nan")), "Out of range"),
        (lambda: Client(nowhere.removeprefix("http://"), "k", "f"), "must be like https://"),
        (lambda: Client(nowhere, "", "f"), "the key is empty"),
    ):
        with pytest.raises(ValueError, match=cause):
            ask()
    with pytest.raises(UnavailableError, match=r"did not answer.*refused"):
        Client(nowhere, "k", "f").envelope("a")


@pytest.mark.parametrize(
    ("status", "content", "cause"),
    [
        (200, "<html>Sign in to the Wi-Fi</html>", "not as Leeway does"),
        (200, "{}", "not one of Leeway's"),
        (404, "<html>nginx</html>", "answered 404"),
        (307, "{}", "answered 307"),
        (429, '{"detail": "too fast"}', "too fast"),
        (503, '{"detail": "the database is unavailable"}', "the database"),
    ],
)
def test_any_other_answer_means_try_later_and_no_redirect_is_followed(status, content, cause):
    other = answering(status, content, location="/elsewhere")
    with listening(other) as address:
        for ask in (Client.envelope, Client.envelopes):
            with pytest.raises(UnavailableError, match=cause):
                ask(Client(address, "k", "f"), "a")
    assert "/elsewhere" not in other.asked


def test_a_later_service_may_add_fields_but_not_change_their_types(designed, north):
    envelope = north.envelope("elm", at=NOON)
    fields = json.loads(encode(envelope))
    with listening(answering(200, json.dumps(fields | {"new": 1}))) as address:
        assert Client(address, "k", "f").envelope("elm") == envelope
    with (
        listening(answering(200, json.dumps(fields | {"provisional": None}))) as address,
        pytest.raises(UnavailableError),
    ):
        Client(address, "k", "f").envelope("elm")


def test_tls_is_verified(lane, service, tmp_path):
    authority = issue(tmp_path, "authority", is_authority=True)
    server = issue(tmp_path, "server", authority)
    trusting = ssl.create_default_context(cafile=authority.pem)
    with listening(create_api(service), ssl_certfile=server.pem, ssl_keyfile=server.key) as address:
        assert Client(address, lane.key, "lane", ssl_context=trusting).envelope("ash").id == "ash"
        with pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
            Client(address, lane.key, "lane").envelope("ash")


def test_it_needs_only_the_standard_library():
    """-S leaves out every installed package."""
    program = "import leeway_client; print(*leeway_client.__all__)"
    names = subprocess.check_output(
        [sys.executable, "-S", "-c", program], cwd=REPOSITORY, text=True
    )
    assert names.split() == leeway_client.__all__
