"""NEM12, Green Button, and archives of meter files."""

import gzip
import zipfile
from datetime import timedelta, timezone

import pytest

from app.tables.meters import archives, files, green_button, table
from tests.tables.meter_samples import (
    DELIVERED,
    EAN,
    GREEN_BUTTON,
    HALF_HOUR,
    NEM12,
    NEM_MIDNIGHT,
    NMI,
    RECEIVED,
    channel,
    day,
    enedis,
    entry,
    feed,
    fields,
    intervals,
    nem12,
    usage_point,
)
from tests.tables.samples import as_xlsx, meter_file, readings, refusal, warnings, zipped


def powers(content, **options):
    return [each.site_kw for each in readings(content, **options)]


def test_nem12s_channels_lengths_and_flags():
    found = readings(NEM12)
    assert [each.start for each in found] == [NEM_MIDNIGHT + n * HALF_HOUR for n in range(47)]
    assert [each.site_kw for each in found] == [-3.5, *[-0.5] * 23, 1.5, *[-0.5] * 22]
    assert [each.controlled_kw for each in found[:2]] == [3, 0]
    assert [each.is_estimated for each in found] == [False] * 46 + [True]
    assert warnings(NEM12).keys() == {"estimated", "missing_values"}
    assert meter_file(NEM12).zone == timezone(timedelta(hours=10))


def test_nem12s_reactive_power_and_voltage():
    others = [("Q1", "kVArh", 0.5), ("K1", "KVARH", 0.125), ("T1", "kVAh", 9), ("F1", "kWh", 9)]
    records = [line for s, unit, v in others for line in (channel(s, unit), day(v))]
    content = nem12(channel(), day(1), *records, channel("V1", "V", 10), day([230, 240, 244] * 48))
    assert {each[4:7] for each in readings(content)} == {(-2, -0.75, 238)}
    assert "'T1' in 'kVAh', the channel 'F1'" in warnings(content)["left_out"]


def test_nem12_keeps_the_markets_time_through_summer():
    content = nem12(channel(), day(1))
    assert readings(content, zone="Australia/Adelaide")[0].start == NEM_MIDNIGHT
    assert readings(content, zone="Australia/Perth")[0].start == NEM_MIDNIGHT + 4 * HALF_HOUR
    assert readings(content, timezone="Australia/Adelaide")[0].start == NEM_MIDNIGHT + HALF_HOUR


def test_a_days_latest_version_counts():
    first, second = day(1, "E52"), day(2, updated="20261120000000")
    assert set(powers(nem12(channel(), second, day(3)))) == {-4}
    assert "48 values" in warnings(nem12(channel(), second, day(3)))["revised"]
    finer = day(0.5, count=96, updated="20261121000000")
    assert powers(nem12(channel(), first, channel(minutes=15), finer)) == [-2] * 96


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text.partition("\n")[2],
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace("\r", ",,,,\r").encode("utf-16"),
        lambda text: text.replace(NMI, f"{NMI}0"),  # with its checksum
        lambda text: text.replace("500,S", "900\r\n100,NEM12\r\n500,S"),
        lambda text: as_xlsx([line.split(",") for line in text.split()]),
        lambda text: zipped({"NEM12#1#MDP#DNSP.csv": text, "__MACOSX/._x": b"\0", "a/": b""}),
        lambda text: zipped({"all.zip": zipped({"day.csv": text}), "README.txt": "Notes"}),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_untidy_and_packed_nem12(form):
    assert readings(form(NEM12)) == readings(NEM12)


def test_other_meters_and_a_lost_end_are_told():
    content = nem12(channel(nmi="QB00000001"), day(9), channel(), day(1))
    assert "QB00000001" in warnings(content)["unknown_meters"]
    assert set(powers(content)) == {-2}
    assert "cut_short" in warnings(content.replace("900", ""))


def test_a_zip_joins_a_meters_files():
    parts = {"a.csv": enedis(("12:30", 400)), "b.csv": enedis(("12:30", 900), way="Production")}
    assert powers(zipped(parts)) == [0.5]
    assert refusal(readings, zipped(parts | {"b.csv": enedis(("12:30", "x"))})).startswith(
        "b.csv, row 4, Valeur: 'x' is not a number"
    )


def test_green_button_by_its_links():
    first, second = readings(GREEN_BUTTON)
    assert (first.start, first.end) == (NEM_MIDNIGHT, NEM_MIDNIGHT + HALF_HOUR)
    assert (first.site_kw, second.site_kw) == (-0.5, 2)
    assert meter_file(GREEN_BUTTON).zone == timezone(timedelta(hours=-5))
    content = feed(
        usage_point("gas", ({"uom": 169}, intervals(7)), service=1),
        usage_point(
            EAN,
            ({"uom": 72, "flowDirection": 4, "powerOfTenMultiplier": -3}, intervals(-500_000)),
            ({"uom": 29, "powerOfTenMultiplier": -1}, intervals(2415)),
        ),
        usage_point("other", (DELIVERED, intervals(7))),
        usage_point(NMI, (DELIVERED, intervals(250, quality=8))),
    )
    found = {each.customer: each[3:7] for each in readings(content)}
    assert found == {"birch": (False, 1, None, 241.5), "ash": (True, -0.5, None, None)}
    assert "other" in warnings(content)["unknown_meters"]


