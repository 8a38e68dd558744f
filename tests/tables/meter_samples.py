"""Meter files in the forms that utilities export, with figures of our own."""

from datetime import UTC, datetime, timedelta

NMI, EAN, PRM = "4102000001", "541448800000000024", "01234567890123"  # ash, birch and müller
NEM_MIDNIGHT = datetime(2026, 11, 15, 14, tzinfo=UTC)
HALF_HOUR = timedelta(minutes=30)


def channel(suffix="E1", unit="kWh", minutes=30, nmi=NMI):
    return f"200,{nmi},E1B1,1,{suffix},N1,M1,{unit},{minutes},"


def day(values, quality="A", date="20261116", count=48, updated="20261117030000"):
    values = values if isinstance(values, list) else [values] * count
    return f"300,{date},{','.join(map(str, values))},{quality},,,{updated},"


def nem12(*records):
    return "\r\n".join(["100,NEM12,202611170400,MDP,DNSP", *records, "900", ""])


def entry(kind, body="", title="", **links):
    tags = "".join(
        f'<link rel="{rel}" href="https://utility.example/espi/{href}"/>'
        for rel, own in links.items()
        for href in ([own] if isinstance(own, str) else own)
    )
    content = f"<content><espi:{kind}>{body}</espi:{kind}></content>"
    return f"<entry>{tags}<title>{title}</title>{content}</entry>\n"


def fields(**values):
    return "".join(f"<espi:{name}>{value}</espi:{name}>" for name, value in values.items())


def intervals(*values, length_s=1800, quality=None):
    first_s = int(NEM_MIDNIGHT.timestamp())
    flag = fields(ReadingQuality=fields(quality=quality)) if quality else ""
    periods = (fields(duration=length_s, start=first_s + n * length_s) for n in range(len(values)))
    return fields(interval=fields(duration=86400, start=first_s)) + "".join(
        fields(IntervalReading=flag + fields(timePeriod=period, value=value))
        for period, value in zip(periods, values, strict=True)
    )


def usage_point(name, *series, service=0):
    """Each series is its reading type's fields, and its intervals. Only links tie them."""
    point = f"UsagePoint/{name}"
    entries = [
        entry("UsagePoint", fields(ServiceCategory=fields(kind=service)), "Home", self=point)
    ]
    for n, (kind, readings) in enumerate(series):
        meter, own_type = f"{point}/MeterReading/{n}", f"ReadingType/{name}-{n}"
        entries.insert(0, entry("IntervalBlock", readings, up=f"{meter}/IntervalBlock"))
        entries.append(
            entry("MeterReading", self=meter, related=[f"{meter}/IntervalBlock", own_type])
        )
        entries.insert(1, entry("ReadingType", fields(**kind), self=own_type))
    return "".join(entries)


def feed(*entries):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<feed xmlns="http://www.w3.org/2005/Atom" '
        f'xmlns:espi="http://naesb.org/espi"><title>Usage</title>\n{"".join(entries)}</feed>'
    )


DELIVERED, RECEIVED = ({"uom": 72, "flowDirection": direction} for direction in (1, 19))

NEM12 = nem12(
    channel("E1"),
    day(0.25, "V"),
    "400,1,46,A,,",
    "400,47,47,S14,1,",
    "400,48,48,N,,",
    channel("B1", "Wh", 15),
    day([0] * 48 + [400, 600] + [0] * 46),
    channel("E2"),
    day([1.5] + [0] * 47),
    "500,S,1,20261117030000,",
)
GREEN_BUTTON = feed(
    usage_point(NMI, (DELIVERED, intervals(250, 0)), (RECEIVED, intervals(0, 1000))),
    entry("LocalTimeParameters", fields(dstOffset=3600, tzOffset=-18000)),
)
FLUVIUS_HEADER = (
    "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;"
    "Volume;Eenheid;Validatiestatus;Omschrijving"
)


def fluvius(*rows):
    """Each row is its start, its end, its register, its volume and its status."""
    lines = (
        f'{a.replace(" ", ";")}:00;{b.replace(" ", ";")}:00;="{EAN}";1SAG01;Digitale meter;'
        f"{register};{volume};kWh;{status};"
        for a, b, register, volume, status in rows
    )
    return "\ufeff" + "\r\n".join([FLUVIUS_HEADER, *lines])


FLUVIUS = fluvius(
    ("05-11-2026 06:45", "05-11-2026 07:00", "Afname Nacht", "1,250", "Uitgelezen"),
    ("05-11-2026 06:45", "05-11-2026 07:00", "Injectie Nacht", "", "Geen verbruik"),
    ("05-11-2026 07:00", "05-11-2026 07:15", "Afname Dag", "1,100", "Geschat"),
    ("05-11-2026 07:00", "05-11-2026 07:15", "Injectie Dag", "1,600", "Geschat"),
)


def esb(*rows):
    lines = (f"{NMI},0000024,{value},Active {way} Interval (kW),{end}" for end, way, value in rows)
    return "\n".join(
        ["MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time", *lines]
    )


ESB = esb(
    ("05-11-2026 13:00", "Import", "0.100"),
    ("05-11-2026 13:00", "Export", "1.300"),
    ("05-11-2026 12:30", "Import", "0.400"),
    ("05-11-2026 12:30", "Export", "0.000"),
)


def enedis(*rows, kind="Courbe de charge", way="Consommation", unit="W"):
    return (
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;"
        "Grandeur metier;Etape metier;Unite;Pas en minutes\n"
        f"{PRM};{kind};05/11/2026;06/11/2026;Energie active;{way};Comptage Brut;{unit};\n"
        "Horodate;Valeur\n" + "".join(f"2026-11-05T{end}:00+01:00;{w}\n" for end, w in rows)
    )


ENEDIS = enedis(("12:30", 400), ("13:00", 1250), ("13:30", ""))
ENDINGS = [f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)]


def days(*rows, title="Half-hourly readings in kWh"):
    """Each row is its category, its date and its 48 values."""
    lines = (f"ash,2076,{kind},{date},{','.join(map(str, own))}," for kind, date, own in rows)
    header = f"Customer,Postcode,Consumption Category,date,{','.join(ENDINGS)},Row Quality"
    return "\n".join([title, header, *lines])


DAYS = days(("GC", "16/11/2026", [0.25] * 48), ("GG", "16/11/2026", [0] * 24 + [1] + [0] * 23))
WIDE = "time (UTC),ash import (kWh),ash export (kWh)\n2026-11-16 12:00,1,0\n2026-11-16 12:15,0,1"

SAMPLES = {
    "nem12": NEM12,
    "green button": GREEN_BUTTON,
    "fluvius": FLUVIUS,
    "esb": ESB,
    "enedis": ENEDIS,
    "days": DAYS,
    "wide": WIDE,
}
