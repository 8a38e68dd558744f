"""Envelopes as events that never change."""

import random
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from app.intervals import interval_at, rfc3339
from app.jobs.scheduler import tidy
from tests.csip.driver import ACTIVE, CANCELLED, SCHEDULED, limits_in, number, status_of, watts
from tests.service.driver import FEEDER, HALF_HOUR, NOON, battery, interval, on_sqlite

MINUTE = timedelta(minutes=1)
FALLBACK = {"opModExpLimW": 250, "opModImpLimW": 1500}
CEDAR = "C" * 40
CONTROLS = f"{FEEDER}/customers/ash/controls"


def spans(controls):
    """In minutes from noon."""
    starts = [(number(c, "interval/start") - NOON.timestamp()) / 60 for c in controls]
    return [
        (s, s + number(c, "interval/duration") / 60) for s, c in zip(starts, controls, strict=True)
    ]


def start_of(control):
    return rfc3339(datetime.fromtimestamp(number(control, "interval/start"), UTC))


def mrids(controls):
    return [each.findtext("mRID") for each in controls]


def test_only_final_intervals_have_controls_and_they_leave_no_gap(designed, ash, clock):
    clock.now = NOON + 25 * MINUTE - timedelta(seconds=1)
    (first,) = ash.controls()
    assert watts(first) == limits_in(designed.envelope()) != FALLBACK
    assert re.fullmatch("4[0-9A-F]{23}00043981", first.findtext("mRID"))
    assert first.get("responseRequired") == "03"

    clock.now = NOON + 25 * MINUTE
    both = ash.controls()
    assert spans(both) == [(0, 30), (30, 60)]
    assert [status_of(each) for each in both] == [ACTIVE, SCHEDULED]
    assert mrids(both)[0] == first.findtext("mRID")
    assert mrids(ash.get(f"{ash.device()}/derp/1/actderc", l=9)) == mrids(both)[:1]

    clock.now = NOON + 55 * MINUTE
    second, undesigned = ash.controls()
    assert (second.findtext("mRID"), status_of(second)) == (mrids(both)[1], ACTIVE)
    assert (spans([undesigned]), watts(undesigned)) == ([(60, 90)], FALLBACK)


def test_an_override_and_its_lifting_each_replace_the_running_event(designed, ash):
    (before,) = ash.controls()
    override = designed.override(customers=["ash"], export_kw=0.75)
    capped, replaced = ash.controls()
    assert watts(capped) == limits_in(designed.envelope()) == watts(before) | {"opModExpLimW": 250}
    assert (status_of(capped), status_of(replaced)) == (ACTIVE, CANCELLED)
    assert (mrids([replaced]), watts(replaced)) == (mrids([before]), watts(before))

    designed.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)
    listed = ash.controls()
    assert [status_of(each) for each in listed] == [ACTIVE, CANCELLED, CANCELLED]
    assert watts(listed[0]) == watts(before)
    assert spans(listed) == [(0, 30)] * 3
    # The clock has stood still, and yet each is newer than the one that it replaces.
    assert len(set(mrids(listed))) == 3
    assert [number(each, "creationTime") - NOON.timestamp() for each in listed] == [2, 1, 0]
    assert mrids(ash.controls()) == mrids(listed)


def test_the_default_is_the_fallback_under_any_override(lane, ash, clock):
    clock.now = NOON - 6 * MINUTE
    lane.override(export_kw=0.1)
    usual = ash.default()
    assert watts(usual) == FALLBACK
    clock.now += MINUTE
    capped = ash.default()
    assert watts(capped) == FALLBACK | {"opModExpLimW": 100}
    assert capped.findtext("mRID") != usual.findtext("mRID")
    assert [watts(each) for each in ash.controls()] == [FALLBACK, watts(capped)]
    lane.register({"id": "ash", "fallback_export_kw": None, "fallback_import_kw": None})
    assert watts(ash.default()) == {"opModExpLimW": 0, "opModImpLimW": 0}


def test_a_late_first_design_replaces_the_fallbacks_event(lane, ash, clock, work):
    clock.now = NOON + MINUTE
    assert [watts(each) for each in ash.controls()] == [FALLBACK]
    lane.run()
    work()
    new, old = ash.controls()
    assert (watts(new), status_of(old)) == (limits_in(lane.envelope()), CANCELLED)


