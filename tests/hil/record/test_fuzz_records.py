"""Spoilt runs and sweeps. A killed run has no digest, so only the reader can notice that its record is damaged."""

import io
import json
import shutil
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from hil import open_run, run_plan
from hil.commands.saved_runs import export, report
from hil.commands.sweep.journal import _read as read_journal
from hil.commands.sweep.journal import open_journal
from hil.commands.sweep.page import write_sweep_page
from hil.commands.sweep.spec import make_spec
from hil.commands.sweep.summary import summarise
from hil.commands.sweep.terminal import show_summary
from hil.commands.sweep.trials import TrialResult
from hil.common.errors import InputError
from hil.plan.feeder.plant import BUNDLED
from hil.record.arrays import load_learnt
from hil.record.format import DIGEST_KEY, ENDING_KEY, HEADER_KEY
from hil.record.reader import open_record, whole_batches
from hil.results.html import page
from hil.results.live.follower import Follower
from hil.results.live.server import live_page
from hil.results.verdict import Verdict
from hil.run.replay import replay
from tests.fuzzing import NUMBERS, fuzz

FIRST_RELEASE = Path(__file__).parents[2] / "formats" / "1" / "run"
PLAN = f"""
duration_s = 1
feeder.model = '{BUNDLED / "feeders" / "street.dss"}'
controller.kind = "volt-var"
[[der]]
bus = "s4"
q_max_kvar = 10
p_kw = 20
curtailable = true
[[line]]
name = "l1"
max_a = 100
[[event]]
kind = "switch"
at_s = 0.8
open = "l8"
[[event]]
kind = "link"
at_s = 0.3
loss = 0.2
[[check]]
kind = "voltage_band"
[[check]]
kind = "line_current"
[[check]]
kind = "setpoint_limits"
"""


def rewritten(data, *, header=None, ending=None, column=None):
    """Return a record that is still a sound Arrow stream, with each part passed through its function."""
    schema = pa.ipc.open_stream(data).schema
    if header:
        schema = schema.with_metadata({HEADER_KEY: json.dumps(header(json.loads(schema.metadata[HEADER_KEY])))})
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), schema) as stream:
        for batch, metadata in whole_batches(data):
            metadata = dict(metadata or {})
            for key in metadata.keys() & {ENDING_KEY, DIGEST_KEY} if ending else ():
                metadata[key] = json.dumps(ending(json.loads(metadata[key])))
            columns = [column(name, batch[name]) if column else batch[name] for name in schema.names]
            stream.write_batch(pa.record_batch(columns, schema=schema), custom_metadata=metadata or None)
    return sink.getvalue().to_pybytes()


def spoilt_record(change, data):
    chosen = change.choice(["tick", "cause", *pa.ipc.open_stream(data).schema.names])

    def with_a_wild_number(name, column):
        if name != chosen or not len(column):
            return column
        flat = column.values if pa.types.is_fixed_size_list(column.type) else column
        numbers = np.array(flat.to_pylist())
        with suppress(OverflowError, ValueError):
            numbers[change.randrange(len(numbers))] = change.choice(NUMBERS)
        changed = pa.Array.from_buffers(flat.type, len(flat), [None, pa.py_buffer(numbers)])
        return changed if flat is column else pa.FixedSizeListArray.from_arrays(changed, column.type.list_size)

    parts = [{"header": change.tree}] * 3 + [{"ending": change.tree}, {"column": with_a_wild_number}, {}, {}]
    return rewritten(data, **part) if (part := change.choice(parts)) else change.bytes(data)


def killed(data):
    """Return the record as far as its last row."""
    source, end = pa.BufferReader(data), 0
    for batch, _ in whole_batches(source):
        end = source.tell() if batch.num_rows else end
    return data[:end]


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(page, "_plotly_script", lambda: b"")


def files_of(run):
    names = ("record.arrow", "summary.json", "reference.npz", "learnt.npz")
    return {name: (run / name).read_bytes() for name in names if (run / name).exists()}


@pytest.fixture(scope="module")
def own_record(tmp_path_factory):
    (plan := tmp_path_factory.mktemp("own") / "plan.toml").write_text(PLAN)
    return files_of(run_plan(plan, fast=True, out=plan.with_name("run")).folder)


def test_fuzz_records(tmp_path):
    # Stored runs, since a new one would differ in its times and paths, and so would every input.
    runs = [files_of(FIRST_RELEASE.parents[1] / "2" / "run"), files_of(FIRST_RELEASE)]
    runs.append({"record.arrow": killed(runs[0]["record.arrow"])})
    folder, header = tmp_path / "spoilt", open_record(FIRST_RELEASE).header

    def attempt(change):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        files = dict(change.choice(runs))
        name = change.choice(["record.arrow"] * 4 + list(files))
        if name == "summary.json":
            files[name] = json.dumps(change.tree(json.loads(files[name]))).encode()
        elif name.endswith(".npz"):
            files[name] = change.archive(files[name], lambda npy: change.text(npy[:128]) + npy[128:])
        else:
            files[name] = spoilt_record(change, files[name])
        for each, data in files.items():
            (folder / each).write_bytes(data)
        if name == "learnt.npz":
            load_learnt(folder / name, header.nodes, header.ders)
            return
        (follower := Follower(folder)).update()
        page.embedded(follower.state())
        live_page(follower)
        open_run(folder).v_pu.sum()
        with redirect_stdout(io.StringIO()):
            export(folder, csv=tmp_path / "table.csv", mat=tmp_path / "table.mat", comtrade=tmp_path / "table.cfg")
            report(folder, tmp_path / "report.html")
        if (record := open_record(folder)).header.plan.get("controller", {}).get("kind") == "volt-var":
            replay(record, 1e-6)

    fuzz(attempt, 30)


