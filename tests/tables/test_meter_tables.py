"""Utilities' tables: what they say of units, directions and times is never ignored."""

import random
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from app.tables.meters.files import Defaults
from tests.tables.meter_samples import (
    DAYS,
    EAN,
    ENDINGS,
    ENEDIS,
    ESB,
    FLUVIUS,
    HALF_HOUR,
    NMI,
    PRM,
    WIDE,
    days,
    enedis,
    esb,
    fluvius,
)
from tests.tables.samples import meter_file, readings, refusal, warnings

HEAD = "customer,start,end,"
ROW = "ash,2026-11-16 12:00,2026-11-16 12:30,"
BRUSSELS, DUBLIN = ZoneInfo("Europe/Brussels"), ZoneInfo("Europe/Dublin")


def brief(content, **options):
    """Each reading's start in UTC, its minutes and its power."""
    return [
        (f"{each.start:%H:%M}", (each.end - each.start).seconds // 60, each.site_kw)
        for each in readings(content, **options)
    ]


def test_fluvius():
    night, day = readings(FLUVIUS)
    assert night[:5] == ("birch", datetime(2026, 11, 5, 5, 45, tzinfo=UTC), day.start, False, -5)
    assert (day.site_kw, day.is_estimated) == (2, True)
    english = FLUVIUS.replace("-11-", "/11/")
    for pair in (
        *("Van>From", "Tot>Until", "datum>date", "tijdstip>time", "Eenheid>Unit", "Nacht>Night"),
        *("Validatiestatus>Validation status", "Afname>Offtake", "Injectie>Injection"),
        *("Geschat>Estimated", "Uitgelezen>Read", "Geen verbruik>No consumption"),
        *("Omschrijving>Description", "Metertype>Meter type"),
    ):
        english = english.replace(*pair.split(">"))
    assert readings(english) == [night, day]
    assert warnings(english).keys() == {"estimated"}


def test_esb():
    assert brief(ESB, zone="Europe/Dublin") == [("12:00", 30, -0.4), ("12:30", 30, 1.2)]
    assert readings(ESB)[0].start.month == 11
    assert [each.site_kw for each in readings(ESB.replace("(kW)", "(kWh)"))] == [-0.8, 2.4]


def test_enedis():
    assert brief(ENEDIS) == [("11:00", 30, -0.4), ("11:30", 30, -1.25)]
    assert readings(ENEDIS.replace(PRM, PRM[1:]))[0].customer == "müller"
    assert brief(ENEDIS, stamp="start")[0] == ("11:30", 30, -0.4)
    assert "running totals" in refusal(readings, enedis(("12:30", 9), kind="Index", unit="Wh"))
    header = (
        "Identifiant PRM;Date de début;Date de fin;Grandeur physique;Grandeur métier;Etape métier;"
        "Unité;Horodate;Valeur;Nature;Pas;Indice de vraisemblance;Etat complémentaire\n"
    )
    asked = f"{PRM};2026-11-01 00:00:00;2026-12-01 00:00:00"
    rows = [("PA", "W", 700), ("PRI", "VAr", 200), ("E", "V", 236)]
    text = "".join(
        f"{asked};{q};CONS;BRUT;{u};2026-11-05 12:15:00;{v};B;PT15M;0;0\n" for q, u, v in rows
    )
    assert brief(header + text) == [("11:00", 15, -0.7)]
    assert readings(header + text)[0][5:7] == (-0.2, 236)
    assert warnings(header + text) == {}


def test_a_meter_whose_period_changes_or_has_gaps():
    ends = [30 * n for n in (1, 2, 3, 5, 6, 7, 8, 9, 10, 11)] + [330 + 10 * n for n in range(1, 9)]
    content = enedis(*((f"{end // 60:02}:{end % 60:02}", 100) for end in ends), unit="Wh")
    assert [each[1:] for each in brief(content)] == [(30, -0.2)] * 10 + [(10, -0.6)] * 8


def test_green_buttons_table():
    text = (
        f'Name,A CUSTOMER\nAddress,"12 W SOLAR ST, VA"\nAccount Number,{NMI}\nService,Service 1\n\n'
        "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES\n"
        "Electric usage,2026-11-16,23:30,23:44,0.25,0.00,$0.05,* This data was estimated\n"
        "Electric usage,2026-11-16,23:45,23:59,0.00,0.50,$0.00\n"
        "Natural gas usage,2026-11-16,00:00,23:59,3.00,0.00,$4.00,"
    )
    assert brief(text) == [("22:30", 15, -1), ("22:45", 15, 2)]
    assert [each.is_estimated for each in readings(text)] == [True, False]
    assert "?customer=" in refusal(readings, text.replace(NMI, "5"))
    assert brief(text.replace(NMI, "5"), customer="birch") == brief(text)


def test_a_row_for_each_day():
    found = brief(DAYS)
    assert (len(found), found[0], found[24]) == (48, ("23:00", 30, -0.5), ("11:00", 30, 1.5))
    starts = ["0:00", *ENDINGS[:-1]]
    for headings in (
        starts,
        [*ENDINGS[:-1], "24:00"],
        [f"{a}-{b}" for a, b in zip(starts, ENDINGS, strict=True)],
        [f"HH{n:02}" for n in range(1, 49)],
        [f"hh_{n}" for n in range(48)],
    ):
        assert readings(DAYS.replace(",".join(ENDINGS), ",".join(headings))) == readings(DAYS)
    bare = f"customer,date,{','.join(ENDINGS)}\nash,16/11/2026{',0.25' * 48}"
    (message,) = refusal(readings, bare).splitlines()
    assert "a row for each day" in message
    assert {each[1:] for each in brief(bare, unit="kwh", positive="import")} == {(30, -0.5)}


def test_a_row_for_each_day_when_the_clocks_change():
    spring = days(("GC", "29/03/2026", [1] * 4 + [0, 0] + [1] * 42))
    assert [each.site_kw for each in readings(spring)] == [-2] * 46
    assert "?timezone=" in refusal(readings, full := days(("GC", "29/03/2026", [1] * 48)))
    assert len(readings(full, timezone="+01:00")) == 48
    assert "repeated_hour" in warnings(days(("GC", "25/10/2026", [1] * 48)))
    rows = "".join(f"\nash,2026-10-25,{n},{n}" for n in range(1, 51))
    settled = readings(f"id,Settlement Date,Settlement Period,Import (Wh){rows}")
    assert settled[-1].end - settled[0].start == timedelta(hours=25)


def test_a_column_for_each_customer():
    assert brief(WIDE) == [("12:00", 15, -4), ("12:15", 15, 4)]
    text = f"start,{EAN},ash\n2026-11-16T12:00+10:00,1,2\n2026-11-16T13:00+10:00,3,"
    file = meter_file(text, defaults=Defaults("kw", "import"))
    assert file.zone == timezone(timedelta(hours=10))
    history = file.history(HALF_HOUR)
    assert history.customer_ids[:2] == ["ash", "birch"]
    np.testing.assert_array_equal(
        history.site_kw[:, :2].T, [[-2, -2, np.nan, np.nan], [-1, -1, -3, -3]]
    )
    titled = readings(f"Generation (W)\n{text}", defaults=Defaults("kw", "import"))
    assert titled[0].site_kw == 0.001


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"{HEAD}Consumption (kWh)\n{ROW}0.5", {}),
        (f"{HEAD}Import (K Wh)\n,,,-\n{ROW}0.5", {}),
        (f"{HEAD}importWh\n{ROW}500", {}),
        (f"{HEAD}Load (kW·h)\n{ROW}0.5", {}),
        (f"{HEAD}Usage\n{ROW}0.5 kWh", {}),
        (f"{HEAD}Usage\n,,,[MWh]\n{ROW}0.0005", {}),
        (f"{HEAD}Usage\n# values in kWh\n{ROW}0.5", {}),
        (f"{HEAD}Usage\n{ROW}0.5\nAll values are in kWh\nTotal,,,0.5", {}),
        (f"{HEAD}Value,UOM,OBIS\n{ROW}1000,W,1-0:1.5.0", {}),
        (f"{HEAD}Value,Suffix,Unit\n{ROW}0.75,E1,kWh\n{ROW}0.25,B1,kWh", {}),
        (f"{HEAD}Import (kW),Export (kW),Net (kW)\n{ROW}3,-2,1", {}),
        (f"{HEAD}Consumption kW,Solar kW,From grid kW,To grid kW\n{ROW}5,4,1,0", {}),
        (f"{HEAD}Peak usage kWh,Off-peak usage kWh,Usage kW\n{ROW}0.25,0.25,7", {}),
        (f"{HEAD}site_kw,Register,Unit\n{ROW}0.5,Offtake,kWh", {"ignore": ["Register", "Unit"]}),
        (f"{HEAD}site_kw,Register\n{ROW}-1,Import", {}),
        (f"{HEAD}site_kw,description\n{ROW}-1,Flat with a 5 kW solar export limit", {}),
        (f"{HEAD}GENERAL_SUPPLY_KWH,CONTROLLED_LOAD_KWH\n{ROW}0.25,0.25", {}),
        (
            f"{HEAD}Mains kWh,Export kWh\n{ROW}1,0.5",
            {"column": ["value:Mains kWh", "value:Export kWh"], "positive": "import"},
        ),
        (f"time,{NMI},4102999999\n2026-11-16 12:00,1,9", {"unit": "kw", "positive": "import"}),
        ("id,Consumption time period,Usage(kilowatt-hours)\nash,2026-11-16 12:00 to 12:30,.5", {}),
        (f"{HEAD}site_kw,a,b\n{ROW}0.5,kWh,Afname", {}),
        (f"Values in kWh per half hour; import positive\n{HEAD}site_kw\n{ROW}0.5", {}),
        (f"Negative values are export\n{HEAD}Power (kW)\n{ROW}1", {}),
        (f"Data export; a 5 kW system, 350 kWh at 30 c/kWh\n{HEAD}site_kw\n{ROW}-1", {}),
        (f"Report in kWh\n{HEAD}site_kw\n{ROW}-1", {"unit": "kw"}),
        (f"{HEAD}site_kw\n{ROW}500", {"unit": "wh", "positive": "import"}),
        (f"Meter Number,{NMI}\nstart,end,site_kw\n{ROW[4:]}-1", {}),
        ("id,date,time,site_kw\nash,16/11/2026,12:00-12:30,-1", {}),
        ("id,period,site_kw\nash,16/11/2026 12:00 - 16/11/2026 12:30,-1", {}),
        ("id,time,site_kw\nash,2026-11-16T11:00Z/2026-11-16T11:30Z,-1", {}),
        ("id,time,site_kw\nash,2026-11-16T06:00-05:00,-1", {}),
        ("id,date,End Time,site_kw\nash,16/11/2026,12:30,-1", {}),
        ("id,Interval ending,site_kw\nash,2026-11-16 12:30,-1", {}),
        ("Half-hour ending\nid,time,site_kw\nash,2026-11-16 12:30,-1", {}),
        ("id,start,site_kw\nash,2026-11-16 12:30,-1", {"stamp": "end"}),
        ("id,date,from,to,site_kw\nash,2026-11-16,12:00:00,12:29:59,-1", {}),
        ("id,date,from,to,site_kw\nash,2026-11-16,12:01,12:30,-1", {}),
        ("id,Start (UTC),End,site_kw\nash,2026-11-16 11:00,2026-11-16 11:30,-1", {}),
        ("id,start,end,site_kw\nash,2026-11-16 11:00Z,2026-11-16 11:30,-1", {}),
        ("id,Time (AEST),site_kw\nash,2026-11-16 21:00,-1", {}),
        ("id,time,Time zone,site_kw\nash,2026-11-16 06:00,America/New_York,-1", {}),
        ("id,Local time,UTC time,site_kw\nash,2026-11-16 20:00,2026-11-16 11:00,-1", {}),
        (
            "kto,kiedy,ile\nash,2026-11-16 12:30,500",
            {
                "column": ["customer:kto", "end:kiedy", "value:ile"],
                "unit": "wh",
                "positive": "import",
            },
        ),
    ],
)
def test_each_says_that_ash_drew_1_kw_from_noon(text, options):
    assert brief(text, **options) == [("11:00", 30, -1)]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("kto,kiedy,ile\nash,2026-11-16 12:30,1", {}, "It has 'kto', 'kiedy', 'ile'"),
        (f"{HEAD}site_kw\n{ROW}1", {"column": ["value:x"]}, "?column= names 'x'"),
        (f"{HEAD}Value\n{ROW}1", {}, "?unit=kw, w, kwh or wh, and ?positive="),
        (f"{HEAD}Usage (kWh)\n{ROW}1", {"unit": "kw"}, "?unit= is kW, but the file says kWh"),
        (f"{HEAD}Usage (kWh)\n{ROW}1", {"positive": "export"}, "?positive= is export, but"),
        (f"{HEAD}Usage (kW),Unit\n{ROW}1,kWh", {}, "both kW and kWh"),
        (f"In kWh\n{HEAD}Usage (kW)\n{ROW}1", {}, "say which is meant in ?unit="),
        (f"Consumption\n{HEAD}site_kw\n{ROW}1", {}, "?positive=import or ?positive=export"),
        (f"{HEAD}Mains kW,Export kW\n{ROW}1,1", {"positive": "import"}, "may be the same power"),
        (FLUVIUS.replace("Afname Nacht", "Nacht"), {}, "direction of 'Volume', 'Nacht'"),
        (ESB.replace("Interval (kW)", "Register (kWh)"), {}, "running totals"),
        (f"{HEAD}Import kW,Offtake kW\n{ROW}1,1", {}, "may be the same power"),
        (
            f"{HEAD}site_kw,Register\n{ROW}1,Export\n{ROW}2,Other",
            {},
            "direction of 'site_kw', 'Other'",
        ),
        (f"{HEAD}site_kw,Register\n{ROW}1,1\n{ROW}2,2", {}, "row 3: is a duplicate"),
        (f"{HEAD}Usage kWh,Multiplier\n{ROW}1,40", {}, "may scale the values"),
        (f"{HEAD}site_kw,site_kvr\n{ROW}1,1", {}, "did you mean site_kvar?"),
        (f"{HEAD}Usage kWh\n{ROW}400", {}, "400 kWh is a mean of 800 kW"),
        ("id,End Time,site_kw\nash,2026-11-16 12:30,1", {"stamp": "start"}, "under 'End Time'"),
        ("Period ending\nid,start,site_kw\nash,2026-11-16 12:30,1", {}, "?stamp=end"),
        ("id,time,site_kw\nash,2026-11-16 11:00-11:30,1", {}, "could be a range"),
        ("Times in AEST\nid,time,site_kw\nash,2026-11-16 12:30,1", {}, "?timezone=+10:00"),
        ("id,Time (CET),site_kw\nash,2026-07-16 12:30,1", {}, "?timezone=+01:00"),
        ("id,time,site_kw\nash,2026-10-25 02:30,1", {}, "that hour is repeated"),
        ("EAN,time,site_kw\n5.41449E+17,2026-11-16,1", {}, "what a spreadsheet made of a number"),
        (
            "id,time,Import kWh" + "".join(f"\nash,2026-11-16 0{n}:00,90.{n}" for n in range(4)),
            {},
            "running totals",
        ),
    ],
)
def test_refusals(text, options, words):
    assert words in refusal(readings, text, **options)


