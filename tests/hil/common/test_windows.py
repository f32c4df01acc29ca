"""The console's events, job objects, clocks and shared files, with Windows' own calls."""

import csv
import ctypes
import re
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import psutil
import pytest

from hil.common.clock import WallClock
from hil.common.output import replacing
from hil.common.process import Child
from hil.common.realtime import HostRequests, realtime_settings
from hil.record import open_record
from hil.rigs.lock import rig_lock

if sys.platform != "win32":
    pytest.skip("tests what only Windows does", allow_module_level=True)

import _winapi

from hil.common import windows

EVENTS = {"Ctrl-C": 0, "Ctrl-Break": 1, "close": 2}
OWN_CONSOLE = {"creationflags": subprocess.CREATE_NO_WINDOW}
CHECK = '[[check]]\nkind = "setpoint_limits"\nmax_kvar = 1500'


def send(process, event):
    command = [sys.executable, Path(__file__).with_name("console_event.py"), str(process.pid), str(EVENTS[event])]
    subprocess.run(command, check=True, **OWN_CONSOLE)


@contextmanager
def open_in_excel(path):
    """Excel lets others read the file, but not write, rename or delete it."""
    access, share_read = _winapi.GENERIC_READ | _winapi.GENERIC_WRITE, 1
    handle = _winapi.CreateFile(str(path), access, share_read, 0, _winapi.OPEN_EXISTING, 0, 0)
    try:
        yield
    finally:
        _winapi.CloseHandle(handle)


# Nothing but the harness can make a rig on a direct link safe. On Typhoon, its gateway must be there to do it.
@pytest.mark.parametrize("kind", ["udp", "typhoon"])
@pytest.mark.parametrize("event", EVENTS)
def test_a_console_event_leaves_the_rig_safe(hil, serve, write_plan, own_controller, wait_for, tmp_path, kind, event):
    plan = write_plan(controller=own_controller("return [600]"), duration_s=600, top="period_s = 0.5")
    served = serve(plan, kind)
    run = hil.start("run", plan, "--rig", served.rig, "--out", "out", **OWN_CONSOLE)
    wait_for(lambda: served.delivered == [600] or run.poll() is not None, timeout_s=240)
    assert run.poll() is None, run.communicate()
    send(run, event)
    run.communicate(timeout=120)
    assert served.delivered == [0]
    if event != "close":  # On a busy PC, Windows may end the process before the run is saved.
        assert run.returncode == (130 if event == "Ctrl-C" else 149)
        ending = open_record(tmp_path / "out").ending
        assert (ending.how, ending.safe_state) == ("aborted", "confirmed")


def test_no_child_shares_the_console():
    code = "import ctypes; ctypes.windll.kernel32.GetConsoleProcessList(ids := (ctypes.c_ulong * 64)(), 64)"
    with closing(Child("the test", echo=True)) as child:
        child.call(partial(exec, f"{code}; assert {psutil.Process().pid} not in ids", {}))


def test_what_a_child_prints_is_passed_on_in_any_alphabet(capsys):
    with closing(Child("the test", echo=True)) as child:
        child.call(partial(print, "ΔV", flush=True))
    assert capsys.readouterr().err == "ΔV\n"


def test_a_child_can_import_scipy_while_it_watches_its_parent():
    with closing(Child("the test")) as child:
        child.submit(partial(exec, "import time; time.sleep(0.5); import scipy.linalg", {})).result(120)


@pytest.mark.parametrize("how", ["Ctrl-C", "kill"])
def test_what_a_hanging_class_started_ends_with_the_run(hil, tmp_path, write_plan, own_controller, wait_for, how):
    sleeper = "import os, time; os.mkdir(f'pid{os.getpid()}'); time.sleep(999)"
    body = f"import subprocess, sys\nsubprocess.Popen([sys.executable, '-c', {sleeper!r}])\nsum(range(10**15))"
    run = hil.start("run", write_plan(controller=own_controller(body) + "\ntimeout_s = 999"), "--fast", **OWN_CONSOLE)
    wait_for(lambda: any(tmp_path.glob("pid*")))
    started = psutil.Process(int(next(tmp_path.glob("pid*")).name[3:]))
    family = [started, *psutil.Process(run.pid).children(recursive=True)]
    if how == "kill":
        run.kill()
    else:
        send(run, how)
    _, alive = psutil.wait_procs(family, timeout=60)
    for process in alive:
        process.kill()
    assert not alive