def test_fuzz_journals(write_plan, tmp_path):
    spec = make_spec(str(write_plan('[[check]]\nkind = "voltage_band"')), None, {}, {"name": ["a", "b"]}, 2)
    with open_journal(spec, out := tmp_path / "out") as journal:
        for number, verdict in enumerate((Verdict.PASS, Verdict.FAIL, Verdict.FAIL)):
            journal.add(TrialResult(number, number // 2, verdict, "why", 1e-4, {"voltage_band": ("fail", 1.1, -0.05)}))
    path = out / "journal.jsonl"
    opening, *rows = path.read_bytes().splitlines(keepends=True)

    def attempt(change):
        lines = [json.dumps(row).encode() + b"\n" for row in change.tree(list(map(json.loads, rows)))]
        path.write_bytes(change.choice([opening + b"".join(lines), change.text(opening + b"".join(rows))]))
        with open_journal(spec, out) as journal:
            write_sweep_page(journal, summary := summarise(journal))
            with redirect_stdout(io.StringIO()):
                show_summary(journal, summary)

    fuzz(attempt, 40)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"header": lambda header: header | {"ticks": 10**12}}, "1000000000000 ticks"),
        ({"header": lambda header: header | {"period_s": 0}}, "ticks of 0 s"),
        ({"header": lambda header: header | {"ticks": 5}}, "do not rise within the 5"),
        ({"header": lambda header: header | {"weights": [1]}}, "1 values of weights"),
        ({"header": lambda header: header | {"health": ["gain"]}}, "column health"),
        ({"header": lambda header: header | {"provenance": {"host": 1}}}, "where the run was made"),
        ({"header": lambda header: header | {"plan": header["plan"] | {"sed": 1}}}, "sed: unknown key"),
        ({"column": lambda name, column: column[::-1] if name == "tick" else column}, "do not rise"),
        (
            {"column": lambda name, column: pa.array([9] * len(column), pa.int64()) if name == "cause" else column},
            "cause",
        ),
    ],
)
def test_a_killed_run_whose_parts_do_not_fit_is_refused(own_record, tmp_path, parts, cause):
    (path := tmp_path / "killed.arrow").write_bytes(rewritten(killed(own_record["record.arrow"]), **parts))
    with pytest.raises(InputError, match=cause):
        open_run(path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda header: header | {"geometry": header["geometry"] | {"sources": [99]}},
        lambda header: header | {"der_nodes": [["nowhere.1"]]},
    ],
)
def test_a_geometry_that_does_not_fit_costs_only_the_map(own_record, tmp_path, spoil):
    (path := tmp_path / "killed.arrow").write_bytes(rewritten(killed(own_record["record.arrow"]), header=spoil))
    header = open_record(path).header
    assert (header.geometry, header.notes[-1].startswith("there is no map")) == (None, True)


@pytest.mark.parametrize(("name", "wild"), [("late_us", 1e30), ("late_us", np.nan), ("utc_us", 2**62)])
def test_a_time_that_cannot_be_is_not_exported(tmp_path, name, wild):
    stored = killed(files_of(FIRST_RELEASE.parents[1] / "2" / "run")["record.arrow"])
    spoilt = rewritten(stored, column=lambda each, column: pa.array([wild] * len(column)) if each == name else column)
    (tmp_path / "record.arrow").write_bytes(spoilt)
    with pytest.raises(InputError, match="not between 1970 and 3000"):
        export(tmp_path, comtrade=tmp_path / "table.cfg")


def test_the_baselines_of_another_run_are_refused(own_record, tmp_path):
    (tmp_path / "record.arrow").write_bytes(killed(own_record["record.arrow"]))
    shutil.copy(FIRST_RELEASE / "reference.npz", tmp_path)
    with pytest.raises(InputError, match="belongs to another run"):
        open_run(tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        '[-9, 0, "FAIL", "why", 1, {}]',
        '[Infinity, 0, "FAIL", "why", 1, {}]',
        '[0, 0, "FAIL", true, 1, {}]',
        '[0, 0, "FAIL", "why", 1, {"mse": ["fail", 1, {}]}]',
    ],
)
def test_a_line_of_a_journal_with_a_value_of_the_wrong_kind_is_refused(tmp_path, line):
    (path := tmp_path / "journal.jsonl").write_text(f'{{"format": 1, "fingerprint": "x"}}\n{line}\n')
    with pytest.raises(InputError, match="line 2: is damaged"):
        read_journal(path, "x")
