"""Reading scripts as people write them."""

import struct
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fallback_plant import ModelError, Plant, read_model
from fallback_plant import script as reader
from fallback_plant.files import decode_text
from fallback_plant.syntax import OPTIONS, VERBS, parameters

CIRCUIT = "new circuit.c bus1=a basekv=10\nnew line.l bus1=a bus2=b r1=2 x1=4\nset voltagebases=[10]\ncalcv\n"


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / next(iter(files))


def texts(model):
    return [command.text for command in model.commands]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    assert decode_text("! Süd 5 €\r\n".encode(encoding)) == "! Süd 5 €\r\n"


def test_names_in_another_code_page_stay_distinct():
    assert len({decode_text(bytes([byte])) for byte in range(128, 256)}) == 128


@given(st.binary())
def test_any_bytes_decode_to_text_that_can_be_written(data):
    text = decode_text(data)
    assert text.encode().decode() == text


def test_vocabularies_are_the_engines():
    from opendssdirect import Executive

    assert VERBS.words == tuple(Executive.Command(i + 1).lower() for i in range(Executive.NumCommands()))
    assert OPTIONS.words == tuple(Executive.Option(i + 1).lower() for i in range(Executive.NumOptions()))


def test_parameters_are_split_as_the_engine_splits_them():
    found = parameters("""New Line.4/0, Bus1 = "a b!" x=(1 2 /) 'c=d' m=[1|2]//note""")
    assert [(p.name, p.value) for p in found] == [
        ("", "New"),
        ("", "Line.4/0"),
        ("bus1", "a b!"),
        ("x", "1 2 /"),
        ("", "c=d"),
        ("m", "1|2"),
    ]


def test_a_windows_project_loads(tmp_path):
    files = {
        "Réseau 1/run.dss": "Comp (Model Files\\MASTER.DSS) ! go\r\nREDIR loads\r\n\x1a".encode("cp1252"),
        "Réseau 1/model files/Master.dss": (CIRCUIT + 'Redirect "..\\COMMON\\Süd.dss"').encode("utf-16"),
        "Réseau 1/common/süd.DSS": "! é\nnew line.m bus1=b bus2=Süd".encode("cp1252"),
        "Réseau 1/model files/Loads.dss": "new load.l bus1=süd kv=10\n~ kw=500",
    }
    model = read_model(write(tmp_path, files))
    assert model.files == tuple(tmp_path / name for name in files)
    assert (model.commands[4].file.name, model.commands[4].line) == ("süd.DSS", 2)
    with Plant(model) as plant:
        assert plant.nodes[-1] == "süd.3"
        assert plant.solve([])[-1] < 0.99


def test_folders_follow_cd_datapath_and_variables(tmp_path):
    files = {
        "a.dss": "var @p=c\nredirect one/b.dss\ncd two\nredirect @p.dss\nset datapath=..\\one\nredirect c",
        "one/b.dss": "set datapath=Z:\\results\nredirect c.dss",
        "one/c.dss": "new one",
        "two/c.dss": "new two",
    }
    assert texts(read_model(write(tmp_path, files)))[1:] == ["new one", "new two", "new one"]


def test_accents_match_however_they_are_composed(tmp_path):
    assert texts(read_model(write(tmp_path, {"a.dss": "redirect S\xfcd.dss", "su\u0308d.dss": "new x"}))) == ["new x"]


@pytest.mark.parametrize(
    ("command", "found"),
    [
        (r"redirect C:\Users\x\Feeder\Lines.dss", "beside"),
        (r'compile "C:\My Feeder\Parts\LINES"', "below"),
        (r"redirect (d:/work/common/lines.dss)", "above"),
        ("redirect /home/nobody/feeder/parts/lines.dss", "below"),
        ("cd C:\\Feeder\\Parts\\\nredirect lines.dss", "below"),
    ],
)
def test_the_authors_absolute_paths_are_found_near_the_model(tmp_path, command, found):
    files = {"m/lines.dss": "new beside", "m/parts/lines.dss": "new below", "common/lines.dss": "new above"}
    model = read_model(write(tmp_path, {"m/a.dss": command, **files}))
    assert texts(model) == [f"new {found}"]
    (note,) = model.notes
    assert note.startswith("a.dss, line 1")
    assert "is used in its place" in note


