"""An engine that crashes, and a disk that fills up."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from hil.common.errors import PlantError
from hil.common.isolation import IsolatedPlant
from hil.plan import bundled_plans, load_scenario
from hil.record import open_record
from hil.run import run_scenario

POSIX = os.name == "posix"


def crash_engines():
    for child in psutil.Process().children():
        if child.status() != psutil.STATUS_ZOMBIE and child.cmdline()[-1:] == ["the OpenDSS engine"]:
            child.kill()
            if POSIX:  # This leaves its exit status for the harness to collect.
                os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
            else:
                child.wait()


def test_an_engine_that_dies_in_a_fast_run_is_an_error_and_the_record_is_kept(write_plan, tmp_path, run_fast):
    scenario = load_scenario(write_plan())
    result = run_scenario(
        scenario, fast=True, out=tmp_path / "out", on_tick=lambda row: row.tick == 7 and crash_engines()
    )
    assert (result.verdict, result.record.rows) == ("ERROR", 8)
    how = "was ended by signal 9" if POSIX else "exited with code 15"
    assert result.reason == f"the plant failed at 0.8 s: the process of the OpenDSS engine {how}"
    assert (tmp_path / "out/report.html").exists()
    crash_engines()
    assert run_fast(write_plan()).verdict == "PASS"


def test_an_engine_that_crashes_while_loading_is_an_error():
    how = f"was ended by signal {signal.SIGABRT:d}" if POSIX else "exited with code [1-9]"
    with pytest.raises(PlantError, match=f"the OpenDSS engine {how}"):
        IsolatedPlant(os.abort)


def test_only_the_main_thread_calls_an_engine_in_our_own_process():
    spec = load_scenario(bundled_plans()["ieee123"], {"controller.kind": "none"}).plant
    with ThreadPoolExecutor() as threads, threads.submit(spec.build).result() as elsewhere, spec.build() as here:
        assert (isinstance(elsewhere, IsolatedPlant), isinstance(here, IsolatedPlant)) == (True, False)


@pytest.mark.skipif(not POSIX, reason="needs a limit on the size of files")
@pytest.mark.parametrize("mode", [["--fast"], []], ids=["fast", "real-time"])
def test_a_full_disk_ends_the_run_safely(hil, write_plan, tmp_path, mode):
    import resource

    def fill_up():  # As on a full disk, a write past this size fails.
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))

    plan = write_plan(duration_s=3600, top="period_s = 0.05")
    run = hil.start(
        "run", plan, "--out", "out", *mode, preexec_fn=fill_up, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    )
    _, said = run.communicate(timeout=100)
    assert run.returncode == 3
    assert (
        said
        == "ERROR: out/record.arrow: cannot be written: File too large; the run has ended, with safe state confirmed\n"
    )
    assert open_record(tmp_path / "out").ending.how == "cut-off"


def test_a_folder_that_cannot_be_made_is_refused_before_the_start(hil, write_plan):
    done = hil("run", write_plan(), "--out", "plan.toml/out")
    with pytest.raises(OSError) as refused:  # noqa: PT011 - each system has its own error for this.
        (hil.folder / "plan.toml/out").mkdir(parents=True)
    said = f"{Path('plan.toml/out')}: cannot be written to: {refused.value.strerror}\n"
    assert (done.returncode, done.stderr) == (2, said)
