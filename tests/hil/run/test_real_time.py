"""Whole runs through the command line, with the plant in its own process."""

import os
import signal
from contextlib import suppress

import psutil
import pytest

from hil.common.errors import InputError
from hil.record import open_record

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no SIGTERM that a process can catch")


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture
def under_way(hil, write_plan, wait_for, interpreter, tmp_path):
    """Start a long run, and return it with its plant's process once ticks are on disk."""

    def rows():
        with suppress(InputError):
            return open_record(tmp_path / "out").rows

    def start(**plan):
        run = hil.start("run", write_plan(duration_s=120, **plan), "--out", "out")
        wait_for(rows)
        (plant,) = (child for child in interpreter(run).children() if "OpenDSS plant" in child.cmdline()[-1])
        return run, interpreter(plant)

    return start


def test_a_run_in_real_time_sees_what_a_fast_run_sees(hil, write_plan, run_fast):
    plan = write_plan(
        '[[event]]\nkind = "load"\nat_s = 2\nscale = 0.5',
        top="period_s = 0.5",
        duration_s=3,
        controller='kind = "paper"',
        feeder="load_noise = 0.1",
    )
    done = hil.in_own_process("run", plan, "--out", "out")
    assert (done.returncode, hil.summary()["safe_state"]) == (0, "confirmed"), done.stdout
    assert "0.0/3 s  v 0.9" in done.stdout
    table = hil.table()
    assert table["v_pu:end.1"].tolist() == run_fast(plan).record.column("v_pu")[:, 0].tolist()
    assert (table["link_us"] > 0).all()


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=posix_only)])
def test_a_signal_aborts_safely_even_when_repeated(hil, under_way, number):
    run, plant = under_way()
    if number == signal.SIGINT:
        hil.press_ctrl_c(run, times=2)
    else:
        for _ in range(2):
            os.killpg(run.pid, number)
    assert run.wait(60) == 128 + number
    assert (hil.summary()["verdict"], hil.summary()["safe_state"]) == ("ABORTED", "confirmed")
    assert not alive(plant)


def test_a_killed_run_keeps_its_record_and_takes_its_plant_along(hil, under_way, own_controller, wait_for, tmp_path):
    run, plant = under_way(controller=own_controller("open('last', 'a').write(f'{seen.t_s}\\n')\nreturn [1]"))
    wait_for(lambda: len((tmp_path / "last").read_text().split()) > 16)
    run.kill()
    wait_for(lambda: not alive(plant))
    assert float((tmp_path / "last").read_text().split()[-1]) - hil.table()["t_s"][-1] <= 1


def test_a_plant_that_dies_is_an_error(hil, under_way):
    run, plant = under_way()
    plant.kill()
    assert run.wait(60) == 3
    summary = hil.summary()
    assert (summary["verdict"], summary["safe_state"]) == ("ERROR", "unconfirmed")
    assert "the process of the OpenDSS plant" in summary["reason"]


def test_the_plant_does_not_wait_for_a_controller_that_overruns(hil, write_plan, own_controller):
    controller = own_controller("time.sleep(1.4 if seen.t_s == 0.5 else 0)\nreturn [1]") + "\ntimeout_s = 9"
    done = hil("run", write_plan(controller=controller, top="period_s = 0.5", duration_s=3), "--out", "out")
    assert done.returncode == 1
    assert "the controller overran" in done.stdout
    table = hil.table()
    assert table["t_s"].tolist() == table["plant_t_s"].tolist() == [0, 0.5, 2, 2.5]