def test_negative_limits_at_the_meter_are_put_on_the_device(lane, ash, clock, work):
    lane.declare(battery("ash", max_export_kw=0.2, max_import_kw=0.3))
    lane.forecast(interval(NOON + HALF_HOUR, load_kw=-0.5))
    lane.run(intervals=2)
    work()
    clock.now = NOON + 29 * MINUTE
    drawing, generating = lane.envelope(), lane.envelope(at=NOON + HALF_HOUR)
    assert drawing["site_export_kw"] < 0 > generating["site_import_kw"]
    first, _, second = map(watts, ash.controls())
    assert (first, second) == (limits_in(drawing), limits_in(generating))
    assert (first["opModExpLimW"], second["opModImpLimW"]) == (0, 0)
    assert first["opModGenLimW"] in (199, 200)
    assert second["opModLoadLimW"] in (299, 300)


def test_limits_beyond_an_int16_are_rounded_down(lane, ash):
    lane.register({"id": "ash", "fallback_export_kw": 32.769, "fallback_import_kw": 999_999.999})
    for control in (ash.default(), *ash.controls()):
        assert watts(control) == {"opModExpLimW": 32_760, "opModImpLimW": 999_900_000}


def test_a_member_gets_its_box_and_then_its_allocation(lane, north, clock, work):
    lane.register({"id": "cedar", "lfdi": CEDAR})
    lane.run(intervals=2)
    work()
    boxes = [{"id": home, "export_kw": 0.625, "import_kw": 0.125} for home in ("cedar", "elm")]
    lane.as_role("aggregator", aggregator="north").ask(
        "PUT",
        f"{FEEDER}/cohorts/north/allocation",
        200,
        params={"at": rfc3339(NOON + HALF_HOUR)},
        json={"customers": boxes},
    )
    clock.now = NOON + 29 * MINUTE
    box, _, allocated = map(watts, north.controls(CEDAR))
    assert lane.envelope("cedar")["polygon"] is None
    assert box == limits_in(lane.envelope("cedar"))
    assert allocated == {"opModExpLimW": 125, "opModImpLimW": 625}


def test_a_device_that_is_moved_has_its_events_replaced_or_cancelled(designed, ash):
    ash.controls()
    designed.register({"id": "ash", "lfdi": None}, {"id": "birch", "lfdi": ash.lfdi})
    assert [watts(each) for each in ash.standing()] == [limits_in(designed.envelope("birch"))]
    designed.register({"id": "birch", "lfdi": None})
    assert [status_of(each) for each in ash.controls()] == [CANCELLED] * 2
    assert watts(ash.default()) == {"opModExpLimW": 0, "opModImpLimW": 0}


def test_an_event_stands_where_the_clock_is_behind_but_never_shows_a_provisional_design(
    lane, ash, clock, work
):
    clock.now = NOON - 5 * MINUTE
    issued = mrids(ash.controls())
    clock.now -= timedelta(seconds=1)
    assert mrids(ash.standing()) == issued
    lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": 1}})
    lane.run()
    work()
    assert lane.envelope()["provisional"]
    assert spans(ash.standing()) == [(-30, 0)]


@on_sqlite
def test_whatever_happens_a_poll_gives_the_final_envelopes_and_no_event_changes(
    lane, ash, clock, work
):
    rng, issued, cancelled, overrides = random.Random(20305), {}, set(), []

    def cap():
        start = clock.now + rng.randrange(30) * MINUTE
        caps = {f"{rng.choice(['export', 'import'])}_kw": rng.choice([0, 0.3337, 1.001, 40])}
        overrides.append(lane.override(start, start + rng.randrange(1, 60) * MINUTE, **caps))

    def lift():
        if overrides and (override := overrides.pop())["end"] > rfc3339(clock.now):
            lane.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)

    def move_the_gate():
        lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": rng.choice([0, 5, 45])}})

    def change_the_fallback():
        lane.register({"id": "ash", "fallback_export_kw": rng.randrange(2000) / 1000})

    def design():
        start = interval_at(clock.now, HALF_HOUR).start + rng.randrange(2) * HALF_HOUR
        lane.forecast(interval(start, load_kw=rng.choice([-0.8, 0.5])))
        lane.run(start)
        work()

    clock.now = NOON - 10 * MINUTE
    for happen in rng.choices([cap, lift, move_the_gate, change_the_fallback, design], k=40):
        happen()
        clock.now += rng.randrange(300) * timedelta(seconds=1)
        listed = ash.controls()
        for each in listed:
            mrid, said = each.findtext("mRID"), (spans([each]), watts(each))
            assert issued.setdefault(mrid, said) == said
            if status_of(each) == CANCELLED:
                cancelled.add(mrid)
        standing = [each for each in listed if status_of(each) != CANCELLED]
        assert cancelled.isdisjoint(mrids(standing))
        ahead = lane.get(f"{FEEDER}/customers/ash/envelopes", to=clock.now + 4 * HALF_HOUR)["items"]
        final = [each for each in ahead if not each["provisional"]]
        times = spans(standing)
        assert all(end <= start for (_, end), (start, _) in pairwise(times))
        # A step at an interval's end is held to its envelope, and the rest are equal to theirs.
        held = {start_of(each): watts(each) for each in standing}
        assert held.keys() >= {each["start"] for each in final} or clock.now.minute % 30 == 29
        for each in standing:
            envelope = [e for e in ahead if e["start"] <= start_of(each)][-1]
            if envelope["start"] == start_of(each):
                assert watts(each) == limits_in(envelope)
            assert all(watts(each)[name] <= most for name, most in limits_in(envelope).items())
        for side, name in (("export", "opModExpLimW"), ("import", "opModImpLimW")):
            assert watts(ash.default())[name] <= round(final[0][f"fallback_{side}_kw"] * 1000)
    assert len(cancelled) >= 5


