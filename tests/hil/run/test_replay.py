import re

import numpy as np
import pytest

from hil.cli import app
from hil.common.errors import InputError
from hil.record import Recorder, TickRecord, open_record
from hil.run.loop import Loop
from hil.run.replay import replay

NOISE = "load_noise = 0.05\nmeter_noise_pu = 0.0005"
FAULTS = """
[[event]]
kind = "link"
at_s = 0.3
loss = 0.3
delay_s = 0.1
[[event]]
kind = "meter"
at_s = 1
fault = "offset"
offset_pu = 0.01
"""


def rewritten(record, path, edit):
    """Copy a record, with each row passed through `edit`; a row for which that gives None is left out."""
    columns = [record.column(name) for name in TickRecord._fields]
    recorder = Recorder(path, record.header)
    for row in filter(None, (edit(TickRecord(*values)) for values in zip(*columns, strict=True))):
        recorder.append(row)
    recorder.close(record.ending)
    return open_record(path)


@pytest.mark.parametrize("kind", ["adaptive", "paper", "volt-var", "none"])
@pytest.mark.parametrize("events", ["", FAULTS], ids=["sound", "faults"])
def test_a_record_replays_exactly_without_its_feeder_or_profile(write_plan, run_fast, tmp_path, kind, events):
    (tmp_path / "sun.csv").write_text("sun\n" + "\n".join(map(str, np.linspace(0, 1, 30))))
    der = 'p_kw = 990\nkva = 1000\nprofile = { file = "sun.csv", step_s = 0.1 }'
    record = run_fast(write_plan(events, controller=f'kind = "{kind}"', feeder=NOISE, der=der)).record
    for name in ("two.dss", "sun.csv", "plan.toml"):
        (tmp_path / name).unlink()
    found = replay(record, 0)
    assert (found.departure, found.largest_kvar, found.notes) == (None, 0, ())
    assert found.steps == record.column("stepped").sum()
    assert (found.steps < 20) == bool(events)


def test_skipped_ticks_are_skipped_again(write_plan, run_fast, monkeypatch):
    tick = Loop._tick
    monkeypatch.setattr(Loop, "_tick", lambda loop, at, *rest: () if at in (4, 5, 11) else tick(loop, at, *rest))
    found = replay(run_fast(write_plan(controller='kind = "volt-var"', feeder=NOISE)).record, 0)
    assert (found.departure, found.steps) == (None, 17)


def test_the_first_difference_is_named_with_both_values(hil, write_plan, run_fast, tmp_path):
    record = run_fast(write_plan(controller='kind = "volt-var"', der='name = "pv"')).record
    true_kvar = record.column("q_asked_kvar")[7, 0]

    def edit(row):
        return row._replace(q_asked_kvar=row.q_asked_kvar + 1e-5 * (row.tick >= 7))

    edited = rewritten(record, tmp_path / "edited.arrow", edit)
    done = hil("replay", edited.path)
    assert done.returncode == 1
    assert f"tick 7, 0.7 s: DER pv: {true_kvar + 1e-5} kvar in the record, {true_kvar} kvar in the" in done.stdout
    assert replay(edited, 1e-4).largest_kvar == pytest.approx(1e-5)
    assert not app(["replay", str(record.path.parent)], standalone_mode=False)


def test_only_the_controller_can_be_changed(write_plan, run_fast):
    record = run_fast(write_plan(controller='kind = "paper"')).record
    assert replay(record, 1e-6, {"controller.v_target_pu": 1.01}).departure
    with pytest.raises(InputError, match="period_s: the record fixes this"):
        replay(record, 0, {"period_s": 1})
    with pytest.raises(InputError, match="did you mean 'forgetting'"):
        replay(record, 0, {"controller.forgeting": 1})


def test_a_killed_runs_record_replays_as_far_as_it_goes(write_plan, run_fast, monkeypatch):
    monkeypatch.setattr("hil.record.writer._BATCH_BYTES", 1)
    path = run_fast(write_plan(controller='kind = "volt-var"')).record.path
    path.write_bytes(path.read_bytes()[:-5000])
    found = replay(open_record(path), 0)
    assert (found.departure, 0 < found.steps < 20) == (None, True)
    assert "ended early" in found.notes[0]


def test_a_record_with_no_step_never_confirms(write_plan, run_fast):
    record = run_fast(write_plan('[[event]]\nkind = "link"\nat_s = 0\nblackout = true')).record
    with pytest.raises(InputError, match="never stepped"):
        replay(record, 0)


def test_model_based_asks_for_its_feeder(write_plan, run_fast, tmp_path):
    record = run_fast(write_plan(controller='kind = "model-based"')).record
    moved = (tmp_path / "two.dss").rename(tmp_path / "moved.dss")
    with pytest.raises(InputError, match=r"(?s)model-based needs the run's feeder.*two\.dss is no file"):
        replay(record, 0)
    assert replay(record, 0, {"feeder.model": str(moved)}).steps == 20


def test_a_warm_start_travels_in_the_record(write_plan, run_fast):
    plan = write_plan(controller='kind = "adaptive"', feeder=NOISE, duration_s=5)
    first = run_fast(plan).record
    warm = run_fast(plan, controller__warm_start=str(first.path.parent)).record
    assert not np.array_equal(first.column("q_kvar"), warm.column("q_kvar"))
    first.path.with_name("learnt.npz").unlink()
    assert replay(warm, 0).steps == 50


def test_a_users_class_is_replayed_as_it_is_now(write_plan, run_fast, own_controller, tmp_path):
    record = run_fast(write_plan(controller=own_controller("return [1000 * (1 - seen.v_pu[0])]"))).record
    own_controller("assert seen.t_s < 1\nreturn [1000 * (1 - seen.v_pu[0])]")
    found = replay(record, 0)
    assert (found.steps, found.departure.tick) == (10, 10)
    assert "AssertionError" in found.departure.what
    assert re.search(r"own_\d+\.py has changed", found.notes[0])
    next(tmp_path.glob("own_*.py")).unlink()
    with pytest.raises(InputError, match="module_folder"):
        replay(record, 0)


def test_a_setting_of_infinity_is_stored_as_it_is_and_an_older_null_still_gives_a_report(
    hil, write_plan, run_fast, tmp_path
):
    own = (
        "class Own:\n def __init__(self, setup, most): self.most = most\n def step(self, _): return [min(5, self.most)]"
    )
    (tmp_path / "unbounded.py").write_text(own)
    record = run_fast(write_plan(controller='kind = "unbounded:Own"\nmost = inf')).record
    assert record.header.plan["controller"]["most"] == np.inf
    assert replay(record, 0).departure is None

    record.header.plan["controller"]["most"] = None
    (tmp_path / "old").mkdir()
    rewritten(record, tmp_path / "old" / "record.arrow", lambda row: row)
    assert hil("report", "old").returncode == 0
    assert "most = &#34;unknown&#34;" in (tmp_path / "old" / "report.html").read_text(encoding="utf-8")