def test_the_example_program_ends_on_ctrl_c(free_port, wait_for):
    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", free_port)) == 0

    command = [sys.executable, Path(__file__).parents[3] / "examples" / "external.py", f"tcp://127.0.0.1:{free_port}"]
    with subprocess.Popen(command, **OWN_CONSOLE) as program:
        try:
            wait_for(is_listening)
            send(program, "Ctrl-C")
            assert program.wait(60) == 0
        finally:
            program.kill()


def test_a_locked_file_is_saved_beside_itself_until_it_can_be_replaced(tmp_path, capsys):
    def save(text):
        with replacing(path) as draft:
            draft.write_text(text)
        return {each.name: each.read_text() for each in tmp_path.iterdir()}

    (path := tmp_path / "junit.xml").write_text("1")
    with open_in_excel(path):
        assert save("2") == {"junit.xml": "1", "junit (newer).xml": "2"}
        assert "see junit (newer).xml" in capsys.readouterr().err
        with open_in_excel(tmp_path / "junit (newer).xml"):
            assert save("3")["junit (newer) (newer).xml"] == "3"
    assert save("4") == {"junit.xml": "4"}


def test_a_sweep_whose_table_is_open_loses_no_row_and_keeps_its_exit_code(hil, write_plan, tmp_path):
    sweep = partial(hil, "sweep", write_plan(CHECK), "--jobs", 1, "--out", "out", "--seeds")
    assert sweep(1).returncode == 0
    with open_in_excel(tmp_path / "out" / "results.csv"):
        done = sweep(3)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out" / "results (newer).csv").open() as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == ["PASS"] * 3


def test_an_export_over_an_open_file_is_refused_before_any_file_changes(hil, write_plan, tmp_path):
    assert hil("run", write_plan(CHECK), "--fast", "--out", "out").returncode == 0
    (table := tmp_path / "a.csv").write_text("old")
    with open_in_excel(table):
        done = hil("export", "out", "--parquet", "a.parquet", "--csv", "a.csv")
    assert (done.returncode, [each.name for each in tmp_path.glob("a*")]) == (2, ["a.csv"])
    assert "a.csv: is open in another program" in done.stderr


def test_the_loop_has_fine_timeouts_and_gives_them_back(monkeypatch):
    calls = []
    for name in ("timeBeginPeriod", "timeEndPeriod"):
        call = getattr(windows._timers, name)
        monkeypatch.setattr(windows._timers, name, lambda ms, name=name, call=call: calls.append((name, ms, call(ms))))
    with realtime_settings(HostRequests()):
        assert calls == [("timeBeginPeriod", 1, 0)]
    assert calls[1:] == [("timeEndPeriod", 1, 0)]


def test_ticks_a_millisecond_apart_have_times_of_their_own():
    before_us, stamps_us = time.time_ns() // 1000, []
    for _ in range(20):
        stamps_us.append(WallClock().utc_us())
        time.sleep(0.001)
    assert stamps_us == sorted(set(stamps_us))
    assert before_us - 20_000 < stamps_us[0] < time.time_ns() // 1000 + 20_000


def test_a_killed_runs_lock_file_does_not_shut_out_other_accounts(tmp_path, monkeypatch):
    monkeypatch.setenv("PROGRAMDATA", str(tmp_path))
    with rig_lock(["a rig"], "a run"):
        pass
    security, descriptor, text = ctypes.windll.advapi32, ctypes.create_string_buffer(4096), ctypes.c_wchar_p()
    size = ctypes.byref(ctypes.c_ulong())
    assert security.GetFileSecurityW(str(tmp_path / "feeder-hil-locks"), 4, descriptor, len(descriptor), size)
    assert security.ConvertSecurityDescriptorToStringSecurityDescriptorW(descriptor, 1, 4, ctypes.byref(text), None)
    assert re.search(r"\(A;OICI;0x1301[bf]f;;;WD\)", text.value)  # Everyone may modify. Wine adds a right of its own.