def test_polls_at_once_issue_one_event(lane, ash):
    with ThreadPoolExecutor(6) as pool:
        seen = list(pool.map(lambda _: mrids(ash.controls()), range(6)))
    assert seen == [mrids(ash.controls())] * 6
    assert len(seen[0]) == 1


def test_lists_page_with_s_l_and_a(lane, ash, clock):
    lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": 120}})
    clock.now, path = NOON, f"{ash.device()}/derp/1/derc"
    everything = mrids(ash.controls())
    assert len(everything) == 5
    for query, wanted in [
        ({}, everything[:1]),
        ({"s": 1, "l": 3}, everything[1:4]),
        ({"s": 5, "l": 3}, []),
        ({"l": 0}, []),
        ({"a": int(NOON.timestamp()), "s": 1, "l": 9}, everything[2:]),
    ]:
        page = ash.get(path, **query)
        assert (mrids(page), page.get("results"), page.get("all")) == (
            wanted,
            str(len(wanted)),
            "5",
        )
    ash.get(path, 400, s=-1)
    ash.get(path, 400, l="many")


def test_the_poll_rate_fits_the_shortest_gate_of_the_client(lane, ash, north):
    lane.register({"id": "cedar", "lfdi": CEDAR})
    lane.post("/v1/feeders", {"id": "other", "schedule": {"gate_closure_minutes": 0}})
    for minutes, rate_s in [(5, "60"), (2, "40"), (1, "20"), (0, "10")]:
        lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": minutes}})
        assert ash.get(f"{ash.device()}/derp").get("pollRate") == rate_s
        assert north.get(f"{north.device(CEDAR)}/derp").get("pollRate") == rate_s


def test_the_operator_sees_responses_until_retention_takes_them(lane, ash, north, service, clock):
    clock.now = NOON
    (first,) = ash.controls()
    ash.respond(first, 1)
    clock.now += MINUTE
    ash.respond(first, 1)
    ash.respond(first, 2, tag="Response")
    lane.override(export_kw=0)
    ash.controls()
    old, new = lane.all_pages(CONTROLS, limit=1)
    assert old["responses"] == [
        {"status": 1, "time": rfc3339(NOON)},
        {"status": 2, "time": rfc3339(NOON + MINUTE)},
    ]
    assert (old["site_export_kw"], old["cancelled_at"]) == (0.25, rfc3339(NOON + MINUTE))
    assert (new["site_export_kw"], new["responses"], new["lfdi"]) == (0, [], ash.lfdi)

    lane.register({"id": "cedar", "lfdi": CEDAR})
    assert "endDeviceLFDI" in ash.respond(first, 3, CEDAR, 400).text
    (cedars,) = north.controls(CEDAR)
    cedars.set("replyTo", first.get("replyTo"))
    assert "subject" in ash.respond(cedars, 3, status=400).text

    clock.now += timedelta(days=91)
    tidy(service)
    assert lane.get(CONTROLS, from_=NOON)["items"] == []


def test_a_withdrawn_design_has_its_controls_cancelled_and_a_kept_one_new_ones(
    designed, ash, work, clock
):
    clock.now = NOON + 26 * MINUTE
    before = ash.controls()
    designed.change_settings(line_ratings_a={"thin": 80})
    assert [watts(each) for each in ash.standing()] == [FALLBACK] * 2
    assert mrids(c for c in ash.controls() if status_of(c) == CANCELLED) == mrids(before)
    work()
    assert [watts(each) for each in ash.standing()] == [watts(each) for each in before]
    designed.patch(FEEDER, {"policy": {"v_max_pu": 1.01}})
    work()
    assert [watts(each) for each in ash.standing()] == [FALLBACK] * 2