@pytest.mark.parametrize("name", ["gone/b.dss", r"C:\x\c.dss"])
def test_other_files_are_not_taken_for_a_missing_one(tmp_path, name):
    with pytest.raises(ModelError, match="cannot find"):
        read_model(write(tmp_path, {"m/a.dss": f"redirect {name}", "m/b.dss": "", "c.dss": ""}))


def test_shapes_that_are_not_played_need_no_files(script):
    shapes = """
        new "LoadShape.s" npts=8760 useactual=no
        ~ mult = (file=..\\profiles\\p.csv) qmult=(sngfile=q.sng) action=normalize
        new object=tshape.t npts=24 csvfile=t.csv
        LoadShape.s.action=normalize
        batchedit loadshape..* action=normalize
    """
    users = "new pvsystem.p bus1=b kv=10 pmpp=90\n~ {}\nnew load.l bus1=b kv=10 {}\n~ kw=900"
    model = script(CIRCUIT + shapes + users.format("daily=s tdaily=t", "yearly=s"))
    (note,) = model.notes
    assert 'line 7: "..\\profiles\\p.csv" is missing' in note
    assert "2 more" in note
    with Plant(model) as shaped, Plant(script(CIRCUIT + users.format("", ""))) as plain:
        assert shaped.solve([]) == pytest.approx(plain.solve([]), abs=1e-9)
        assert shaped.solve([])[-1] < 0.99


@pytest.mark.parametrize("actual", ["~ UseActual=True", "batchedit loadshape..* use=y", "loadshape.s.useactual=yes"])
def test_a_shape_that_sets_powers_needs_its_file(script, actual):
    with pytest.raises(ModelError, match=r'line 1: cannot find "p\.csv"'):
        script(f"new loadshape.s mult=(file=p.csv)\n{actual}")


def test_bare_values_follow_their_option_when_it_is_left_out(script):
    assert texts(script("set totaltime=0 ' start the timer\nset loadmodel=p 0.5")) == ["set loadmult=0.5"]


def test_comments_hide_commands(script):
    model = script("/* a\nredirect x\n*/\n// redirect y\n! redirect z\n/* b */\nnew a ! file=missing.csv")
    assert texts(model) == ["new a ! file=missing.csv"]


def test_a_run_script_writes_nothing_and_starts_nothing(tmp_path, monkeypatch, capfd):
    run = """
        compile model/master.dss
        new generator.g bus1=b kv=10 kw=1 debugtrace=yes
        generator.g.deb=true
        new loadshape.s npts=1 mult=[1] action=dblsave
        new energymeter.m element=line.l
        set editor=notepad tracecontrol=yes demandinterval=true recorder=yes log=yes loadmult=0.5
        sh voltages
        solve mode=yearly number=8760000
        Export Voltages out.csv
        plot circuit
        save circuit dir=copy
        buscoords missing.csv
        doscmd echo hello
        fileedit master.dss
        help
        quit
    """
    path = write(tmp_path, {"run.dss": run, "model/master.dss": CIRCUIT})
    monkeypatch.chdir(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    model = read_model(path)
    assert texts(model)[-2:] == ["set loadmult=0.5", "solve mode=snap"]
    with Plant(model, controls="timed") as plant:
        plant.step([], 0)
    assert sorted(tmp_path.rglob("*")) == before
    assert Path.cwd() == tmp_path
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("source", "content"),
    [
        ('mult=(file="Data\\My Shape.DAT")', b"100\r\n700\r\n"),
        ("mult=[File='data/my shape.dat', col=2, header=yes]", b"t,p\n0,100\n1,700\n"),
        ('mult=(file="data/my shape.dat")', b'P 1 (kW)\r""\r100\r700\r'),
        ('memorymapping=yes csvfile="data/my shape.dat"', "\ufeffkW\n100\n700\n".encode()),
        ('csvfile="data/my shape.dat"', "100\n700\n".encode("utf-16")),
        ("sng=(data/my shape.dat)", struct.pack("<2f", 100, 700)),
        ('mult=(dblfile="data/my shape.dat")', struct.pack("<2d", 100, 700)),
    ],
)
def test_data_files_reach_the_engine(tmp_path, source, content):
    load = "new load.l bus1=b kv=10 kw=1 pf=1 "
    files = {
        "shaped.dss": f"{CIRCUIT}new loadshape.s npts=2 useactual=yes {source}\n{load}yearly=s",
        "plain.dss": f"{CIRCUIT}{load}kw=700",
        "data/my shape.dat": content,
    }
    model = read_model(write(tmp_path, files))
    assert model.files[-1] == tmp_path / "data/my shape.dat"
    with Plant(model) as shaped, Plant(read_model(tmp_path / "plain.dss")) as plain:
        assert shaped.solve([]) == pytest.approx(plain.solve([]), abs=1e-6)


