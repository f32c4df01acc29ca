"""What lets a verdict be signed: the digest, the code's hash, the log and the notes."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import control_core
from control_core._compiled import cache
from hil import open_run
from hil.common import version
from hil.plan import load_scenario
from hil.run import run_scenario

BAND = '[[check]]\nkind = "voltage_band"\nmin_pu = 0.98'


@pytest.fixture
def failed(write_plan, run_fast):
    result = run_fast(write_plan(BAND))
    assert result.verdict == "FAIL"
    return result.record.path.parent


def edit_limit(folder):
    record = folder / "record.arrow"
    record.write_bytes(record.read_bytes().replace(b"0.98", b"0.90"))


def lose_tail(folder):
    record = folder / "record.arrow"
    record.write_bytes(record.read_bytes()[:-600])


def break_header(folder):
    record = folder / "record.arrow"
    record.write_bytes(record.read_bytes().replace(b"0.98", b"0,,8"))


def lose_baselines(folder):
    (folder / "reference.npz").unlink()


def edit_baselines(folder):
    with (folder / "reference.npz").open("ab") as file:
        file.write(b"\0")


@pytest.mark.parametrize("damage", [edit_limit, lose_tail, edit_baselines, lose_baselines, break_header])
def test_a_changed_record_is_noticed_and_the_old_files_are_kept(hil, failed, damage):
    damage(failed)
    before = {path: path.read_bytes() for path in failed.iterdir()}
    done = hil("report", failed)
    assert (done.returncode, "the record has changed since the run" in done.stderr) == (3, True)
    assert {path: path.read_bytes() for path in failed.iterdir()} == before
    assert damage is break_header or open_run(failed).verdict == "INVALID"


def test_an_edit_is_noticed_in_a_record_that_stands_alone(failed, tmp_path):
    alone = shutil.copy(failed / "record.arrow", tmp_path)
    assert open_run(alone).verdict == "FAIL"
    edit_limit(tmp_path)
    assert open_run(alone).verdict == "INVALID"


def test_the_record_and_the_command_name_the_same_code(hil, failed):
    code = json.loads((failed / "summary.json").read_text())["code"]
    assert hil("--version").stdout.endswith(f" (code {code})\n")


def test_the_codes_hash_follows_the_source_but_not_its_line_ends(tmp_path, monkeypatch):
    (source := tmp_path / "hil/common/a.py").parent.mkdir(parents=True)
    monkeypatch.setattr(version, "_ROOT", tmp_path)
    hashes = [source.write_bytes(text) and version.hash_source() for text in (b"a = 1\n", b"a = 1\r\n", b"a = 2\n")]
    assert hashes[0] == hashes[1] != hashes[2]


def test_an_unexpected_exception_leaves_its_traceback_in_the_log(write_plan, tmp_path):
    result = run_scenario(load_scenario(write_plan()), fast=True, out=tmp_path / "out", on_tick=lambda row: 1 / 0)
    assert (result.verdict, result.reason) == (
        "ERROR",
        "ZeroDivisionError: division by zero; run.log has the traceback",
    )
    assert f'{Path(__file__).name}", line' in (tmp_path / "out/run.log").read_text()


def test_the_result_names_a_shortened_window_and_the_nodes_that_are_cut_off(write_plan, run_fast):
    plan = write_plan(f'{BAND}\nuntil_s = 60\n[[event]]\nkind = "switch"\nat_s = 1\nopen = "feed"')
    summary = json.loads(run_fast(plan).record.path.with_name("summary.json").read_text())
    assert "check voltage_band has until_s = 60, but ends with the run at 2 s" in summary["notes"]
    assert [(each["nodes"], each["from_tick"]) for each in summary["outages"]] == [(["end.1", "end.2", "end.3"], 10)]


def test_a_second_run_into_a_folder_says_that_the_files_there_are_older(hil, write_plan, failed):
    assert f"the others in {failed} are older" in hil("run", write_plan(), "--fast", "--out", failed).stdout


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
@pytest.mark.parametrize("closing", ["| head -1", ">&-"])
def test_output_that_nobody_reads_leaves_the_exit_code(write_plan, tmp_path, closing):
    command = f'set -o pipefail; "$0" -m hil run "$1" --fast {closing}'
    done = subprocess.run(["bash", "-c", command, sys.executable, write_plan()], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(os.name != "posix", reason="needs a pty")
def test_a_closed_terminal_aborts_the_run_with_its_signals_code(write_plan, tmp_path):
    import fcntl
    import termios

    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "hil", "run", write_plan(duration_s=100), "--out", tmp_path / "out"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)

    def take_terminal():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests themselves may run under nohup.
        fcntl.ioctl(0, termios.TIOCSCTTY)

    run = subprocess.Popen(command, **streams, start_new_session=True, preexec_fn=take_terminal)
    os.close(theirs)
    while b"missed" not in os.read(ours, 1000):
        pass
    os.close(ours)
    assert run.wait(60) == 129


def test_a_cache_that_cannot_be_written_costs_only_a_note(write_plan, run_fast, monkeypatch):
    plan = write_plan()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(plan))

    def build_and_save(setup, build=control_core.NoControl):
        cache.save("kernel", b"")
        return build(setup)

    monkeypatch.setattr(control_core, "NoControl", build_and_save)
    ending = run_fast(plan).record.ending
    assert ending.how == "completed"
    assert [note for note in ending.notes if f"could not be saved in {plan}" in note]
