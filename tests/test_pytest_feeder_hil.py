"""A lab's own pytest, with our plugin installed. Each case needs a Python that has not imported `hil`."""

import tomllib
from pathlib import Path

import pytest

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
((NAME, MODULE),) = PROJECT["entry-points"]["pytest11"].items()
OWN_OPTIONS = """
def pytest_addoption(parser):
    parser.addoption("--hil", default="simulated")
    parser.addoption("--bench", dest="hil_fast", default="slow")
    parser.addini("hil_plans", "The lab's own.")
"""
OWN_TEST = """
import sys
def test(request):
    assert (request.config.getoption("--hil"), request.config.getoption("hil_fast")) == ({!r}, "slow")
    assert "hil.pytest_plugin" not in sys.modules
"""


@pytest.fixture
def lab(pytester, monkeypatch):
    """Write a project that holds one plan, and run pytest in it with no plugin but ours and those that are named."""
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")

    def run(files, *arguments, ours=("-p", MODULE)):
        for name, text in ({"pytest.ini": "[pytest]", "plans/a.toml": "duration_s = 1"} | files).items():
            (pytester.path / name).parent.mkdir(parents=True, exist_ok=True)
            (pytester.path / name).write_text(text)
        return pytester.runpytest_subprocess("--assert=plain", *ours, *arguments)

    return run


def test_the_entry_point_leaves_the_name_hil_to_the_lab():
    assert "hil" not in (NAME, MODULE.partition(".")[0])


@pytest.mark.parametrize(
    "files",
    [
        {"tests/hil/__init__.py": "", "tests/hil/conftest.py": "", "tests/hil/test_a.py": "def test(): pass"},
        {"hil/__init__.py": "OWN = 1", "test_a.py": "def test(): from hil import OWN"},
    ],
)
def test_a_package_named_hil_passes_and_is_named_if_plans_are_asked_for(lab, files):
    lab(files).assert_outcomes(passed=1)
    asked = lab(files, "--feeder-hil")
    assert asked.ret
    assert "its package is named hil and so is" in f"{asked.stdout}{asked.stderr}"
    assert "Traceback" not in f"{asked.stdout}{asked.stderr}"


@pytest.mark.parametrize(
    ("file", "arguments", "value"),
    [
        ("conftest.py", ["--hil", "board"], "board"),
        ("own.py", ["-p", "own", "--hil=board"], "board"),
        ("deep/er/conftest.py", [], "simulated"),
    ],
)
def test_a_labs_own_options_stay_its_own(lab, file, arguments, value):
    settings = "[pytest]\nhil_plans = plans/*.toml" if arguments else "[pytest]"
    files = {file: OWN_OPTIONS, "deep/er/test_a.py": OWN_TEST.format(value), "pytest.ini": settings}
    lab(files, *arguments).assert_outcomes(passed=1)


def test_the_full_name_works_beside_a_labs_own_option(lab):
    listed = lab({"conftest.py": OWN_OPTIONS}, "--feeder-hil", "--hil=board", "--collect-only", "-q").outlines
    assert listed.count("plans/a.toml::a") == 1


@pytest.mark.parametrize(
    ("ours", "files"),
    [
        (["-p", MODULE], {}),
        (["-p", "hil"], {}),
        (["-p", "hil.pytest_plugin", "-p", MODULE], {}),
        (["-p", "no:hil", "-p", MODULE], {"conftest.py": "pytest_plugins = ['hil.pytest_plugin']"}),
        ([], {"conftest.py": "from hil.pytest_plugin import pytest_addoption, pytest_collect_file"}),
    ],
)
def test_the_first_releases_ways_to_ask_for_plans(lab, ours, files):
    listed = lab(files | {"pytest.ini": "[pytest]\naddopts = --hil"}, "--collect-only", "-q", ours=ours).outlines
    assert listed.count("plans/a.toml::a") == 1


def test_the_first_releases_way_to_turn_it_off(lab):
    lab({}, "-p", "no:hil", "--hil").stderr.fnmatch_lines(["*unrecognized arguments: --hil"])


def test_a_conftest_can_read_short_names_whether_typed_or_not(lab):
    files = {
        "pytest.ini": "[pytest]\ntestpaths = deep/er",
        "deep/er/conftest.py": "def pytest_addoption(parser): parser.addoption('--own')",
        "deep/er/test_a.py": "def test(pytestconfig):\n"
        " names = '--hil', 'hil', 'hil_set', '--hil-rig'\n"
        " assert [*map(pytestconfig.getoption, names)] == [False, False, [], 'rig.toml']",
    }
    lab(files, "--hil-rig", "rig.toml", "--own=1").assert_outcomes(passed=1)
