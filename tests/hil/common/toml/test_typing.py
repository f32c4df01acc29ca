"""Plans and rig files as people type them: each works, or its message shows the line to write."""

import shutil
import tomllib

import pytest
import tomli_w
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hil.common.errors import InputError
from hil.common.toml.parser import TomlError, parse_toml
from hil.common.toml.reading import read_toml
from hil.common.toml.syntax_hints import syntax_problems
from hil.plan import bundled_plans, find_plans, load_scenario
from hil.plan.feeder.plant import BUNDLED
from hil.plan.overrides import parse_assignments
from hil.plan.schema import Der
from hil.rigs.config.rig_file import load_rig

PLAN = """name = "Café"
duration_s = 40
period_s = 0.1
seed = 1
[feeder]
model = "two.dss"
load_noise = 0.05
[[der]]
bus = "end"
q_max_kvar = 500
[controller]
kind = "volt-var"
[[check]]
kind = "voltage_band"
min_pu = 0.95
"""
RIG = (BUNDLED / "rigs/typhoon.toml").read_text(encoding="utf-8")


@pytest.fixture
def typed(write_plan):
    def write(old="", new="", text=PLAN, name="plan", encoding="utf-8"):
        assert old in text
        path = write_plan(name=name)
        path.write_bytes(text.replace(old, new, 1).encode(encoding))
        return path

    return write


def problems_of(path, load=load_scenario):
    with pytest.raises(InputError) as caught:
        load(path)
    assert all(problem.startswith(f"{path}: ") for problem in caught.value.problems)
    return [problem.removeprefix(f"{path}: ") for problem in caught.value.problems]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_notepads_encodings_and_line_ends(typed, encoding, line_end):
    assert read_toml(typed(text=PLAN.replace("\n", line_end), encoding=encoding)) == tomllib.loads(PLAN)


def test_a_stray_byte_leaves_the_rest_utf8(tmp_path):
    (tmp_path / "a.toml").write_bytes('name = "Café"  # 20 '.encode() + b"\xb0C")
    assert read_toml(tmp_path / "a.toml") == {"name": "Café"}


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "Тест"), ("gbk", "电压"), ("cp932", "電圧表")])
def test_another_code_page_is_refused_unless_in_a_comment(typed, encoding, word):
    assert problems_of(typed("Café", word, encoding=encoding))[0].endswith("save the file as UTF-8")
    path = typed()
    path.write_bytes(path.read_bytes() + f"# {word}".encode(encoding))
    assert read_toml(path) == tomllib.loads(PLAN)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        (r'model = "C:\Users\me\x.dss"', r"C:\Users\me\x.dss"),
        (r'model = "feeders\new\test.dss"', r"feeders\new\test.dss"),
        (r'model = "feeders\\new\\caf\u00e9.dss"', r"feeders\new\café.dss"),
        (r'file = "\\server\share\t.csv"', r"\\server\share\t.csv"),
        (r'port = "\\.\COM10"', r"\\.\COM10"),
        (r'warm_start = """runs\first"""', r"runs\first"),
        (r'weights = "data\new.npz"', r"data\new.npz"),
        (r'terminator = "\r\n"', "\r\n"),
        (r'description = "One.\nSee a.dss"', "One.\nSee a.dss"),
        ("model\xa0=\u202f\u201cfeeders\\new.dss\u201d\u200b", r"feeders\new.dss"),
        ("name = \u2018a\u2019", "a"),
        ('name = "\u201ca\u201d\xa0b"', "\u201ca\u201d\xa0b"),
        ("baud = 115_200", 115200),
    ],
)
def test_backslashes_and_typography_are_read_as_meant(line, value):
    assert [*parse_toml(line).values()] == [value]


@pytest.mark.parametrize("bus", ["49", "49.1", "49.10", "632_1", "1e3", "1_2.3"])
def test_a_number_as_a_name_keeps_its_spelling(bus):
    assert Der.model_validate(parse_toml(f"bus = {bus}\nq_max_kvar = 1")).bus == bus
    assert Der.model_validate(parse_assignments([f"bus={bus}", "q_max_kvar=1"])).bus == bus


def test_an_optional_choice_is_taken_in_any_spelling():
    assert Der.model_validate({"bus": "49", "q_max_kvar": 1, "priority": " Watt"}).priority == "watt"


def test_what_has_one_meaning_gives_the_clean_plan(typed, tmp_path):
    (tmp_path / "new").mkdir()
    shutil.copy(typed().with_name("two.dss"), tmp_path / "new/test.dss")
    clean = load_scenario(typed("two.dss", "new/test.dss")).plan
    text = PLAN.replace("= 40", "= 40.00").replace("seed = 1", "seed = 1.0\nformat = 1.0").replace("500", "5_00")
    loose = load_scenario(typed("two.dss", r".\new\TEST.dss", text.replace("volt-var", "Volt-Var"))).plan
    assert tomli_w.dumps(loose.model_dump(exclude_none=True)) == tomli_w.dumps(clean.model_dump(exclude_none=True))