def test_every_missing_file_and_library_is_listed(script):
    with pytest.raises(ModelError) as caught:
        script("redirect gone.dss\n\nnew xycurve.s csvfile=lost.csv\nnew generator.g usermodel=x.dll")
    causes = ('line 1: cannot find "gone.dss"', 'line 3: cannot find "lost.csv"', "line 4: usermodel")
    for problem, cause in zip(caught.value.problems, causes, strict=True):
        assert f"model.dss, {cause}" in problem


def test_a_name_that_fits_two_files_is_not_guessed(tmp_path):
    path = write(tmp_path, {"a.dss": "redirect LINES.dss", "Lines.dss": "", "lines.dss": ""})
    if len(list(tmp_path.iterdir())) < 3:
        pytest.skip("this file system ignores letter case")
    with pytest.raises(ModelError, match="could mean"):
        read_model(path)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"a.dss": "redirect b.dss", "b.dss": "compile A.DSS"}, "loop: a.dss -> b.dss -> a.dss"),
        ({f"{n}.dss": f"redirect {n + 1}.dss" for n in range(40)}, "32 levels"),
        ({f"{n}.dss": f"redirect {n + 1}.dss\n" * 9 * (n < 20) for n in range(21)}, "200 includes"),
        ({"a.dss": "\n" * 2_000_001}, "2,000,000 lines"),
        ({"a.dss": b"PK\x03\x04\0\0\x08\0rest of a zip archive" * 9}, "not a text file"),
        ({"plan.toml": "name = 'x'"}, "not a bundled feeder"),
    ],
)
def test_what_is_no_model_is_refused(tmp_path, monkeypatch, files, cause):
    monkeypatch.setattr(reader, "MAX_INCLUDES", 200)  # Reaching the real limit takes minutes on a slow file system.
    with pytest.raises(ModelError, match=cause):
        read_model(write(tmp_path, files))


def test_size_counts_data_files_too(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 100)
    with pytest.raises(ModelError, match="line 1: the model has more than 100 bytes"):
        read_model(write(tmp_path, {"a.dss": "new xycurve.s csvfile=s.csv", "s.csv": "1\n" * 50}))


def test_a_missing_model_is_named(tmp_path):
    with pytest.raises(ModelError, match=r"none\.dss: no such file"):
        read_model(tmp_path / "none.dss")


@pytest.mark.parametrize("line", ["new transformer.t Windings=1002", "line.l.phases = (300)", "~ nconds=9999999999"])
def test_a_count_of_conductors_that_would_hang_the_engine_is_refused(tmp_path, line):
    with pytest.raises(ModelError, match=r"line 5.* more than 200 (windings|phases|nconds) in one element"):
        read_model(write(tmp_path, {"main.dss": CIRCUIT + line}))
    assert read_model(write(tmp_path, {"main.dss": f"{CIRCUIT}~ phases=3 ! {line}"})).commands
