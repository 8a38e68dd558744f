"""Small posts of readings share a transaction, and must come out as they would one by one."""

import random
from concurrent.futures import ThreadPoolExecutor

from sqlalchemy import delete, select

from app.operations.access import Principal
from app.operations.compliance.small_posts import SmallPost, post_together
from app.operations.receipts import Attempt
from app.schemas.keys import Role
from app.schemas.measurements import Reading
from app.store.readings import ReadingBlock
from app.store.tables import AuditEntry, Receipt
from tests.service.driver import FEEDER, HOMES, NOON, on_postgres, reading

PATH = f"{FEEDER}/measurements"


def stored(operator):
    return operator.all_pages(PATH, from_=NOON.replace(hour=0))


@on_postgres
def test_answers_readings_and_audit_are_those_of_the_full_route(lane, north, service, monkeypatch):
    lane.register({"id": "ash", "connection_point_id": "NMI7"})
    ash = lane.as_role("device", feeder="lane", customer="ash")
    senders = [(ash, ["ash", "ASH", "nmi7", "load.ash"]), (north, ["elm", "cedar"]), (lane, HOMES)]

    def play():
        rng, answers = random.Random(0), []
        with service.database.writing() as session:
            for table in (ReadingBlock, AuditEntry, Receipt):
                session.execute(delete(table))
        for _ in range(60):
            sender, names = rng.choice([*senders[:2] * 3, senders[2]])
            readings = [
                reading(
                    rng.choice([*names * 5, "birch"]),
                    rng.choice([1, 2, 3] * 3 + [5000, "a lot"]),
                    (start := 5 * rng.randrange(6), start + 5),
                )
                for _ in range(rng.choice([1, 1, 2]))
            ]
            path = rng.choice([PATH] * 6 + ["/v1/measurements", "/v1/feeders/none/measurements"])
            headers = {"Idempotency-Key": str(rng.randrange(30))} if rng.random() < 0.4 else {}
            for _ in range(rng.choice([1, 1, 2])):
                answer = sender.send("POST", path, json={"readings": readings}, headers=headers)
                kept = {k: v for k, v in answer.headers.items() if k != "x-request-id"}
                answers.append((answer.status_code, answer.json(), kept))
        audit = lane.all_pages("/v1/audit")
        for entry in audit:
            assert entry.pop("id")
            assert entry["request"].pop("id")
        return answers, stored(lane), audit

    with monkeypatch.context() as patch:
        patch.setattr(SmallPost, "can_share", False)
        alone = play()
    assert play() == alone
    answers, _, audit = alone
    assert {status for status, *_ in answers} == {201, 404, 422}
    assert any("idempotent-replayed" in headers for *_, headers in answers)
    assert {entry["role"] for entry in audit} == {"operator", "aggregator", "device"}


def test_a_post_that_is_out_of_order_leaves_the_rest_of_its_batch_alone(lane, service):
    def post(home, named, start=0, key=None):
        device = Principal(home, Role.DEVICE, None, "lane", home)
        readings = [Reading(**reading(named, 1, (start, start + 5)))]
        return SmallPost(device, "lane", readings, key and Attempt(home, key, ""), "", dict)

    posts = [
        post("ash", "ash"),
        post("birch", "ash"),
        post("ash", "ash", 5),
        post("elm", "elm", key="k"),
        post("elm", "elm", 600, key="k"),
    ]
    with service.database.writing() as session:
        receipts = post_together(session, posts, NOON)
    assert [bool(each) for each in receipts] == [True, False, False, True, False]
    assert [each["customer"] for each in stored(lane)] == ["ash", "elm"]


def test_posts_at_the_same_time_are_all_kept(lane):
    devices = {home: lane.as_role("device", feeder="lane", customer=home) for home in HOMES}
    sent = [reading(home, n, (5 * n, 5 * n + 5)) for n in range(6) for home in HOMES]
    with ThreadPoolExecutor(12) as threads:
        receipts = [*threads.map(lambda each: devices[each["customer"]].measure(each), sent)]
    assert {(each["readings"], each["replaced"]) for each in receipts} == {(1, 0)}
    assert [{name: each[name] for name in sent[0]} for each in stored(lane)] == sent


@on_postgres
def test_a_locked_block_holds_up_only_its_own_device(lane, service):
    ash, elm = (lane.as_role("device", feeder="lane", customer=home) for home in ("ash", "elm"))
    ash.measure(reading("ash", 1, (0, 5)))
    with ThreadPoolExecutor() as threads, service.database.writing() as session:
        session.scalars(select(ReadingBlock).with_for_update()).all()
        waiting = threads.submit(ash.measure, reading("ash", 2, (5, 10)))
        elm.measure(reading("elm", 3, (5, 10)))
        assert not waiting.done()
    assert waiting.result()["readings"] == 1
    assert [each["site_kw"] for each in stored(lane)] == [1, 2, 3]