def test_bundled_names_go_in_any_case(typed):
    assert find_plans("Load_Step") == [bundled_plans()["load-step"]]
    plan = load_scenario(typed(text='extends = "Paper"\nreplaces = "Check"\nfeeder.model = "IEEE123"')).plan
    assert (plan.feeder.model, plan.controller.kind, plan.check) == ("ieee123", "paper", [])


@pytest.mark.parametrize(
    ("line", "mistyped"),
    [
        *(("period_s = 0.1", f"period_s = {value}") for value in ("0,1", ".1", "100ms", '"100 ms"', "0.1 s # tick")),
        *(("period_s = 0.1", each) for each in ("period_ms = 100", "period_s: 0.1", "period_s == 0.1;")),
        *(("duration_s = 40", f"{key} = 40") for key in ("duration", "Duration_S", "duration-s", "durationS")),
        *(("duration_s = 40", each) for each in ("duration s = 40", "duration_s 40", "duration_s = 040")),
        *(("load_noise = 0.05", f"load_noise = {value}") for value in ("5%", '"5 %"', '"0,05"')),
        *(("min_pu = 0.95", f"min_pu = {value}") for value in ("0.95pu", "0,95 p.u.", "95%")),
        *(("q_max_kvar = 500", f"q_max_kvar = {value}") for value in ('"500"', "500 kVAr", "0.5Mvar", "500.")),
        *(("q_max_kvar = 500", each) for each in ("q_max_Mvar = 0.5", "Qmax = 500")),
        *(('kind = "volt-var"', each) for each in ("kind = volt-var", 'kind = "volt-var', "kind = 'volt-var")),
        ('kind = "volt-var"', 'Kind = "volt-var"'),
        ('kind = "voltage_band"', 'KIND = "voltage_band"'),
        ('model = "two.dss"', "model: two.dss"),
        ('bus = "end"', 'bus = "end\u201d'),
        ("[[der]]", "[der]"),
        ("[[der]]", "[[ders]]"),
        ("[[der]]", "[[DER]]"),
        ("[[der]]", "[[der]"),
        ("[controller]", "[[controller]]"),
        ("[feeder]", "feeder:"),
    ],
)
def test_the_one_message_shows_the_line_to_write(typed, line, mistyped):
    (problem,) = problems_of(typed(line, mistyped))
    assert f"write {line}" in problem


@pytest.mark.parametrize(
    ("old", "new", "ending"),
    [
        ("0.95", "0,95", "line 15: `min_pu = 0,95` is not valid TOML; write min_pu = 0.95"),
        ("500", "1,500", "write q_max_kvar = 1500 or q_max_kvar = 1.5"),
        ("500", "500 kW", "is not valid TOML; a line holds one key and its value, or one [table]"),
        ('"end"', "728.1-2", 'write bus = "728.1-2"'),
        ('"end"', "049", 'write bus = "049"'),
        ('"two.dss"', r"C:\a b\two.dss", r"write model = 'C:\a b\two.dss'"),
        ("load_noise = 0.05", "nodes = 49, 50a", 'write nodes = ["49", "50a"]'),
        ("load_noise = 0.05", "load_profile = {file: a.csv, scale: 0,5}", '= { file = "a.csv", scale = 0.5 }'),
        ("load_noise = 0.05", 'load_profile = "a.csv"', 'write load_profile = { file = "a.csv" }'),
        ("load_noise = 0.05", "seed = 2", "write seed = 2 at the top of the file, above the first [table]"),
        ("load_noise = 0.05", 'extends = "a"', 'write extends = "a" at the top of the file, above the first [table]'),
        ("load_noise = 0.05", 'controls = "timd"', "did you mean 'timed'?"),
        ("seed = 1", "load_noise = 0.1", "write load_noise = 0.1 under [feeder]"),
        ("seed = 1", "seed = 1.5", "seed: should be a valid integer, not 1.5"),
        ("0.05", "5", "for 5 %, write load_noise = 0.05"),
        ("40", "00:01:30", "write duration_s = 90"),
        ('"Café"', "2030-01-02", 'write name = "2030-01-02"'),
        ('"Café"', '"""a', 'line 1: `name = """a` is not valid TOML; write name = "a"'),
        ("load_noise = 0.05", "controls = false", 'write controls = "off"'),
        ('kind = "volt-var"', "window = 3", "controller.window: unknown key"),
        ('kind = "voltage_band"', 'type = "voltage_band"', 'is missing; write kind = "voltage_band"'),
        ("min_pu", "duration", "this ends, or the run's duration_s at the top of the file, above the first [table]"),
        ("seed = 1", "// a note", "write # a note"),
        ("seed = 1", "period_s = 1", "keep one of the two, or put the next table's header between them"),
        ("seed = 1", 'extend = "paper"', """did you mean 'extends'? Then write extends = "paper\""""),
        ("seed = 1", 'Replace = "check"', """did you mean 'replaces'? Then write replaces = "check\""""),
        ("seed = 1", "format = 2\nnovel = 1", "this version reads format 1; upgrade feeder-hil"),
        ("duration_s", "duraton_s", "duraton_s: unknown key; did you mean 'duration_s'?"),
        ("[feeder]", "[feder]", "feder: unknown key; did you mean 'feeder'?"),
        ("[controller]", "[feeder]", "write [feeder] once, with all its keys below it"),
        ("[[der]]", "[der]\n[der]", "write [[der]], with double brackets, above each one"),
        ('"volt-var"', '"a:B"\nV_Target_pu = 1.02', "write v_target_pu = 1.02"),
    ],
)
def test_other_slips_get_one_message(typed, old, new, ending):
    (problem,) = problems_of(typed(old, new))
    assert problem.endswith(ending)


