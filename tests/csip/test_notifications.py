"""Subscriptions, and notifications to loopback servers that ask for Leeway's certificate."""

from concurrent.futures import wait
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest

from app.csip.notifications import LEASE, lease_notifications
from app.intervals import rfc3339
from app.jobs.notifier import Notifier
from tests.csip.certificates import issue
from tests.csip.driver import ACTIVE, CANCELLED, Holder, limits_in, status_of, watts, xml
from tests.csip.receiver import receiving
from tests.service.driver import FEEDER, NOON, on_sqlite
from tests.support.servers import wait_for

CEDAR, BIRCH = "C" * 40, "B" * 40
CONTROLS, DEFAULT = (f"/csip/edev/{CEDAR}/derp/1/{each}" for each in ("derc", "dderc"))
MINUTE = timedelta(minutes=1)


@pytest.fixture(scope="session")
def host_certificate(folder, authority):
    return issue(folder, "aggregator-host", authority)


@pytest.fixture
def receiver(host_certificate, authority):
    with receiving(host_certificate, authority) as receiver:
        yield receiver


@pytest.fixture(scope="session")
def notifying_service(switched_on, folder, authority):
    own, both = issue(folder, "notifier", authority), folder / "notifier-with-key.pem"
    both.write_bytes(own.pem.read_bytes() + own.key.read_bytes())
    tls = {"csip_notify_ca": authority.pem, "csip_notify_certificate": both}
    return replace(switched_on, settings=switched_on.settings.model_copy(update=tls))


@pytest.fixture
def notifier(notifying_service):
    with closing(Notifier(notifying_service)) as notifier:
        yield notifier


@pytest.fixture
def notify(notifier):
    """One round of the scheduler's, to its end."""

    def run():
        assert all(work.result() for work in notifier.start_due())

    return run


@pytest.fixture
def north(lane, north, receiver, clock):
    """It has cedar's device, and its host is listed. It is noon."""
    lane.register({"id": "cedar", "lfdi": CEDAR, "fallback_export_kw": 1})
    list_hosts(lane, north, receiver.host)
    clock.now = NOON
    return north


def list_hosts(dso, holder, *hosts):
    dso.patch(f"/v1/csip/clients/{holder.lfdi}", {"notification_hosts": hosts})


def subscribe(holder, resource, uri, status=201, **changes):
    fields = {"subscribedResource": resource, "encoding": 0, "level": "+S1", "limit": 9}
    body = xml("Subscription", **fields | changes, notificationURI=uri)
    return holder.send("POST", f"{holder.device()}/sub", status, body)


def errors(dso):
    return [each["last_error"] for each in dso.get("/v1/csip/subscriptions", failing=True)["items"]]


def test_an_aggregator_is_told_of_each_change_once_and_with_what_a_poll_gives(
    lane, north, receiver, notify, clock, work
):
    def told():
        notify()
        return {each.findtext("subscribedResource"): each[1] for each in receiver.take()}

    for resource in (CONTROLS, DEFAULT):
        subscribe(north, resource, receiver.uri)
    assert told().keys() == {CONTROLS, DEFAULT}
    assert told() == told() == {}

    lane.run()
    work()
    ((resource, (new, old)),) = told().items()
    assert (resource, watts(new)) == (CONTROLS, limits_in(lane.envelope("cedar")))
    assert (status_of(new), status_of(old)) == (ACTIVE, CANCELLED)

    override = lane.override(generation_kw=0)
    changed = told()
    assert watts(changed[CONTROLS][0])["opModGenLimW"] == 0
    assert watts(changed[DEFAULT])["opModGenLimW"] == 0
    assert lane.get(f"/v1/overrides/{override['id']}/progress")["fetched"] == 1
    mrids = [each.findtext("mRID") for each in changed[CONTROLS]]
    assert mrids == [each.findtext("mRID") for each in north.controls(CEDAR)]

    clock.now += 25 * MINUTE  # the next interval's gate
    assert len(told()[CONTROLS]) == len(mrids) + 1
    lane.change_settings(line_ratings_a={"thin": 80})  # which withdraws the design
    assert len(told()[CONTROLS]) == len(mrids) + 2


@on_sqlite
def test_subscriptions_are_under_the_aggregators_own_device_and_can_be_renewed(
    lane, north, ash, receiver, notify
):
    own = north.get(north.device())
    assert own.find("FunctionSetAssignmentsListLink") is None
    address = own.find("SubscriptionListLink").get("href")
    north.register(status=409)
    lists = ["/csip/edev", *(f"/csip/edev/{CEDAR}/{each}" for each in ("fsa", "derp"))]
    for resource in (*lists, CONTROLS, DEFAULT):
        assert north.get(resource).get("subscribable") == "1"
        href = subscribe(north, resource, receiver.uri).headers["location"]
    assert subscribe(north, DEFAULT, f"{receiver.uri}/2", 204).headers["location"] == href
    assert north.get(href).findtext("notificationURI") == f"{receiver.uri}/2"
    north.send("DELETE", href, 204)
    north.get(href, 404)
    assert len(north.get(address, l=9)) == 4
    notify()
    assert len(receiver.take()) == 4
    lane.patch("/v1/csip/settings", {"poll_devices_s": 30})
    notify()
    assert [each[1].get("pollRate") for each in receiver.take()] == ["30"]

    assert ash.get("/csip/edev").get("subscribable") is None
    subscribe(ash, f"{ash.device()}/derp", receiver.uri, 404)
    for resource in (f"{ash.device()}/derp", "/csip/dcap", f"/csip/edev/{CEDAR}/edev"):
        assert "subscribedResource" in subscribe(north, resource, receiver.uri, 400).text
    assert "encoding" in subscribe(north, DEFAULT, receiver.uri, 400, encoding=1).text


