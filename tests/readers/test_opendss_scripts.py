"""An untidy script reads like a clean one, and a wrong one is refused by file and line."""

import codecs

import pytest

from solver_core.readers.opendss.engine import new_engine, vocabulary
from solver_core.readers.opendss.syntax import expand
from tests.readers.models import (
    CODES,
    HEAD,
    LINES,
    LOADS,
    TAIL,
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

MASTER = VILLAGE_FILES["Master.dss"]
COMMENTED = "! Rue de l'Église, 20 °C\n" + VILLAGE


@pytest.fixture(scope="module")
def village():
    return read_text(VILLAGE)


def changed(old, new):
    assert old in VILLAGE
    return VILLAGE.replace(old, new)


UNTIDY = {
    "byte-order mark": codecs.BOM_UTF8 + VILLAGE.encode(),
    "UTF-16": COMMENTED.encode("utf-16"),
    "UTF-16 with no mark": COMMENTED.encode("utf-16-be"),
    "Windows-1252": COMMENTED.encode("cp1252"),
    "CRLF and Ctrl-Z": changed("\n", "\r\n") + "\x1a",
    "CR": changed("\n", "\r"),
    "units in words": changed("units=m", "units=metres"),
    "capitals": VILLAGE.upper(),
    "tabs": changed(" ", "\t"),
    "no-break spaces": changed(" ", "\u00a0"),
    "spaces around =": changed("=", " = "),
    "commas": changed(" kv=", ", kv="),
    "comments": changed("\n", " // kw=1\n/* New Load.no\nbus1=end */ the end\n  ! Clear\n"),
    "continued": changed(" kw=", "\n~kw=").replace(" length=", "\nMore length="),
    "by position": changed(
        "bus1=board bus2=corner linecode=main length=150", "board corner main 150"
    ),
    "shortened": changed("length=", "len=").replace("CalcVoltageBases", "calcv"),
    "object=": changed("New Load.mill", 'New object="Load.mill"'),
    "variables": "var @far=150 @code=main\n" + changed("=main length=150", "=@code length=@far"),
    "arithmetic": "var @half=9\n" + changed("kw=18", "kw=(@half 2 *)"),
    "assigned later": changed("kw=18 kvar=6", "kw=1") + "Load.bakery.kw=18 kvar=6",
    "batch edit": changed("kw=18 kvar=6", "kw=1") + "BatchEdit Load.^BAK kw=18 kvar=6",
    "like": changed(
        "New Load.cottage bus1=cottage.2 phases=1", "New Load.cottage like=mill bus1=cottage.2"
    ),
    "an earlier circuit": "New Circuit.old\nNew Load.mill bus1=sourcebus\n" + VILLAGE,
    "bases first": changed("Set VoltageBases=[11 0.4]\n", "").replace(
        "Clear", "Set VoltageBases=[11 0.4]"
    ),
    "monitors": village_with(
        "New Monitor.m element=Line.gone\n~ mode=1\nNew EnergyMeter.e Line.street 1"
    ),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_script_reads_like_the_clean_one(village, form):
    network = read_text(UNTIDY[form])
    assert_same_network(network, village)
    assert network.report == village.report


@pytest.mark.parametrize(
    ("script", "code", "words"),
    [
        (
            VILLAGE + "Show Voltages\nPlot Profile\nExport Y",
            "commands_skipped",
            "show, plot, export",
        ),
        (VILLAGE + "Solve mode=yearly number=900000000", "commands_skipped", "set mode"),
        (VILLAGE + "BusCoords lost.csv", "coordinates_skipped", "lost.csv is missing"),
        (village_with("New EnergyMeter.e Line.gone 1"), "objects_skipped", "energymeter.e"),
        (changed("kw=2 kvar=0.5", "daily=lost kw=2 kvar=0.5"), "objects_skipped", "loadshape.lost"),
        (
            village_with("New LoadShape.s npts=2 mult=(file=D:\\s.csv)\nLoad.mill.daily=s"),
            "objects_skipped",
            "loadshape.s",
        ),
        (changed("New Circuit.village", "Edit Vsource.Source"), "circuit_assumed", "50 Hz"),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_what_is_skipped_or_assumed_is_reported(village, script, code, words):
    network = read_text(script)
    assert_same_network(network, village)
    assert words in warnings_of(network)[code]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_names_with_accents_survive(encoding):
    network = read_text(
        changed("cottage", "CHÂLET").replace("bus1=CHÂLET", "bus1=châlet").encode(encoding)
    )
    assert network.customer_ids[2] == "châlet"
    assert network.report.customers_without_supply == []
    assert ("encoding_assumed" in warnings_of(network)) == (encoding == "cp1252")


@pytest.mark.parametrize(("word", "symbol"), [("miles", "mi"), ("meter", "m"), ("inches", "in")])
def test_units_in_words_mean_their_symbols(word, symbol):
    spelt, short = (changed("25 units=m", f"0.02 units={units}") for units in (word, symbol))
    assert_same_network(read_text(spelt), read_text(short))


def test_shortened_properties_mean_what_opendss_takes_them_for():
    engine = new_engine()
    engine("new circuit.c")
    for kind, shortened in (("load", ["k", "kva", "p", "vm"]), ("line", ["r", "x", "le", "n"])):
        for number, word in enumerate(shortened):
            engine(f"new {kind}.e{number} {word}=2")
            full = expand(word, vocabulary().properties[kind], "property")
            assert float(engine.Properties.Value(full)) == 2


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("New Line.lane", "Nwe Line.lane", 'line 8: unknown command "Nwe"; did you mean new?'),
        ("New Line.lane", "New Lien.lane", "line 8: unknown kind of object"),
        ("length=90", "lenght=90", 'line 8: unknown line property "lenght"; did you mean length?'),
        ("main length=90", "mian length=90", 'line 8: Line.lane.LineCode: LineCode object "mian"'),
        ("kw=4.5", "kw=4,5", "line 11: kw=4,5 has a decimal comma"),
        ("kvs=[11 0.4]", "kvs=[11 0,4]", "line 4: kvs=[11 0,4] has a decimal comma"),
        ("kw=4.5", "kw=lots", 'line 11: not a number: "lots"'),
        ("kw=4.5", "kw=4.5kW", 'line 11: not a number: "4.5kW"'),
        ("kw=4.5", "kw=nan", "line 11: "),
        ("kw=4.5", "kw=4 500", "line 11: pf=500 is no power factor"),
        ("kw=4.5 kvar", "kw= kvar", "line 11: kw has no value"),
        ("kw=4.5 kvar", 'daily="" kw=4.5 kvar', "line 11: daily is empty"),
        ("length=90 units=m", "length=90 units=yards", "line 8: units=yards is not one of"),
        ("nphases=1", "nphases=30000", "line 6: nphases=30000 is over the limit"),
        ("kw=4.5", "enabled=1 kw=4.5", "line 11: enabled=1 would count as no"),
        ("bus1=end.1", "bus1=end.b", "line 11: in bus1=end.b, only node numbers"),
        ("Solve", "Set %Normal=80", "line 15: %normal rates every line from its emergamps"),
        ("length=90", "length=-90", "line 8: length=-90 can't be negative"),
        (
            "conns=[delta wye]",
            "conns=[delta zigzag]",
            'line 4: Could not match enum ("Connection") value "zigzag"',
        ),
        ("kvs=[11 0.4]", "kvs=[11 0.4", "line 4: the value of kvs has an = in it"),
        (
            "Load.cottage",
            "Load.MILL",
            "line 12: load.mill is already defined at Master.dss, line 11",
        ),
        (
            "Solve",
            "Open Line.lan 1",
            'line 15: unknown element "line.lan"; did you mean line.lane?',
        ),
        ("Solve", "New Circuit.second", "line 15: a circuit was already started"),
        ("Solve", "MakePosSeq", "line 15: makeposseq rewrites the circuit"),
        ("Solve", "Redirect Master.dss", "line 15: Master.dss includes itself"),
        ("Solve", "Redirect Lines.dss", "line 15: Lines.dss is missing. A model of several files"),
        ("New Load.mill", "/* New Load.mill", "line 11: this /* comment is never closed"),
        ("New Load.mill", "/* old */ New Load.mill", "line 11: OpenDSS ignores what follows */"),
        (" kw=4.5", "\n/*\n*/ ~ kw=4.5", "line 13: OpenDSS ignores what follows */"),
        ("Clear", "\x00\x01\x02", "line 1: this is not text"),
    ],
)
def test_a_wrong_command_is_refused_by_file_and_line(old, new, expected):
    assert refusal(read_text, changed(old, new)).startswith(f"Master.dss, {expected}")


@pytest.mark.parametrize(
    "codes",
    [
        "PARTS\\codes.DSS",
        '"./parts/Codes.dss"',
        "(parts/Codes)",
        "parts/../parts/Codes.dss ! the cables",
        "C:\\Users\\someone\\feeder\\parts\\Codes.dss",
    ],
)
def test_paths_are_found_as_on_windows(village, tmp_path, codes):
    write(tmp_path, VILLAGE_FILES | {"Master.dss": MASTER.replace("parts/Codes.dss", codes)})
    network = read_here(tmp_path)
    assert_same_network(network, village)
    assert ("paths_relocated" in warnings_of(network)) == codes.startswith("C:")


def test_compile_moves_to_the_files_folder_and_redirect_comes_back(village, tmp_path):
    master = HEAD + "Compile parts/Codes.dss\nRedirect Lines.dss\n" + LOADS + TAIL
    files = {
        "Master.dss": master,
        "parts/Codes.dss": CODES,
        "parts/Lines.dss": LINES,
        "Lines.dss": "",
    }
    assert_same_network(read_here(write(tmp_path, files) / "Master.dss"), village)


def test_an_error_in_an_included_file_names_that_file(tmp_path):
    write(tmp_path, VILLAGE_FILES | {"parts/Codes.dss": "\n\n" + CODES.replace("r1=1.2", "rr=1.2")})
    assert refusal(read_here, tmp_path).startswith("parts/Codes.dss, line 4: ")


def test_files_that_differ_only_in_case_are_not_guessed_between(tmp_path):
    files = {"Master.dss": HEAD + "Redirect lines.dss", "Lines.dss": LINES, "LINES.dss": ""}
    assert "differ only in case" in refusal(read_here, write(tmp_path, files))


def test_shapes_arrays_and_coordinates_are_read_from_files(tmp_path):
    script = village_with(
        "New LoadShape.day npts=3 mult=(file=Data\\Day.csv, col=2, header=yes) useactual=yes\n"
        "Load.mill.daily=day\nBusCoords data\\xy.csv"
    )
    day = "hour,kW\r\n1,2\r\n2,7.5\r\n3,4\r\n".encode("utf-16")
    files = {"Master.dss": script, "data/day.csv": day, "data/xy.csv": "bus,x,y\nBoard, 3, 4.5\n"}
    network = read_here(write(tmp_path, files))
    assert network.model_load_kva[1].real == 7.5
    board = next(bus for bus in network.geometry.buses if bus.id == "board")
    assert (board.x, board.y) == (3, 4.5)


@pytest.mark.parametrize("prefix", ["", "feeder/", "exports\\feeder\\"])
def test_a_zip_reads_like_its_folder(village, tmp_path, prefix):
    files = {prefix + name: text for name, text in VILLAGE_FILES.items()}
    litter = {"__MACOSX/._Master.dss": "\0\5", prefix + "notes.txt": "Surveyed in May."}
    write(tmp_path, {"upload": zipped(files | litter)})
    for named in (None, "master.dss"):
        assert_same_network(read_here(tmp_path / "upload", master=named), village)


def test_the_master_is_the_file_that_includes_the_rest(tmp_path):
    files = {"source.dss": HEAD, "all.txt": "Redirect source.dss\n" + CODES + LINES + LOADS}
    assert read_here(write(tmp_path, files)).report.master == "all.txt"


def test_an_ambiguous_master_must_be_named(tmp_path):
    write(tmp_path, {"summer.dss": VILLAGE, "winter.dss": VILLAGE})
    assert "summer.dss, winter.dss" in refusal(read_here, tmp_path)
    assert read_here(tmp_path, master="Winter.dss").report.master == "winter.dss"
    assert "did you mean winter.dss" in refusal(read_here, tmp_path, master="wintre.dss")
    write(tmp_path, {"Master.dss": VILLAGE})
    assert "not summer.dss, winter.dss" in warnings_of(read_here(tmp_path))["master_assumed"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("model.dss", "", "defines no circuit"),
        ("model.zip", "Clear", "can't be unpacked"),
        ("model.zip", zipped({"photo.png": "x"}), "there is no OpenDSS"),
        ("model.p", b"\x80\x04K\x01.", "a Python pickle"),
        ("model.xml", "<?xml version='1.0'?>", "is XML"),
    ],
)
def test_a_file_that_is_no_model_says_so(tmp_path, name, content, words):
    message = refusal(read_here, write(tmp_path, {name: content}) / name)
    assert message.startswith(name)
    assert words in message


def test_a_stray_byte_spoils_no_other_name():
    script = VILLAGE.replace("Load.mill", "Load.mühle").encode() + b"! caf\xe9\n"
    assert read_text(script).customer_ids[1] == "mühle"


def test_a_control_character_is_named():
    script = VILLAGE.replace("New Load.mill", "New\0 Load.mill")
    assert "column 4 has the control character U+0000" in refusal(read_text, script)