def test_repeats_and_missing_values_are_counted():
    values = (("00:00", -0.2), ("00:00", -0.2), ("00:30", "Null"), ("01:00", -0.3))
    text = "customer,start,site_kw" + "".join(f"\nash,2026-11-16 {at},{kw}" for at, kw in values)
    assert brief(text) == [("23:00", 30, -0.2), ("00:00", 30, -0.3)]
    assert "1 identical repeat" in warnings(text)["repeats"]
    assert "1 missing value" in warnings(text)["missing_values"]
    lost = ESB + "\n" + esb(("05-11-2026 12:00", "Import", 1), ("05-11-2026 12:00", "Export", 0))
    lost = lost.replace(f"\n{NMI},0000024,0.400,Active Import Interval (kW),05-11-2026 12:30", "")
    assert [each.site_kw for each in readings(lost)] == [-1, 1.2]


def test_export_all_night_is_doubted():
    text = f"{HEAD}site_kw\nash,2026-11-16 02:00,2026-11-16 02:30,0.6"
    assert "?positive=import" in warnings(text)["exports_at_night"]
    assert warnings(text, positive="import") == warnings(f"{HEAD}site_kw\n{ROW}3") == {}


def test_export_without_its_import_is_told():
    assert "ash" in warnings(f"{HEAD}Export (kW)\n{ROW}3")["no_import"]


