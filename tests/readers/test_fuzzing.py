"""Seeded damage to good files. Each either reads to something sound or is refused as bad input."""

import json
import os
import random
import re

import numpy as np
import pytest

from solver_core.errors import InputError
from solver_core.network.storage import dump_network, load_network
from solver_core.readers.case_file import read_case
from tests.readers.models import (
    FOUR_WIRE,
    SPLIT_PHASE,
    VILLAGE_FILES,
    read_here,
    village_with,
    write,
    zipped,
)
from tests.readers.test_case_file import TEXT

SCALE = int(os.environ.get("TEST_FUZZ_SCALE", "1"))
WORDS = [
    *("", "0", "-1", "2", "4", "1e308", "1e-300", "nan", "inf", "null", "true", "none", "é", "\0"),
    *(
        "[",
        "]",
        "(",
        '"',
        "{}",
        "[]",
        "=",
        ",",
        ".",
        "~",
        "!",
        "/*",
        "@x",
        "\n",
        "*",
        "delta",
        "like",
    ),
]
CELLS = [None, 0, -1, 7, 0.5, 1e308, 1e-300, float("nan"), "", "x", True, [], {}, "delta"]
SCRIPTS = [
    village_with("New PVSystem.p bus1=end.1 phases=1 kv=0.23 pmpp=3\nOpen Line.spur 1"),
    FOUR_WIRE,
    SPLIT_PHASE,
]

pytestmark = pytest.mark.filterwarnings("ignore")


def damaged_text(text, chance):
    pieces = re.findall(r"[\w.]+|\W", text)
    words = [position for position, piece in enumerate(pieces) if piece.strip(" =")]
    for position in chance.choices(words, k=chance.randint(1, 3)):
        pieces[position] = chance.choice(chance.choice([WORDS, pieces]))
    return "".join(pieces)


def damaged_bytes(content, chance):
    raw = bytearray(content)
    for _ in range(chance.randint(1, 3)):
        raw[chance.randrange(len(raw))] = chance.randrange(256)
    return bytes(raw[: chance.choice([len(raw)] * 5 + [chance.randrange(len(raw))])])


def read_soundly(path):
    network = load_network(dump_network(read_here(path)))
    assert np.isfinite(network.admittance_s.data).all()
    assert np.isfinite(network.model_load_kva).all()
    assert np.isfinite(network.source_a_per_pu).all()
    assert (network.conductors.rating_a > 0).all()
    assert len(set(network.customer_ids)) == len(network.customer_ids)


def fuzz(read, path, make, rounds):
    outcomes = set()
    for seed in range(rounds * SCALE):
        write(path.parent, {path.name: make(random.Random(seed))})
        try:
            read(path)
            outcomes.add("read")
        except InputError as error:
            outcomes.add("refused" if all(fault.message for fault in error.faults) else "mute")
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    assert outcomes == {"read", "refused"}


def test_opendss_scripts(tmp_path):
    fuzz(read_soundly, tmp_path / "m.dss", lambda c: damaged_text(c.choice(SCRIPTS), c), 200)


def test_zips(tmp_path):
    content = zipped(VILLAGE_FILES)
    fuzz(read_soundly, tmp_path / "m.zip", lambda chance: damaged_bytes(content, chance), 200)


def test_case_files(tmp_path):
    def make(chance):
        encoded = TEXT.encode(chance.choice(["utf-8", "utf-16"]))
        return (
            damaged_text(TEXT, chance) if chance.random() < 0.7 else damaged_bytes(encoded, chance)
        )

    fuzz(read_case, tmp_path / "case.json", make, 1000)


@pytest.mark.usefixtures("empty_net_made_once")
def test_pandapower_tables(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    grid, board, end = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, grid)
    pp.create_transformer(net, grid, board, "0.25 MVA 20/0.4 kV")
    pp.create_switch(net, end, pp.create_line(net, board, end, 0.2, "NAYY 4x50 SE"), "l")
    pp.create_load(net, end, 0.01)
    pp.create_asymmetric_sgen(net, end, p_a_mw=0.004)
    clean = pp.to_json(net)

    def make(chance):
        document = json.loads(clean)
        tables = ["bus", "ext_grid", "trafo", "line", "switch", "load", "asymmetric_sgen"]
        entry = document["_object"][chance.choice(tables)]
        table = json.loads(entry["_object"])
        row = chance.choice([*table["data"] * 6, table["columns"], table["index"]])
        row[chance.randrange(len(row))] = chance.choice(CELLS)
        entry["_object"] = json.dumps(table)
        return json.dumps(document)

    fuzz(read_soundly, tmp_path / "net.json", make, 20)
