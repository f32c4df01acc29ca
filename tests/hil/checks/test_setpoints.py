import numpy as np
import pytest


@pytest.fixture
def record_of(make_record):
    """A record in which DER e asks for these setpoints, and the loop clamps them. DER d rests."""

    def make(asked_kvar, limit_kvar=100.0, **columns):
        asked = np.column_stack([np.zeros(len(asked_kvar)), asked_kvar])
        limit = np.ones_like(asked) * np.reshape(limit_kvar, (-1, 1))
        columns |= {"q_asked_kvar": asked, "q_kvar": np.clip(asked, -limit, limit)}
        header = {"ders": ("d", "e"), "ticks": 200}
        return make_record(np.ones_like(asked), header=header, q_min_kvar=-limit, q_max_kvar=limit, **columns)

    return make


@pytest.mark.parametrize("sign", [1, -1])
def test_what_was_asked_is_set_against_the_limit_of_its_tick(record_of, measure, sign):
    record = record_of(sign * np.array([100, 70, 70, 40]), [100, 100, 50, 50])
    found = measure(record, "setpoint_limits")
    assert (found.status, found.value, found.limit, found.margin) == ("fail", sign * 70, sign * 50, -20)
    assert (found.where, found.when_s) == ("e", 0.2)
    assert measure(record, "setpoint_limits", until_s=0.2).status == "pass"
    assert measure(record, "setpoint_limits", ders="d").status == "pass"
    assert measure(record, "setpoint_limits", until_s=0.2, min_kvar=-90, max_kvar=90).margin == -10
    assert measure(record, "setpoint_limits", min_kvar=-500, max_kvar=500).margin == -20


def test_a_controller_that_was_not_stepped_broke_no_limit(record_of, measure):
    record = record_of([70, 70, 40], [100, 50, 50], stepped=[1, 0, 1])
    assert measure(record, "setpoint_limits").status == "pass"
    assert measure(record, "setpoint_limits", after_s=0.1, until_s=0.2).status == "no-data"


def test_a_ramp_counts_from_rest_and_into_the_window(record_of, measure):
    record = record_of([30, 40, 20, 21])
    found = measure(record, "setpoint_ramp", max_kvar_per_s=200)
    assert (found.status, found.value, found.where, found.when_s) == ("fail", 300, "e", 0)
    found = measure(record, "setpoint_ramp", max_kvar_per_s=200, after_s=0.2)
    assert (found.status, found.value) == ("pass", 200)


def test_a_move_is_spread_over_the_ticks_since_the_step_before(record_of, measure):
    for record in (record_of([10, 40, 50], tick=[0, 3, 4]), record_of([10, 10, 10, 40, 50], stepped=[1, 0, 0, 1, 1])):
        assert measure(record, "setpoint_ramp", max_kvar_per_s=100).value == 100
        assert measure(record, "setpoint_movement", max_kvar_per_tick=10).value == 10


@pytest.mark.parametrize(("then_kvar", "kvar_per_s"), [(20, 0), (15, 50)])
def test_only_the_part_of_a_move_that_a_shrinking_limit_forces_is_excused(record_of, measure, then_kvar, kvar_per_s):
    record = record_of([90, then_kvar], [100, 20])
    assert measure(record, "setpoint_ramp", max_kvar_per_s=1, after_s=0.1).value == kvar_per_s


def test_a_sine_travels_four_amplitudes_a_cycle(record_of, measure):
    record = record_of(50 * np.sin(2 * np.pi * np.arange(1, 201) / 20))
    found = measure(record, "setpoint_movement", max_kvar_per_tick=9)
    assert (found.status, found.value, found.where) == ("fail", 4 * 50 / 20, "e")
    assert measure(record, "setpoint_movement", max_kvar_per_tick=0, ders="d*").status == "pass"
