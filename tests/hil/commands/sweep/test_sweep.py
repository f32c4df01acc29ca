"""Sweeps with real runs, workers and signals."""

import csv
import json
import threading
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from hil.cli import app
from hil.commands.sweep import executors
from hil.commands.sweep.journal import open_journal, run_sweep
from hil.commands.sweep.local import LocalExecutor
from hil.commands.sweep.spec import make_spec
from hil.commands.sweep.trials import Trial, run_trial
from hil.common.errors import AbortedError, InputError, PlantError
from hil.common.interrupts import InterruptHandler
from hil.plan import bundled_plans, load_scenario
from hil.results.suite import Outcome
from hil.results.verdict import Verdict
from hil.rigs.config.rig_file import load_rig
from hil.rigs.emulation.serving import emulate
from hil.rigs.emulation.setup import Options
from hil.rigs.lock import rig_lock

VARIED = {"controller.kind": ["none", "volt-var"]}


@pytest.fixture
def plan(write_plan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_plan('[[check]]\nkind = "voltage_band"', duration_s=0.5, feeder="load_noise = 0.05", name="my plan")


class Inline:
    def __init__(self):
        self.asked = []

    def run(self, trials):
        for trial in trials:
            self.asked.append(trial.number)
            yield run_trial(trial)


def sweep(spec, out, executor, show=lambda row: None):
    with InterruptHandler() as stop, open_journal(spec, out) as journal:
        run_sweep(journal, executor, stop, show)
    return (out / "results.csv").read_bytes()


def journalled(out):
    """The numbers of the runs whose lines are whole."""
    path = out / "journal.jsonl"
    return [json.loads(line)[0] for line in path.read_text().split("\n")[1:-1]] if path.exists() else []


def worker_processes():
    return {child for child in psutil.Process().children() if is_alive(child) and child.cmdline()[-1:] == ["the run"]}


def test_workers_do_not_change_the_table_and_a_killed_one_costs_only_its_run(plan, tmp_path, monkeypatch, wait_for):
    # A bundled feeder needs no process for its engine, which would keep this TMPDIR after the test.
    plan.write_text(plan.read_text().replace('"two.dss"', '"ieee123"').replace('"end"', '"49"'))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    spec, others = make_spec(str(plan), None, {}, VARIED, 3), worker_processes()
    with closing(LocalExecutor(1)) as executor:
        by_one = sweep(spec, tmp_path / "one", executor)
    with closing(LocalExecutor(2)) as executor:
        assert sweep(spec, tmp_path / "two", executor) == by_one
        workers = worker_processes() - others
        assert len(workers) == 2
        rows = executor.run([Trial(0, 1, plan, {"duration_s": 50_000}), spec.trial(1)])
        spared = next(rows)
        wait_for(lambda: any(scratch.glob("hil-*/*")))
        for worker in workers:  # One is in a run, and the other idle.
            worker.kill()
        (killed,) = rows
    assert (killed.number, killed.verdict, spared) == (0, Verdict.ERROR, run_trial(spec.trial(1)))
    assert "its worker died" in killed.reason
    assert worker_processes() == others
    assert len({row["mse_pu2"] for row in csv.DictReader(by_one.decode().splitlines())}) == 6


def test_the_command_repeats_its_run(plan, tmp_path, as_typed):
    spec = make_spec(plan.name, None, {"seed": 7, "der.q_max_kvar": 400}, VARIED | {"name": ["it's $x", "1"]}, 2)
    rows = list(csv.DictReader(sweep(spec, tmp_path / "out", Inline()).decode().splitlines()))
    for number in (2, 7):
        CliRunner().invoke(app, [*as_typed(spec.command(number)), "--out", f"again{number}"])
        summary = json.loads((tmp_path / f"again{number}" / "summary.json").read_text())
        assert (summary["mse_pu2"], summary["verdict"]) == (float(rows[number]["mse_pu2"]), rows[number]["verdict"])


def test_other_code_may_open_a_finished_sweep_but_not_resume_one(plan, tmp_path, monkeypatch):
    table = sweep(make_spec(str(plan), None, {}, {}, 1), tmp_path / "out", Inline())
    monkeypatch.setattr("hil.commands.sweep.journal.code_hash", lambda: "edited")
    assert sweep(make_spec(str(plan), None, {}, {}, 1), tmp_path / "out", Inline()) == table
    with pytest.raises(InputError, match="was begun by other code"):
        sweep(make_spec(str(plan), None, {}, {}, 2), tmp_path / "out", Inline())


def test_a_change_of_our_source_stops_a_sweep(plan, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.commands.sweep.journal.source_files", lambda: [tmp_path / "loop.py"])
    with pytest.raises(InputError, match=r"loop\.py: was changed during the sweep"):
        sweep(make_spec(str(plan), None, {}, {}, 2), tmp_path / "out", Inline(), lambda _: Path("loop.py").touch())


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_sweep_resumes_after_sigint_and_after_a_kill(plan, hil, tmp_path, wait_for, as_typed):
    out = tmp_path / "out"

    def interrupt(arguments, how):
        before = journalled(out)
        process = hil.start(*arguments)
        wait_for(lambda: len(journalled(out)) >= len(before) + 3)
        family = psutil.Process(process.pid).children(recursive=True)
        how(process)
        said = "".join(process.communicate(timeout=60))
        assert family
        wait_for(lambda: not any(map(is_alive, family)))
        assert "Traceback" not in said
        assert journalled(out)[: len(before)] == before
        return process.returncode, said

    first = "sweep", plan.name, "--seeds", 9999, "--vary", "controller.kind=none,volt-var", "--jobs", 1, "--out", "out"
    code, said = interrupt(first, hil.press_ctrl_c)
    assert code == 130
    assert f"{len(journalled(out))} of 19998" in (out / "report.html").read_text(encoding="utf-8")
    interrupt(as_typed(said.partition("To resume: ")[2].splitlines()[0]), lambda process: process.kill())

    done = journalled(out)
    spec, executor = make_spec(plan.name, None, {}, VARIED, len(done) // 2 + 2), Inline()
    assert sweep(spec, out, executor) == sweep(spec, tmp_path / "whole", Inline())
    assert done + executor.asked == journalled(out) == list(range(spec.runs))


def test_a_file_that_changes_stops_the_sweep_until_it_is_put_back(plan, tmp_path):
    spec, feeder = make_spec(str(plan), None, {}, {}, 3), tmp_path / "two.dss"
    text = feeder.read_text()
    with pytest.raises(InputError, match=r"two\.dss: was changed"):
        sweep(spec, tmp_path / "out", Inline(), lambda row: feeder.write_text(text.replace("kw=1000", "kw=900")))
    feeder.write_text(text)
    again = make_spec(str(plan), None, {}, {}, 3)
    assert sweep(again, tmp_path / "out", Inline()) == sweep(again, tmp_path / "whole", Inline())


@pytest.fixture
def rig(plan, tmp_path):
    path, stop = tmp_path / "rig.toml", threading.Event()
    with emulate(load_scenario(plan), "zmq", path, Options()) as emulation:
        path.write_text(emulation.rig_text)
        thread = threading.Thread(target=emulation.server.serve, args=(stop.is_set,))
        thread.start()
        yield path
        stop.set()
        thread.join()


def is_free(rig):
    """Ask from another thread, to which the sweep has not lent its lock."""
    taken = []

    def take():
        with suppress(PlantError), rig_lock(load_rig(rig).file.link.lock_names(), "a rival"):
            taken.append(True)

    (thread := threading.Thread(target=take)).start()
    thread.join()
    return bool(taken)


def test_a_sweep_holds_the_rig_between_its_runs(plan, rig, tmp_path):
    spec, free = make_spec(str(plan), rig, {"duration_s": 0.3}, {}, 2), []
    with executors.rig_executor(rig, tmp_path / "kept") as executor:
        free.append(is_free(rig))
        sweep(spec, tmp_path / "out", executor, lambda row: free.append(is_free(rig)))
    assert [*free, is_free(rig)] == [False, False, False, True]
    kept = [json.loads((tmp_path / "kept" / number / "summary.json").read_text()) for number in "01"]
    assert [each["safe_state"] for each in kept] == ["confirmed"] * 2
    assert "--rig" in spec.command(0)


def test_no_other_error_hides_an_unsafe_rig(plan, rig, run_fast, tmp_path, monkeypatch):
    result = run_fast(plan)
    ending = result.record.ending.model_copy(update={"unsafe": "the rig may not be safe"})
    result = replace(result, record=replace(result.record, ending=ending))
    monkeypatch.setattr(executors, "attempt", lambda *_: Outcome.of(result))
    with (
        pytest.raises(PlantError, match=r"^the rig may not be safe"),
        executors.rig_executor(rig, tmp_path) as executor,
    ):
        next(executor.run([Trial(0, 1, plan, {})])).no_such_field  # noqa: B018


def test_a_signal_neither_loses_a_finished_run_nor_hides_an_unsafe_rig(plan, rig, run_fast, tmp_path, monkeypatch):
    result, executor, trials = run_fast(plan), executors.RigExecutor(rig, tmp_path), [Trial(0, 1, plan, {})]
    monkeypatch.setattr(executors, "attempt", lambda *_: Outcome(result.verdict, "", 130, result, signal=2))
    rows = executor.run(trials)
    assert next(rows).mse_pu2 == result.mse_pu2
    with pytest.raises(AbortedError):
        next(rows)
    ending = result.record.ending.model_copy(update={"safe_state": "unconfirmed"})
    result = replace(result, record=replace(result.record, ending=ending))
    with pytest.raises(PlantError, match="did not confirm its safe state"):
        next(executor.run(trials))


def test_a_sweeps_run_reads_no_geometry(monkeypatch):
    monkeypatch.setattr("fallback_plant.Plant.geometry", lambda plant: pytest.fail("only a report needs it"))
    changes = {"controller": {"kind": "none"}, "duration_s": 0.3, "check": [{"kind": "voltage_band", "min_pu": 0.5}]}
    assert run_trial(Trial(0, 1, bundled_plans()["ieee123"], changes)).verdict == Verdict.PASS
