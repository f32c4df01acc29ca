"""Spoilt runs and sweeps. A killed run has no digest, so nothing but the reader stands between its bytes and a report."""

import io
import json
import shutil
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from hil import open_run
from hil.commands.saved_runs import export, report
from hil.commands.sweep.journal import open_journal
from hil.commands.sweep.page import write_sweep_page
from hil.commands.sweep.spec import make_spec
from hil.commands.sweep.summary import summarise
from hil.commands.sweep.terminal import show_summary
from hil.commands.sweep.trials import TrialResult
from hil.record.arrays import load_learnt
from hil.record.format import DIGEST_KEY, ENDING_KEY, HEADER_KEY
from hil.record.reader import open_record, whole_batches
from hil.results.html import page
from hil.results.live.follower import Follower
from hil.results.live.server import live_page
from hil.results.verdict import Verdict
from tests.fuzzing import NUMBERS, fuzz

FIRST_RELEASE = Path(__file__).parents[2] / "formats" / "1" / "run"
CHECKS = """
[[line]]
name = "feed"
max_a = 100
[[event]]
kind = "switch"
at_s = 0.8
open = "feed"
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


@pytest.fixture
def own_run(write_plan, run_fast):
    plan = write_plan(CHECKS, controller='kind = "volt-var"', duration_s=1, der="p_kw = 100\ncurtailable = true")
    return run_fast(plan).record.path.parent


def test_fuzz_records(own_run, tmp_path):
    names = ("record.arrow", "summary.json", "reference.npz", "learnt.npz")
    runs = [
        {name: path.read_bytes() for name in names if (path := run / name).exists()} for run in (own_run, FIRST_RELEASE)
    ]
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
