"""Files as the first release wrote them. They must always open, whole: never edit or regenerate them."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa

from hil import open_run, run_plan
from hil.record import open_record
from hil.results.html import write_report
from hil.results.summary import summary, to_json
from hil.results.verdict import judge
from hil.run import load_jobs
from hil.run.replay import replay

ONE = Path(__file__).with_name("1")


def test_the_plan_and_the_rig_file_open_whole_and_fit(assert_within):
    binding = load_jobs(str(ONE / "plan.toml"), ONE / "rig.toml", {})[0].binding
    plan = tomllib.loads((ONE / "plan.toml").read_text())
    plan["feeder"]["load_profile"]["file"] = str((ONE / "load.csv").resolve())
    assert_within(plan, binding.scenario.plan.model_dump())
    assert_within(tomllib.loads((ONE / "rig.toml").read_text()), binding.rig.file.model_dump())
    assert binding.config.safe[binding.config.writes.index("Qref_pv")] == -10_000


def test_the_record_gives_its_numbers_and_its_summary(tmp_path, assert_within):
    record = open_record(ONE / "run")
    table = pa.ipc.open_stream(record.path).read_all()
    for name in table.column_names:
        np.testing.assert_array_equal(record.column(name), table[name].to_pylist())
    stored = json.loads((ONE / "run/summary.json").read_text())
    del stored["reason"]  # The wording is free to improve.
    for check in stored["checks"]:
        del check["note"]
    assert_within(stored, json.loads(to_json(summary(result := judge(record)))))
    write_report(result, tmp_path / "report.html")
    assert open_run(ONE / "run").v_pu.shape == (20, 4)


def test_a_replay_departs_where_the_controller_has_changed_and_says_that_the_code_has():
    found = replay(open_record(ONE / "run"), tolerance_kvar=1e-6)
    assert found.steps == found.departure.tick >= 5
    assert any("the first release" in note for note in found.notes)


def test_what_was_learnt_starts_a_run_that_meets_the_same_feeder(tmp_path):
    run = run_plan(ONE / "plan.toml", fast=True, out=tmp_path, changes={"controller.warm_start": ONE / "run"})
    assert run.passed
    np.testing.assert_allclose(run.v_pu[0], open_run(ONE / "run").v_pu[0], atol=1e-3)
