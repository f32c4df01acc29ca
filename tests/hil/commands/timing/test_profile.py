import json
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from hil.commands.timing.advice import advise
from hil.commands.timing.analysis import HostInfo, Samples, analyse
from hil.commands.timing.runner import with_link
from hil.common.errors import InputError
from hil.record import Cause, Ending, Header, Record, Recorder, TickRecord, open_record
from hil.results.trace import write_trace


def samples(due, tick=None, causes=None, **parts_us):
    tick = np.arange(due) if tick is None else np.array(tick)
    parts_us = {name: np.broadcast_to(np.array(us, float), len(tick)) for name, us in parts_us.items()}
    return Samples(due, tick, parts_us, np.zeros_like(tick) if causes is None else np.array(causes))


def stage(*args, **keys):
    return analyse("loop", "", samples(*args, **keys), 0.01, 0.01)


@pytest.mark.parametrize(("slow", "holds", "shortest_s"), [(1, True, 0.002), (2, False, 0.02)])
def test_the_allowed_share_decides_verdict_and_shortest_period(slow, holds, shortest_s):
    found = stage(100, late=100, link=[17_900] * slow + [1700] * (100 - slow))
    assert (found.holds, found.shortest_period_s, found.missed_by["link"]) == (holds, shortest_s, slow)
    assert (found.worst[0].tick, found.worst[0].cause, found.worst[0].missed) == (0, "link", True)


def test_one_overrun_of_the_controller_is_too_many():
    found = stage(1000, compute=[27_000] + [10] * 999)
    assert (found.holds, found.shortest_period_s) == (False, 0.03)


def test_skipped_ticks_go_to_the_overrun_before_them_or_to_the_host():
    found = stage(8, tick=[0, 3, 5], link=[25_000, 1, 1])
    assert found.missed_by == {"host": 3, "link": 3, "plant": 0, "controller": 0}


def test_bins_are_logarithmic_and_thinning_keeps_the_peak():
    late = stage(10_000, late=[11] * 7001 + [110] + [11] * 2998).spreads["late"]
    assert (late.edges_us[0], late.counts) == (10, (9999, 0, 0, 0, 0, 1))
    assert (len(late.series_us), late.series_us[1400]) == (2000, 110)


def test_a_rig_does_not_inherit_the_software_plants_misses():
    loop = samples(5, tick=[0, 1, 3, 4], causes=[0, Cause.PLANT, 0, 0], late=1, link=9, compute=2)
    both = with_link(loop, samples(5, link=[10, 20, 30, 40, 50], plant=3))
    assert (both.due, both.tick.tolist(), both.parts_us["link"].tolist()) == (3, [0, 1, 2], [10, 40, 50])


def test_advice_follows_the_figures():
    setup = HostInfo("Linux", governors=("powersave",), virtual=True, baud=9600)
    quick, slow = (stage(300, late=us, link=us, plant=1, compute=1) for us in (1, 4000))
    assert not list(advise(quick, quick, quick, setup, 0.01, 0.01))
    said = " ".join(advise(slow, slow, slow, setup, 0.01, 0.01))
    assert all(word in said for word in ("--priority", "powersave", "virtual machine", "9600"))


@pytest.mark.parametrize("system", ["Linux", "Windows"])
def test_advice_suits_the_system(system):
    setup = HostInfo(system, granted=(("priority", "refused: no right"),))
    said = " ".join(advise(*[stage(300, late=4000, link=1, plant=1, compute=1)] * 3, setup, 0.01, 0.01))
    assert "--priority" in said
    assert [word in said for word in ("limits.conf", "--lock-memory")] == [system == "Linux"] * 2
    assert ("power plan" in said) == (system == "Windows")


def test_the_load_dies_with_a_killed_parent():
    code = (
        "from hil.commands.timing.cpu_load import cpu_load\nwith cpu_load(1) as ids: print(*ids, flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        busy = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(200):
        try:
            if busy.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.05)
    busy.kill()
    pytest.fail("the busy process lived on")


def test_the_command_saves_what_its_exit_code_says(tmp_path):
    command = ["profile", "--period-ms", "50", "--duration-s", "0.5", "--set", "controller.kind=none", "--out"]
    done = subprocess.run([sys.executable, "-m", "hil", *command, tmp_path], check=False)
    saved = json.loads((tmp_path / "profile.json").read_text())
    assert done.returncode == (0 if saved["holds"] else 1)
    assert [(each["name"], each["ticks"]) for each in saved["stages"]] == [("host", 10), ("link", 10), ("loop", 10)]


def test_a_trace_shows_parts_misses_and_events(tmp_path):
    plan = {"event": [{"kind": "load", "at_s": 0.1}]}
    empty = dict.fromkeys(("nodes", "ders", "v_target_pu", "weights"), ())
    header = Header(plan=plan, mode="real-time", plant="", period_s=0.1, ticks=3, **empty)
    recorder = Recorder(tmp_path / "record.arrow", header)
    blank = TickRecord(*[0] * len(TickRecord._fields))
    recorder.append(blank._replace(late_us=5, link_us=160_000, cause=Cause.LINK, age_us=np.nan, plant_t_s=7))
    recorder.append(blank._replace(tick=2, plant_t_s=7.201))
    recorder.close(Ending(how="completed"))
    write_trace(open_record(tmp_path), path := tmp_path / "trace.json")
    events = json.loads(path.read_text())["traceEvents"]
    instants = [(each["name"], each["ts"]) for each in events if each["ph"] == "i"]
    assert instants == [("missed: link", 0), ("skipped: link", 100_000), ("load", 100_000)]
    assert [(each["ts"], each["dur"]) for each in events if each["name"] == "link"] == [(5, 160_000), (200_000, 0)]
    assert [each["args"]["us"] for each in events if each["name"] == "plant clock ahead"] == [0, 1000]
    with pytest.raises(InputError, match="no timing"):
        write_trace(Record(path, header.model_copy(update={"mode": "fast"}), Ending(how="completed"), 0), path)
