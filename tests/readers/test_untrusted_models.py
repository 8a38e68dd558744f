"""Each guard refuses, and nothing outside the upload's folder is read or touched."""

import json
import multiprocessing
import os
import stat
import subprocess
import sys
import zipfile

import pytest

from solver_core.readers.limits import ReadLimits
from solver_core.readers.network_file import read_network, read_upload
from tests.readers.models import (
    VILLAGE,
    VILLAGE_FILES,
    assert_same_network,
    read_here,
    read_text,
    refusal,
    village_with,
    warnings_of,
    write,
    zipped,
)

CANARY = "New Load.canary bus1=end.3 phases=1 kv=0.23 kw=1\n"


@pytest.fixture
def outside(tmp_path):
    """A folder beside the upload's, which must be as it was when the test ends."""

    def contents():
        paths = (p for p in tmp_path.rglob("*") if not p.is_relative_to(tmp_path / "upload"))
        return {path: path.is_file() and path.read_bytes() for path in paths}

    write(tmp_path, {"outside/canary.dss": CANARY, "outside/numbers.csv": "77\n77\n"})
    before = contents()
    yield tmp_path / "outside"
    assert contents() == before


def upload(outside, commands):
    script = village_with(commands.replace("OUTSIDE", str(outside)))
    return write(outside.parent / "upload", {"Master.dss": script}) / "Master.dss"


@pytest.mark.parametrize(
    "commands",
    [
        "Redirect ../outside/canary.dss",
        "Redirect ..\\outside\\canary.dss",
        "Redirect OUTSIDE/canary.dss",
        "Compile (OUTSIDE/canary.dss)",
        "red file=../upload/../outside/canary.dss",
        "var @up=../outside\nRedirect @up/canary.dss",
        "Redirect link/canary.dss",
        "Redirect linked.dss",
        "Transformer.kiosk.kvas=(file=OUTSIDE/numbers.csv)",
        "Transformer.kiosk.kvas=[d=../outside/numbers.csv]",
        "BatchEdit Transformer..* kvas=(file=../outside/numbers.csv)",
        "Set VoltageBases=(file=../outside/numbers.csv)",
        "New XYCurve.c npts=2 csv=OUTSIDE/numbers.csv",
    ],
)
def test_a_model_cannot_read_outside_its_folder(outside, commands):
    master = upload(outside, commands)
    (master.parent / "link").symlink_to(outside)
    (master.parent / "linked.dss").symlink_to(outside / "canary.dss")
    assert "outside the model's folder" in refusal(read_here, master)


@pytest.mark.parametrize("move", ["CD OUTSIDE", "CD ../outside", "Set DataPath=OUTSIDE"])
def test_a_model_cannot_move_outside_its_folder(outside, move):
    master = upload(outside, f"{move}\nRedirect canary.dss")
    assert "canary.dss is missing" in refusal(read_here, master)


def test_the_refusal_does_not_tell_what_exists_outside(outside):
    there, absent = (
        refusal(read_here, upload(outside, f"Redirect ../outside/{name}")).replace(name, "")
        for name in ("canary.dss", "canard.dss")
    )
    assert there == absent


def test_a_load_shape_outside_the_folder_is_not_read(outside):
    shape = (
        "New LoadShape.s npts=2 mult=(file=OUTSIDE/numbers.csv) useactual=yes\nLoad.mill.daily=s"
    )
    master = upload(outside, shape)
    assert read_here(master).model_load_kva[1].real == 4.5
    assert read_here(master, trusted=True).model_load_kva[1].real == 77