def test_dates_in_a_row_show_their_order():
    rows = "".join(f"\nash,03/0{n}/2026 12:00,-1" for n in (4, 5))
    assert [each.start.day for each in readings(f"id,time,site_kw{rows}")] == [4, 5]


@pytest.mark.parametrize("change", ["2026-10-25T01:00Z", "2026-03-29T01:00Z"])
@pytest.mark.parametrize("order", ["oldest first", "newest first", "by the clock"])
def test_local_time_through_a_change_of_the_clocks(change, order):
    draw, quarter = random.Random(order), timedelta(minutes=15)
    starts = [datetime.fromisoformat(change) + n * quarter for n in range(-10, 10)]
    truth = [(start, start + quarter, -draw.randrange(1, 999) / 250) for start in starts]

    def arranged(rows):
        by_the_clock = sorted(rows, key=lambda row: row[0])
        return {"oldest first": rows, "newest first": rows[::-1]}.get(order, by_the_clock)

    def local(moment, zone):
        return f"{moment.astimezone(zone):%d-%m-%Y %H:%M}"

    belgian = [
        (
            local(a, BRUSSELS),
            local(b, BRUSSELS),
            "Afname Nacht",
            f"{-kw / 4:.3f}".replace(".", ","),
            "",
        )
        for a, b, kw in truth
    ]
    files = [(fluvius(*arranged(belgian)), BRUSSELS)]
    # An end is written as the clock then stands, or as it stood while the period ran.
    for lag in (timedelta(), quarter):
        ends = ((b - lag).astimezone(DUBLIN).replace(tzinfo=None) + lag for _, b, _ in truth)
        irish = [
            (f"{end:%d-%m-%Y %H:%M}", "Import", -t[2]) for end, t in zip(ends, truth, strict=True)
        ]
        files.append((esb(*arranged(irish)), DUBLIN))
    for content, zone in files:
        assert [(r.start, r.end, r.site_kw) for r in readings(content, zone=zone.key)] == truth
