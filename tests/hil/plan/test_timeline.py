import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.common.errors import InputError
from hil.plan import load_scenario
from hil.plan.timeline import Input, InputOverride


def test_events_show_from_their_own_tick_and_match_the_closed_form(write_plan, run_fast, two_bus_voltage):
    plan = write_plan(
        """
        [[event]]
        kind = "source"
        at_s = 0.7
        until_s = 1.2
        v_pu = 1.04
        [[event]]
        kind = "load"
        at_s = 0.3
        scale = 0.6
        [[event]]
        kind = "load"
        at_s = 0
        scale = 1.1
        """
    )
    tick = np.arange(20)
    scale, source_pu = np.where(tick < 3, 1.1, 0.6), np.where((tick >= 7) & (tick < 12), 1.04, 1)
    v_pu = run_fast(plan).record.column("v_pu")
    assert v_pu[:, 0] == pytest.approx(two_bus_voltage(scale=scale, source_pu=source_pu), abs=1e-6)


def test_a_load_profile_is_interpolated_and_multiplies_the_events(tmp_path, write_plan, run_fast, two_bus_voltage):
    (tmp_path / "load.csv").write_text("a,b\n9,0\n9,100\n9,200\n9,300\n9,400\n9,500\n")
    plan = write_plan(
        '[[event]]\nkind = "load"\nat_s = 5\nscale = 0.5',
        feeder='load_profile = { file = "load.csv", column = "b", step_s = 4, scale = 0.004, start_s = 2 }',
        duration_s=15,
    )
    t_s = np.arange(150) / 10
    scale = (t_s + 2) / 10 * np.where(t_s < 5, 1, 0.5)
    assert run_fast(plan).record.column("v_pu")[:, 0] == pytest.approx(two_bus_voltage(scale=scale), abs=1e-6)


def test_reactive_limits_follow_active_power(tmp_path, write_plan, run_fast, own_controller, two_bus_voltage):
    (tmp_path / "sun.csv").write_text("0\n0.5\n1\n")
    plan = write_plan(
        der='p_kw = 1000\nkva = 1000\nprofile = { file = "sun.csv" }', controller=own_controller("return [5000]")
    )
    record = run_fast(plan).record
    p_kw = np.arange(20) * 50.0
    q_kvar = np.where(p_kw > 0, np.sqrt(1000**2 - p_kw**2), 0)
    assert record.column("q_kvar")[:-1, 0] == pytest.approx(q_kvar[1:])
    assert record.column("q_delivered_kvar")[:, 0] == pytest.approx(q_kvar)
    assert record.column("v_pu")[:, 0] == pytest.approx(two_bus_voltage(q_kvar, p_kw=p_kw), abs=1e-6)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 30))), st.integers(0, 40), st.integers(1, 40))
def test_the_latest_drive_in_force_wins_wherever_a_block_is_cut(spans, first, count):
    overrides = [
        InputOverride(range(start, start + length), float(at)) for at, (start, length) in enumerate(sorted(spans))
    ]
    ticks = range(first, first + count)
    expected = [max((drive.values for drive in overrides if tick in drive.window), default=-1) for tick in ticks]
    assert Input(-1.0, overrides).at(ticks, 0.1).tolist() == expected


def test_a_profile_is_played_to_the_last_tick_where_the_period_does_not_divide_the_run(tmp_path, write_plan):
    plan = write_plan(feeder='load_profile = { file = "load.csv", scale = 0.1 }', duration_s=10)
    (tmp_path / "load.csv").write_text("\n".join(map(str, range(1, 11))))
    assert load_scenario(plan, {"period_s": 3}).timeline.at(3).inputs[0] == pytest.approx(1)
    (tmp_path / "load.csv").write_text("\n".join(map(str, range(1, 10))))
    with pytest.raises(InputError, match="ends at 8 s, before the run does, at 9 s"):
        load_scenario(plan, {"period_s": 3})