def test_only_a_trusted_model_reaches_up_and_never_from_a_zip(outside):
    master = upload(outside, "Redirect ../outside/canary.dss")
    assert "canary" in read_network(master, trusted=True).customer_ids
    assert "outside the model's folder" in refusal(read_network, master)
    script = village_with(f"Redirect {outside}/canary.dss")
    archive = write(master.parent, {"model.zip": zipped({"Master.dss": script})}) / "model.zip"
    assert "outside the model's folder" in refusal(read_here, archive, trusted=True)


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize(
    "commands",
    [
        "Solve\nExport Voltages OUTSIDE/canary.dss",
        "Save Circuit dir=OUTSIDE/saved",
        "Set DataPath=OUTSIDE\nSolve\nShow Voltages\nDump Line.lane",
        "Set DataPath=OUTSIDE/new Log=yes Recorder=yes TraceControl=yes QueryLog=yes",
        "AlignFile OUTSIDE/canary.dss\nDistribute kw=1 file=OUTSIDE/made.dss",
        "Set Editor=OUTSIDE/canary.dss\nFileEdit OUTSIDE/canary.dss",
    ],
)
def test_commands_that_write_are_skipped(outside, commands, trusted):
    master = upload(outside, commands)
    assert "commands_skipped" in warnings_of(read_here(master, trusted=trusted))
    assert list(master.parent.iterdir()) == [master]


def test_properties_that_write_are_dropped(outside):
    name = "../" * 12 + "..OUTSIDE/made"
    master = upload(
        outside,
        f"New LoadShape.{name} npts=1 mult=[1] action=dblsave\n"
        "New Generator.g bus1=end kv=0.4 kw=1 debugtrace=yes",
    )
    assert read_here(master).report.generators == 1
    assert list(master.parent.iterdir()) == [master]


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ("DOScmd touch OUTSIDE/made", "would run a program"),
        ("dos touch OUTSIDE/made", "would run a program"),
        ("New Generator.g bus1=end UserModel=OUTSIDE/canary.dss", "would load a library"),
        ("New Generator.g bus1=end\n~ shaftm=OUTSIDE/canary.dss", "would load a library"),
        ("New Storage.s bus1=end\nStorage.s.DynaDLL=OUTSIDE/canary.dss", "would load a library"),
        ("New PVSystem.p bus1=end\nBatchEdit PVSystem..* userm=x", "would load a library"),
        ("Reconductor Line1=street Line2=lane EditString=[rmatrix=(file=x)]", "can't take"),
    ],
)
def test_a_model_cannot_run_code_even_when_trusted(outside, commands, words):
    assert words in refusal(read_here, upload(outside, commands), trusted=True)


def test_a_pipe_in_the_folder_is_not_opened(outside):
    master = upload(outside, "Redirect pipe.dss")
    os.mkfifo(master.parent / "pipe.dss")
    assert "not a plain file" in refusal(read_here, master.parent)


@pytest.mark.parametrize("place", ["top", "entry", "cell"])
def test_python_objects_are_not_rebuilt_from_json(outside, place):
    pytest.importorskip("pandapower")
    made = {"_module": "os", "_class": "mkdir", "_object": str(outside / "made")}
    table = {"columns": ["name"], "index": [0], "data": [[made if place == "cell" else "a"]]}
    entries = {"bus": {"_module": "pandas", "_class": "DataFrame", "_object": json.dumps(table)}}
    entries |= {"name": made} if place == "entry" else {}
    document = {"_module": "os" if place == "top" else "pandapower", "_class": "pandapowerNet"}
    folder = write(
        outside.parent / "upload", {"net.json": json.dumps(document | {"_object": entries})}
    )
    assert "holds the Python object os." in refusal(read_here, folder / "net.json")


def test_a_table_cannot_name_a_file(outside):
    pytest.importorskip("pandapower")
    bus = {"_module": "pandas", "_class": "DataFrame", "_object": str(outside / "numbers.csv")}
    folder = write(outside.parent / "upload", {"net.json": json.dumps({"bus": bus})})
    assert "bus: is not a table" in refusal(read_here, folder / "net.json")


