"""Scripts that OpenDSS reads otherwise than they are meant, beside the same script mended."""

import numpy as np
import pytest

from tests.readers.models import VILLAGE, WIRES, read_text, village_with, warnings_of

KIOSK = "conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4 %loadloss=0.4"
LANE = "bus1=corner bus2=end linecode=main length=90 units=m"
SPAN = village_with(WIRES + "New Line.span bus1=end.1.2.3.0 bus2=far.1.2.3.4 length=0.5 HERE")
CODED = VILLAGE.replace(KIOSK, "HERE").replace("New Trans", f"New XfmrCode.t {KIOSK}\nNew Trans")
AT_60_HZ = VILLAGE.replace("Set DefaultBaseFrequency=50\n", "")
NO_TRANSFORMER = VILLAGE.replace("New Transformer", "!").replace(
    "basekv=11 pu=1.02 mvasc3=80 mvasc1=60", "bus1=board basekv=0.4 HERE"
)


def at(old, script=VILLAGE):
    assert script.count(old) == 1
    return script.replace(old, "HERE")


# The script, what goes HERE by a slip and when mended, and what the warning says.
SLIPS = {
    "figures_ignored": [
        (
            at(LANE),
            f"normamps=90 {LANE}",
            f"{LANE} normamps=90",
            "normamps of line.lane (put it after linecode)",
        ),
        (
            at("linecode=main length=90 units=m"),
            "r1=2 linecode=main length=0.09 units=km",
            "linecode=main r1=2 length=0.09 units=km",
            "r1 of line.lane",
        ),
        (at(LANE), f"{LANE} c1=0", LANE, "the units of line.lane"),
        (
            at(LANE),
            "like=street bus1=corner bus2=end length=90 units=m",
            f"like=street {LANE}",
            "the units of line.lane",
        ),
        (
            at(LANE),
            "bus1=corner bus2=end length=90 like=street linecode=main units=m",
            f"like=street {LANE}",
            "length of line.lane (put it after like)",
        ),
        (
            at("Solve"),
            "Edit LineCode.drop normamps=50",
            "Edit LineCode.drop normamps=50\nEdit Line.spur linecode=drop",
            "the change to linecode.drop",
        ),
        (
            SPAN,
            "units=km normamps=60 geometry=pole",
            "units=km geometry=pole normamps=60",
            "normamps of line.span (put it after geometry)",
        ),
        (
            SPAN,
            "units=km spacing=arm normamps=60 wires=[thick thick thick thin]",
            "units=km spacing=arm wires=[thick thick thick thin] normamps=60",
            "normamps of line.span (put it after wires)",
        ),
        (CODED, "kvas=[50 50] xfmrcode=t", "xfmrcode=t kvas=[50 50]", "kvas of transformer.kiosk"),
        (
            VILLAGE.replace(" kvas=[200 200]", "").replace("kiosk buses", "kiosk HERE buses"),
            "kvas=[200 200] windings=2",
            "windings=2 kvas=[200 200]",
            "kvas of transformer.kiosk (put it after windings)",
        ),
    ],
    "defaults_used": [
        (SPAN, "geometry=pole", "geometry=pole units=km", "the unit of length of line.span"),
        (
            at("kvas=[200 200]", CODED.replace("HERE", "xfmrcode=t")),
            "",
            "kvas=[200 200]",
            "the kVA of xfmrcode.t",
        ),
        (
            at("mvasc1=60", AT_60_HZ),
            "mvasc1=60 frequency=50\nSet Frequency=50",
            "mvasc1=60 frequency=50\nSet BaseFrequency=50",
            "the base frequency of line.street",
        ),
    ],
    "zero_sequence_assumed": [
        (NO_TRANSFORMER, "isc3=1400", "isc3=1400 isc1=900", "vsource.source"),
        (at(" x0=0.3"), "", " x0=0.3", "linecode.main"),
    ],
    "neutral_missing": [(at("r0=1.1"), "r0=0.32", "r0=1.1", "as if the neutral had no")],
    "suspect_units": [(at("xhl=4"), "xhl=0.04", "xhl=4", "percent: transformer.kiosk")],
}


@pytest.mark.parametrize(
    ("code", "script", "slip", "mended", "words"),
    [pytest.param(code, *row, id=row[-1]) for code, rows in SLIPS.items() for row in rows],
)
def test_a_slip_that_changes_the_network_is_warned_of(code, script, slip, mended, words):
    wrong, right = (read_text(script.replace("HERE", text)) for text in (slip, mended))
    assert words in warnings_of(wrong)[code]
    assert code not in warnings_of(right)
    same_ratings = np.array_equal(wrong.conductors.rating_a, right.conductors.rating_a)
    assert (wrong.admittance_s != right.admittance_s).nnz or not same_ratings


@pytest.mark.parametrize(
    "script",
    [
        village_with(VILLAGE.splitlines()[4]),
        VILLAGE.replace("normamps=240", "normamps=240 basefreq=60"),
        VILLAGE.replace("r0=1.1", "r0=0.32")
        .replace("New Load.mill", "!")
        .replace("New Load.c", "!"),
        village_with(
            "New Transformer.boost buses=[end hill] kvs=[.4 .4] kvas=[50 50] xhl=.01 %r=0"
        ),
    ],
    ids=["a code given twice", "a stated base frequency", "balanced customers", "a regulator"],
)
def test_what_only_looks_like_a_slip_is_not_warned_of(script):
    assert not warnings_of(read_text(script))