def test_green_button_by_its_order():
    pairs = ((DELIVERED, intervals(250)), (RECEIVED, intervals(1000)))
    content = feed(
        *(entry("ReadingType", fields(**k)) + entry("IntervalBlock", b) for k, b in pairs)
    )
    assert "?customer=" in refusal(readings, content)
    assert powers(content, customer="ash") == [1.5]
    assert "another customer's" in refusal(readings, GREEN_BUTTON, customer="birch")


def test_green_button_counts_no_power_twice():
    content = feed(
        usage_point(
            NMI,
            (DELIVERED, intervals(500, length_s=3600)),
            (DELIVERED, intervals(250, 250)),
            (DELIVERED | {"uom": 38}, intervals(500, 500)),
            (DELIVERED, intervals(900_000, 900_250, 900_500)),
        )
    )
    assert powers(content) == [-0.5, -0.5]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            nem12(channel(), day(1, count=96)),
            "row 3: has 96 values, and its 200 record calls for 48",
        ),
        (nem12(channel(), day(1)[:40]), "row 3: has no quality flag"),
        (nem12(channel(), day("x")), "row 3: 'x' is not a number"),
        (nem12(channel(), day("inf")), "can't be a reading"),
        (nem12(channel(), day(1, date="20261131")), "row 3: '20261131' is not a date"),
        (nem12(channel(), day(1, "V"), "400,1,49,A,,"), "row 4: must name a first and a last"),
        (nem12(channel(minutes=7), day(1)), "row 2: the interval's length is '7'"),
        (nem12(channel(unit="kVArh"), day(1)), "row 2: the channel 'E1' can't be in 'kVArh'"),
        (nem12(day(1)), "row 2: is a 300 record with no 200 record before it"),
        (nem12(channel(nmi="QB00000001"), day(1)), "there is no customer QB00000001"),
        (nem12(channel(), day(1, "N")), "has no readings of power"),
        ("100,NEM13,202611170400,MDP,DNSP\n900", "is of NEM13"),
        (GREEN_BUTTON[:-30], "damaged or cut short"),
        ("<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>", "XML with a DTD"),
        ("<a>" * 100, "too deep"),
        ("<invoice/>", "not Green Button"),
        (GREEN_BUTTON.replace(">250<", ">x<"), "that is not numbers"),
        (feed(usage_point(NMI, ({"uom": 72}, intervals(1)))), "?positive="),
        (zipped({"a.csv": NEM12})[:-30], "damaged or cut short"),
        (zipped({"a.csv": NEM12}, zipfile.ZIP_BZIP2), "compressed in an unusual way"),
        (zipped({"a": zipped({"b": zipped({"c": zipped({"d": NEM12})})})}), "archives within"),
    ],
    ids=lambda each: each if len(each) < 70 and isinstance(each, str) else "",
)
def test_refusals(content, words):
    assert words in refusal(readings, content)


@pytest.mark.parametrize(
    ("module", "limit", "content", "words"),
    [
        (archives, "MAX_UNPACKED_MB", zipped({"a": bytes(1 << 21)}), "unpacks to over 1 MB"),
        (archives, "MAX_UNPACKED_MB", gzip.compress(bytes(1 << 21)), "unpacks to over 1 MB"),
        (archives, "MAX_FILES", zipped({"a": NEM12, "b": NEM12}), "or 1 files"),
        (files, "MAX_CELLS", NEM12, "has over 1 cells"),
        (files, "MAX_FILE_READINGS", NEM12, "has over 1 readings"),
        (green_button, "MAX_ELEMENTS", GREEN_BUTTON, "has over 1 XML elements"),
        (
            table,
            "MAX_KINDS_OF_ROW",
            "id,start,kW,type\nash,2026-11-16,1,a\nash,2026-11-16,1,b",
            "1 different labels",
        ),
    ],
    ids=lambda each: each if len(str(each)) < 30 else "",
)
def test_each_limit_refuses(monkeypatch, module, limit, content, words):
    monkeypatch.setattr(module, limit, 1)
    assert words in refusal(readings, content)


def test_a_fault_on_every_row_stops_the_reading():
    message = refusal(readings, "id,start,site_kw\n" + "ash,soon,1\n" * 60_000)
    assert message.endswith("too many faults for the rest to be checked")