@on_sqlite
def test_only_listed_hosts_are_sent_to_and_no_redirect_is_followed(
    lane, north, receiver, notify, clock, host_certificate, authority
):
    with receiving(host_certificate, authority) as other:
        for uri in (
            other.uri,
            f"http://{receiver.host}/",
            f"https://{receiver.host}@{other.host}/",
            f"https://name@{receiver.host}/",
            "https://[/",
            "/notify",
        ):
            assert "notificationURI" in subscribe(north, DEFAULT, uri, 400).text
        for bad in (receiver.uri, "*.example", "127.0.0.1:0"):
            lane.patch(f"/v1/csip/clients/{north.lfdi}", {"notification_hosts": [bad]}, 422)
        subscribe(north, DEFAULT, receiver.uri)
        list_hosts(lane, north, receiver.host, other.host)
        receiver.status, receiver.location = 307, other.uri
        notify()
        assert (len(receiver.take()), other.take()) == (1, [])
        assert errors(lane) == ["the answer was 307"]
    list_hosts(lane, north)
    clock.now += MINUTE
    notify()
    assert receiver.take() == []
    assert "listed" in errors(lane)[0]


@on_sqlite
def test_a_host_with_a_certificate_of_its_own_making_is_sent_nothing(
    lane, north, notify, folder, authority
):
    with receiving(issue(folder, "self-made"), authority) as untrusted:
        list_hosts(lane, north, untrusted.host)
        subscribe(north, DEFAULT, untrusted.uri)
        notify()
        assert untrusted.take() == []
    assert "CERTIFICATE_VERIFY_FAILED" in errors(lane)[0]


def test_a_failure_is_retried_with_the_newest_limits_and_raises_an_alert(
    lane, north, receiver, notify, clock
):
    subscribe(north, CONTROLS, receiver.uri)
    override = lane.override(export_kw=0.5)
    receiver.status = 503
    for _ in range(3):
        clock.now += MINUTE
        notify()
    assert "503" in lane.alerts()["notifications_failing"]
    assert lane.get(f"/v1/overrides/{override['id']}/progress")["fetched"] == 0
    receiver.take()
    notify()
    assert receiver.take() == []
    lane.override(export_kw=0.25)
    receiver.status = 204
    notify()
    (notification,) = receiver.take()
    assert watts(notification[1][0])["opModExpLimW"] == 250
    assert "notifications_failing" not in lane.alerts()


def test_work_that_a_scheduler_took_and_lost_is_done_by_another(
    north, receiver, notify, notifying_service, clock
):
    subscribe(north, DEFAULT, receiver.uri)
    assert len(lease_notifications(notifying_service, north.lfdi)) == 1
    notify()
    assert receiver.take() == []
    clock.now += LEASE
    notify()
    assert len(receiver.take()) == 1


def test_a_host_that_hangs_delays_no_other_and_misses_no_change(
    lane, north, receiver, notifier, notify, http, certify, host_certificate, authority
):
    south = Holder(http, certify())
    lane.as_role("aggregator", aggregator="south", lfdi=south.lfdi)
    lane.register({"id": "birch", "lfdi": BIRCH})
    subscribe(north, DEFAULT, receiver.uri)
    notify()
    receiver.take()
    with receiving(host_certificate, authority) as other:
        list_hosts(lane, south, other.host)
        subscribe(south, f"/csip/edev/{BIRCH}/derp/1/dderc", other.uri)
        receiver.may_answer.clear()
        lane.override(export_kw=0.5)
        notifier.start_due()
        wait_for(lambda: other.received, "the other aggregator's notification")
        lane.override(export_kw=0.25)
        under_way = notifier.start_due()
        assert receiver.received == []
        receiver.may_answer.set()
        wait(under_way)
        notify()
    assert watts(receiver.take()[-1][1])["opModExpLimW"] == 250


@on_sqlite
def test_a_subscription_ends_with_its_device_or_its_key(lane, north, receiver, notify):
    for resource in (CONTROLS, "/csip/edev"):
        subscribe(north, resource, receiver.uri)
    notify()
    notify()
    receiver.take()
    lane.patch(f"{FEEDER}/customers", {"customers": [{"id": "cedar", "aggregator": "south"}]})
    notify()
    (last,) = receiver.take()
    assert (last.findtext("status"), last.find("Resource")) == ("4", None)
    lane.ask("DELETE", f"/v1/keys/{north.key_id}", 204)
    lane.patch("/v1/csip/settings", {"poll_devices_s": 30})
    notify()
    assert receiver.take() == lane.get("/v1/csip/subscriptions")["items"] == []


@on_sqlite
def test_a_certificate_and_its_subscriptions_end_with_its_keys_expiry(
    lane, north, receiver, notify, clock
):
    subscribe(north, "/csip/edev", receiver.uri)
    lane.patch(f"/v1/keys/{north.key_id}", {"expires_at": rfc3339(clock.now + MINUTE)})
    north.get("/csip/dcap")
    clock.now += MINUTE
    assert "expired" in north.send("GET", "/csip/dcap", 403).text
    north.send("GET", CONTROLS, 403)
    notify()
    assert receiver.take() == lane.get("/v1/csip/subscriptions")["items"] == []
    lane.post("/v1/keys", {"role": "aggregator", "aggregator": "north", "lfdi": north.lfdi})
    north.get(CONTROLS)
