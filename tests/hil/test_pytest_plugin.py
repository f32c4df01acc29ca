import os
import subprocess
import sys

import pytest

from hil import open_run

BAND = '[[check]]\nkind = "voltage_band"\nmin_pu = 0.99\nmax_pu = 1.05'


@pytest.fixture
def run_pytest(pytester, tmp_path, monkeypatch):
    """Run pytest on the folder that `write_plan` fills. It finds the plugin by its entry point."""
    # pytester would forget what an inner run imports, and compiled libraries cannot be imported twice.
    monkeypatch.setattr("_pytest.pytester.SysModulesSnapshot.restore", lambda _: None)
    (tmp_path / "pyproject.toml").write_text("[tool.pytest.ini_options]\n")
    return lambda *arguments: pytester.runpytest_inprocess(tmp_path, "--assert=plain", *arguments)


def test_start_up_imports_only_pytest_and_the_standard_library():
    code = "import sys, pytest; had = {*sys.modules}; import pytest_feeder_hil; print(*{*sys.modules} - had)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name for name in loaded if name.partition(".")[0] not in sys.stdlib_module_names} == {"pytest_feeder_hil"}


def test_globs_in_the_settings_choose_plans(run_pytest, write_plan):
    write_plan(name="nightly-a"), write_plan(name="other")
    listed = run_pytest("-o", "hil_plans=nightly-*.toml", "--collect-only", "-q", "-m", "hil").outlines
    assert [line for line in listed if "::" in line] == ["nightly-a.toml::nightly-a"]


def test_each_failure_shows_its_reason_and_no_traceback(run_pytest, write_plan, run_fast, pytester, tmp_path):
    run_fast(write_plan(name="good"))
    write_plan(BAND, name="low"), write_plan(top="sead = 1", name="typo"), write_plan(name="_base")
    write_plan('[[event]]\nkind = "load"\nat_s = 1\nscale = 9', name="wild")
    (tmp_path / "rig.toml").write_text('[link]\nkind = "zmq"')
    done = run_pytest("--hil", "--hil-fast", "--hil-out=out", "--hil-set=duration_s=3")
    done.assert_outcomes(passed=1, failed=3)
    done.stdout.fnmatch_lines(
        [
            "FAIL: voltage_band: *",
            f"Report: {pytester.path / 'out/low/report.html'}",
            "REFUSED: *did you mean 'seed'?",
            "ERROR: *",
        ]
    )
    done.stdout.no_fnmatch_line("*.py:*")
    assert len(open_run(pytester.path / "out/good").t_s) == 30


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_an_abort_ends_pytest_with_the_plant_safe(run_pytest, write_plan, own_controller, pytester):
    controller = own_controller("if seen.t_s == 0.5: os.kill(os.getppid(), 15)\nreturn [100]")
    write_plan(controller=controller, duration_s=600, name="a"), write_plan(name="b")
    assert run_pytest("--feeder-hil", "--feeder-hil-fast", "--feeder-hil-out=out").ret == 143
    (run,) = map(open_run, (pytester.path / "out").iterdir())
    assert (run.verdict, run.safe_state) == ("ABORTED", "confirmed")


def test_a_rig_that_is_not_known_to_be_safe_ends_pytest(
    run_pytest, write_plan, hil, wait_for, own_controller, tmp_path
):
    emulator = hil.start("emulate", write_plan(name="b"), "--as", "zmq", "--write-rig", "rig.toml")
    wait_for((tmp_path / "rig.toml").exists)
    write_plan(controller=own_controller(f"os.kill({emulator.pid}, 9)\nreturn [100]"), duration_s=60, name="a")
    done = run_pytest("--hil", f"--hil-rig={tmp_path / 'rig.toml'}")
    done.assert_outcomes(failed=1)
    assert done.ret == 3
    done.stdout.fnmatch_lines(["*the rig did not confirm its safe state in a.toml::a*"])