def link_entry(name):
    entry = zipfile.ZipInfo(name)
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("../" * 12 + "OUTSIDE/made", "leads outside"),
        ("a\\..\\..\\made", "leads outside"),
        ("OUTSIDE/made", "leads outside"),
        ("C:\\made", "leads outside"),
        ("a/" * 30 + "made", "folders long"),
        ("./Master.dss", "in the zip twice"),
        ("Master.dss/inner", "can't be unpacked"),
        (link_entry("link"), "is a link"),
    ],
)
def test_a_zip_with_a_bad_path_is_refused(outside, name, words):
    name = name.replace("OUTSIDE", str(outside)) if isinstance(name, str) else name
    content = zipped({"Master.dss": VILLAGE, name: str(outside)})
    folder = write(outside.parent / "upload", {"model.zip": content})
    assert words in refusal(read_here, folder / "model.zip")


def test_size_and_file_count_are_limited(tmp_path):
    limits, padded = ReadLimits(size_mb=1, archive_files=5), VILLAGE + " " * 2**21
    bomb = zipped({"Master.dss": padded})
    lying = bomb.replace(len(padded).to_bytes(4, "little"), (100).to_bytes(4, "little"))
    for name, content, words in (
        ("bomb.zip", bomb, "unpacks to 2 MB, and the limit is 1 MB"),
        ("lying.zip", lying, "can't be unpacked"),
        ("many.zip", zipped({f"{n}.dss": "" for n in range(6)}), "6 files, and the limit is 5"),
        ("large.dss", padded, "larger than the limit of 1 MB"),
        ("small.dss", "Redirect large.dss", "larger than the limit of 1 MB"),
    ):
        assert words in refusal(read_here, write(tmp_path, {name: content}) / name, limits=limits)


def test_an_endless_model_is_stopped():
    files = {f"{n}.dss": f"Redirect {n + 1}.dss\n" * 9 for n in range(30)}
    content = zipped(files | {"30.dss": "", "Master.dss": VILLAGE + "Redirect 0.dss"})
    message = refusal(read_upload, content, "endless.zip", limits=ReadLimits(time_s=2))
    assert message == "endless.zip: reading it took longer than the limit of 2 s"


@pytest.mark.skipif(sys.platform != "linux", reason="memory is capped on Linux only")
def test_a_greedy_model_is_stopped():
    script = "var @a=" + "x" * 1000 + "\n" + ("var @a=(" + "@a " * 10 + ")\n") * 6
    message = refusal(read_upload, script.encode(), "greedy.dss", limits=ReadLimits(memory_mb=900))
    assert message == "greedy.dss: reading it needs more memory than the limit of 900 MB"


def test_the_kernel_also_confines_the_reader(outside):
    program = """
import subprocess, sys
from pathlib import Path
from solver_core.readers.sandbox.confine import confine_files
own, outside = map(Path, sys.argv[1:])
if not confine_files(readable=own, writable=own / "scratch"):
    sys.exit(77)
(own / "scratch" / "copy").write_text((own / "Master.dss").read_text())
for attempt in (
    (outside / "canary.dss").read_text,
    (outside / "made").touch,
    (own / "made").touch,
    lambda: subprocess.run([sys.executable, "-V"]),
):
    try:
        attempt()
    except PermissionError:
        print("refused")
"""
    own = upload(outside, "").parent
    (own / "scratch").mkdir()
    finished = subprocess.run([sys.executable, "-c", program, own, outside], capture_output=True)
    if finished.returncode == 77:
        pytest.skip("this kernel has no Landlock")
    assert finished.stdout.split() == [b"refused"] * 4, finished.stderr


def test_a_daemonic_worker_can_read_an_upload_whatever_its_name():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        network = pool.apply(read_upload, (zipped(VILLAGE_FILES), "..\\../\0.."))
    assert_same_network(network, read_text(VILLAGE))


def test_the_caller_loads_no_engine_and_no_solver(tmp_path):
    program = (
        "import sys, pathlib\n"
        "from solver_core.readers import case_file, network_file, starting_case\n"
        "network_file.read_network(pathlib.Path(sys.argv[1]))\n"
        "print({'opendssdirect', 'pandapower', 'numba', 'cvxpy'} & set(sys.modules))"
    )
    folder = write(tmp_path, VILLAGE_FILES)
    assert subprocess.check_output([sys.executable, "-c", program, folder]).strip() == b"set()"
