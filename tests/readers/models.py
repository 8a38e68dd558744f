"""Small models of our own, and a quick way to read them."""

import io
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from solver_core.errors import InputError
from solver_core.formats.case import NetworkSettings
from solver_core.readers.limits import ReadLimits
from solver_core.readers.model_file import read_model

HEAD = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.village basekv=11 pu=1.02 mvasc3=80 mvasc1=60
New Transformer.kiosk buses=[sourcebus board] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] \
xhl=4 %loadloss=0.4
"""
CODES = """\
New LineCode.main nphases=3 r1=0.32 x1=0.075 r0=1.1 x0=0.3 c1=0 c0=0 units=km normamps=240
New LineCode.drop nphases=1 r1=1.2 x1=0.09 r0=1.2 x0=0.09 c1=0 c0=0 units=km normamps=80
"""
LINES = """\
New Line.street bus1=board bus2=corner linecode=main length=150 units=m
New Line.lane bus1=corner bus2=end linecode=main length=90 units=m
New Line.spur bus1=end.2 bus2=cottage.2 phases=1 linecode=drop length=25 units=m
"""
LOADS = """\
New Load.bakery bus1=corner phases=3 kv=0.4 kw=18 kvar=6
New Load.mill bus1=end.1 phases=1 kv=0.23 kw=4.5 kvar=1
New Load.cottage bus1=cottage.2 phases=1 kv=0.23 kw=2 kvar=0.5
"""
TAIL = "Set VoltageBases=[11 0.4]\nCalcVoltageBases\nSolve\n"
VILLAGE = HEAD + CODES + LINES + LOADS + TAIL
VILLAGE_FILES = {
    "Master.dss": HEAD + "Redirect parts/Codes.dss\nRedirect Lines.dss\n" + LOADS + TAIL,
    "parts/Codes.dss": CODES,
    "Lines.dss": LINES,
}

FOUR_WIRE = """\
Set DefaultBaseFrequency=50
New Circuit.farm basekv=11 mvasc3=80 mvasc1=60
New Transformer.pole buses=[sourcebus board.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[100 100]
New Reactor.stake phases=1 bus1=board.4 r=2 x=0.01
New LineCode.bundle nphases=4 units=km normamps=150
~ rmatrix=[0.5 | 0.05 0.5 | 0.05 0.05 0.5 | 0.05 0.05 0.05 0.7]
~ xmatrix=[0.75 | 0.67 0.75 | 0.65 0.67 0.75 | 0.67 0.65 0.67 0.76]
New Line.track phases=4 bus1=board.1.2.3.4 bus2=yard.1.2.3.4 linecode=bundle length=0.3 units=km
New Load.house bus1=yard.1.4 phases=1 kv=0.23 kw=9 kvar=2
New Load.barn bus1=yard.1.2.3.4 phases=3 kv=0.4 kw=6 kvar=3
"""

SPLIT_PHASE = """\
New Circuit.ranch basekv=12.47
New Transformer.can phases=1 windings=3 buses=[sourcebus.1 tap.1.0 tap.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[37.5 37.5 37.5] xhl=2 xht=2 xlt=1.3
New Line.triplex phases=2 bus1=tap.1.2 bus2=home.1.2 length=30 units=m normamps=160
~ rmatrix=[0.0011 | 0.0003 0.0011] xmatrix=[0.0004 | 0.0002 0.0004]
New Load.lights bus1=home.1 phases=1 kv=0.12 kw=2 kvar=0.3
New Load.dryer bus1=home.1.2 phases=1 kv=0.24 kw=5 kvar=0.5
"""

WIRES = """\
New WireData.thick rac=0.3 runits=km gmrac=4 gmrunits=mm radius=5 radunits=mm normamps=250
New WireData.thin rac=0.9 runits=km gmrac=2 gmrunits=mm radius=3 radunits=mm normamps=110
New LineSpacing.arm nconds=4 nphases=4 x=[0 0.3 0.6 0.9] h=[8 8 8 8] units=m
New LineGeometry.pole nconds=4 nphases=4 spacing=arm wires=[thick thick thick thin]
"""


def village_with(extra):
    return HEAD + CODES + LINES + LOADS + extra + "\n" + TAIL


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def read_here(path, trusted=False, limits=None, **settings):
    """Read in this process: quicker than the sandbox, and with no help from the kernel."""
    with TemporaryDirectory() as scratch:
        chosen = NetworkSettings(**settings)
        folder = Path(scratch).resolve()
        return read_model(path.resolve(), chosen, trusted, folder, limits or ReadLimits())


def read_text(script, **settings):
    with TemporaryDirectory() as folder:
        return read_here(write(Path(folder), {"Master.dss": script}) / "Master.dss", **settings)


def refusal(read, *arguments, **options):
    with pytest.raises(InputError) as raised:
        read(*arguments, **options)
    return str(raised.value)


def warnings_of(network):
    found = {}
    for notice in network.report.warnings:
        found[notice.code] = found.get(notice.code, "") + notice.message
    return found


def assert_same_network(actual, expected):
    assert actual.node_names == expected.node_names
    assert actual.customer_ids == expected.customer_ids
    assert (actual.admittance_s != expected.admittance_s).nnz == 0
    assert (actual.conductors.amps_per_volt != expected.conductors.amps_per_volt).nnz == 0
    for read in (
        lambda n: n.source_a,
        lambda n: n.source_a_per_pu,
        lambda n: n.model_load_kva,
        lambda n: n.ports.nodes,
        lambda n: n.voltage_points.nodes,
        lambda n: n.voltage_points.base_v,
        lambda n: n.voltage_points.base_multiple,
        lambda n: n.conductors.rating_a,
        lambda n: n.conductors.is_return,
    ):
        np.testing.assert_array_equal(read(actual), read(expected))
