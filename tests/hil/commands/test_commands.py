import shlex
import subprocess
import sys
from contextlib import closing
from functools import partial

import pytest

from hil.common.process import Child
from hil.plan import bundled_plans
from hil.record import open_record


def test_help_loads_no_heavy_library():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "hil", "--help"], capture_output=True, text=True)
    assert "validate" in done.stdout
    assert not {"numba", "opendssdirect", "numpy"} & {line.split()[-1] for line in done.stderr.splitlines()}


@pytest.mark.parametrize(
    ("modules", "unused"),
    [
        (["hil.controllers.user_class.class_loader"], {"pydantic", "scipy", "zmq", "fallback_plant"}),
        (["hil.controllers.user_class.process"], {"asyncio", "numba", "pyarrow", "scipy", "fallback_plant"}),
        (["hil.common.isolation", "fallback_plant.bindings"], {"pandas", "pyarrow", "pydantic", "zmq"}),
        (["hil.commands.terminal"], {"numba", "opendssdirect", "pandas", "scipy"}),
    ],
    ids=["checking a class", "a class", "a feeder", "hil run"],
)
def test_a_process_imports_no_heavy_library_that_it_does_not_use(modules, unused):
    with closing(Child("the test")) as child:
        child.call(partial(exec, f"import {', '.join(modules)}", {}))
        assert not unused & child.call(partial(eval, "set(__import__('sys').modules)", {}))


def test_the_engines_tables_still_come_as_data_frames():
    pytest.importorskip("pandas")
    code = "import fallback_plant.bindings, opendssdirect.utils as u, pandas; assert u.pd.DataFrame is pandas.DataFrame"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_list_names_every_bundled_plan(hil):
    listed = hil("list").stdout
    assert all(name in listed for name in (*bundled_plans(), "ieee123-balanced"))


def test_bad_input_exits_with_2_and_leaves_nothing_behind(hil, write_plan, tmp_path):
    plan = write_plan(top="sead = 1")
    for command in ("validate", "run"):
        done = hil(command, plan)
        assert (done.returncode, done.stderr) == (2, f"{plan}: sead: unknown key; did you mean 'seed'?\n")
    assert not (tmp_path / "runs").exists()
    assert hil("validate", write_plan()).returncode == 0


def test_validate_names_every_plan_whose_controller_cannot_hold_the_period(hil, write_plan, tmp_path):
    slow = 'kind = "external"\nlink = { kind = "serial", port = "COM3", baud = 1200 }'
    plans = [write_plan(controller=slow, name=name) for name in "ab"]
    done = hil("validate", tmp_path)
    assert done.returncode == 2
    assert all(f"{plan}: controller.link.baud" in done.stderr for plan in plans), done.stderr


def test_the_emulator_prints_a_command_that_a_shell_takes_whole(hil, write_plan, monkeypatch):
    monkeypatch.setattr("hil.links.server.FrameServer.serve", lambda *_: None)
    monkeypatch.setattr("hil.commands.rig_setup._log_to_terminal", lambda: None)
    said = hil("emulate", write_plan(name="my plan").name, "--as", "zmq", "--write-rig", "my rig.toml").stdout
    assert shlex.split(said.partition("Run: ")[2]) == ["hil", "run", "my plan.toml", "--rig", "my rig.toml"]


def test_an_earlier_run_is_never_overwritten(hil, write_plan, tmp_path):
    for seed in (1, 2):
        assert hil("run", write_plan(), "--fast", "--out", "out", "--seed", seed).returncode == 0
    (second,) = (path for path in (tmp_path / "out").iterdir() if path.is_dir())
    assert (hil.summary()["seed"], hil.summary(second)["seed"]) == (1, 2)


def test_export_has_the_promised_columns_at_full_precision(hil, write_plan, run_fast):
    record = run_fast(write_plan(feeder="load_noise = 0.1", der="name = '=\"a, b\"'")).record
    table = hil.table(record.path.parent)
    assert list(table)[:2] == ["t_s", "v_pu:end.1"]
    assert {'q_kvar:="a, b"', 'q_delivered_kvar:="a, b"', "late_us", "link_us", "compute_us"} <= table.keys()
    assert table["t_s"][3] == 0.3
    assert table["v_pu:end.1"].tolist() == record.column("v_pu")[:, 0].tolist()


def test_export_refuses_to_destroy_the_record(hil, write_plan, run_fast):
    path = run_fast(write_plan()).record.path
    assert hil("export", path.parent, "--csv", path).returncode == 2
    assert open_record(path).rows == 20