def test_a_path_with_a_null_character_gets_one_message(typed):
    (problem,) = problems_of(typed('"two.dss"', r'"a\u0000"'))
    assert "embedded null" in problem.partition("cannot be used: ")[2]  # The rest of the wording is the system's.


def test_every_line_that_can_be_mended_is_listed_at_once(typed):
    problems = problems_of(typed(text=PLAN.replace("0.", "0,")))
    assert [problem.split(":")[0] for problem in problems] == ["line 3", "line 7", "line 15"]


@pytest.mark.parametrize("value", ["False", '"false"', "no", "0"])
def test_a_rig_file_gets_the_same_help(typed, value):
    (problem,) = problems_of(typed("virtual = false", f"virtual = {value}", RIG), load_rig)
    assert problem.endswith("write virtual = false")


def test_a_file_of_the_other_sort_is_named_as_such(typed):
    assert problems_of(typed(text=RIG))[0].startswith("is a rig file, not a plan")
    assert problems_of(typed(), load_rig)[0].startswith("is a plan, not a rig file")
    assert problems_of(typed().with_name("two.dss"))[0].startswith("is a feeder, not a plan")
    assert "upgrade" in problems_of(typed("format = 1", "format = 2", RIG), load_rig)[0]


def test_a_fault_in_an_inherited_key_names_the_base(typed):
    base = typed("min_pu", "mn_pu", PLAN.replace("0.05", "5").replace("0.1", "0"), name="_base")
    text = 'extends = "_base.toml"\nfeeder.meter_noise_pu = 9\n[[check]]\nkind = "voltage_band"\nmin_pu = -1'
    problems = problems_of(typed(text=text), lambda path: load_scenario(path, {"period_s": -1}))
    assert {problem.split(":")[0]: problem.partition(" (inherited: ")[2] for problem in problems} == {
        "period_s": "",
        "feeder.meter_noise_pu": "",
        "feeder.load_noise": f"feeder.load_noise in {base})",
        "check[0].min_pu": "",
        "check[1].mn_pu": f"check[0].mn_pu in {base})",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 100_000, "nested past the limit of 32"),
        ("a" + ' . "b"' * 100_000 + " = 1", "nested past the limit of 32"),
        ("seed = " + "9" * 100_000, "longer than the limit of 100 digits"),
        ("x" * 100_000 + " = 1", "unknown key"),
        (f'extends = "{"x" * 100_000}"', "too long"),
        ("".join(f"key{number} = 1\n" for number in range(5000)), "more errors than these 50"),
        (PLAN + "[[der]]\nbus = 1\nq_max_kvar = 1\n" * 1000, "past the limit of 1,000"),
        ("PK\x03\x04", "save it as plain text"),
    ],
    ids=range(8),
)
def test_a_huge_file_gets_a_short_message(typed, text, message):
    problems = "\n".join(problems_of(typed(text=text)))
    assert message in problems
    assert len(problems) < 2000


WORDS = st.text("ab1_.\\\"'#=[]{}\n \xa0\u201c\u201d", max_size=8)
NOT_PATHS = WORDS.filter(lambda word: "." not in word or word.isprintable())
VALUES = st.recursive(
    NOT_PATHS | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.dictionaries(WORDS, VALUES, max_size=4), st.booleans())
@example({"a": [{"b": 1, ".\n": ""}], "file": [{"\n": 1}]}, False)
def test_standard_toml_means_what_it_always_did(data, multiline):
    text = tomli_w.dumps(data, multiline_strings=multiline)
    assert parse_toml(text) == tomllib.loads(text)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.sampled_from(["", "bus = ", "nodes = ", "at_s = "]), WORDS)
def test_any_text_is_parsed_or_gets_a_line_number(key, rest):
    try:
        parse_toml(key + rest)
    except TomlError as error:
        problems = list(syntax_problems(key + rest, error, ()))
    else:
        return
    assert problems[0].startswith("line ")
