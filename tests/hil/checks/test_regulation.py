import numpy as np
import pytest


@pytest.mark.parametrize(("v_pu", "limit"), [(0.93, 0.95), (1.07, 1.05)])
def test_the_band_reports_its_worst_reading(make_record, measure, v_pu, limit):
    flat = np.ones((20, 2))
    flat[7, 1] = v_pu
    record = make_record(flat)
    found = measure(record, "voltage_band")
    assert (found.status, found.value, found.limit, found.where, found.when_s) == ("fail", v_pu, limit, "b.1", 0.7)
    assert found.margin == pytest.approx(-0.02)
    for narrowed in ({"after_s": 0.8}, {"until_s": 0.7}, {"nodes": "a"}):
        assert measure(record, "voltage_band", **narrowed).status == "pass"
    assert measure(record, "voltage_band", after_s=0.7, until_s=0.8).status == "fail"


def test_a_check_that_saw_no_data_never_passes(make_record, measure):
    assert measure(make_record(np.ones((5, 2))), "voltage_band", after_s=1).status == "no-data"
    assert measure(make_record(np.full((5, 2), np.nan)), "voltage_band").status == "no-data"
    assert measure(make_record(np.empty((0, 2))), "gain", min_ratio=1, against="start").status == "no-data"
    assert "b.1" in measure(make_record([[1, np.nan]] * 5), "voltage_band").note
    assert measure(make_record([[1, np.nan]] * 5), "voltage_band").status == "no-data"


def test_a_dead_node_is_excused_only_where_the_plan_switches(make_record, measure):
    v_pu = [[1, 1], [1, 0], [1, 0]]
    assert measure(make_record(v_pu), "voltage_band").status == "fail"
    found = measure(make_record(v_pu, header={"inputs": ("closed:sw1",)}), "voltage_band")
    assert (found.status, found.note) == ("pass", "2 missing or de-energised readings left out")


def test_gain_against_the_start_is_the_ratio_of_mean_squares(make_record, measure):
    record = make_record([[0.96, 0.96]] + [[0.99, 1.01]] * 9)
    found = measure(record, "gain", against="start", min_ratio=20, after_s=0.1)
    assert (found.status, found.value) == ("fail", pytest.approx(16))


def test_time_outside_the_band_adds_up_over_excursions_and_nodes(make_record, measure):
    v_pu = np.ones((40, 2))
    v_pu[5:8, 0], v_pu[7:10, 1], v_pu[20:22, 1] = 1.06, 0.94, (0.94, 0.92)
    record = make_record(v_pu)
    found = measure(record, "voltage_band", allowed_outside_s=0.6)
    assert (found.status, found.value, found.unit, found.where, found.when_s) == ("fail", 0.7, "s", "b.1", 2.1)
    assert measure(record, "voltage_band", allowed_outside_s=0.7).status == "pass"
    assert measure(record, "voltage_band", allowed_outside_s=0.7, nodes="a").value == 0.3


def test_lost_ticks_do_not_shorten_an_excursion(make_record, measure):
    v_pu = [[1, 1], [0.9, 1], [np.nan, np.nan], [1, 1], [0.9, 1]]
    record = make_record(v_pu, tick=[0, 1, 2, 6, 7], header={"ticks": 10})
    assert measure(record, "voltage_band", allowed_outside_s=0.5).value == 0.8


def test_a_node_that_is_silent_throughout_the_window_keeps_a_check_from_passing(make_record, measure):
    record = make_record([[1, 1]] * 5 + [[1, np.nan]] * 5)
    assert measure(record, "voltage_band", after_s=0.5).status == "no-data"


def test_the_mean_square_of_a_sine_is_half_its_squared_amplitude(make_record, measure):
    record = make_record(1 + np.outer(np.sin(2 * np.pi * np.arange(20) / 20), [0.01, 0.02]))
    found = measure(record, "mse", max_pu2=1e-4)
    assert (found.status, found.value, found.where) == ("fail", pytest.approx((1e-4 + 4e-4) / 4), "b.1")
    assert found.when_s in (0.5, 1.5)
    assert measure(record, "mse", max_pu2=1e-4, nodes="a").status == "pass"


def test_gain_names_the_reading_furthest_from_its_target(make_record, measure):
    found = measure(make_record([[0.9, 0.9], [1, 1], [1, 1.02]]), "gain", against="start", min_ratio=2, after_s=0.1)
    assert (found.status, found.where, found.when_s) == ("pass", "b.1", 0.2)
