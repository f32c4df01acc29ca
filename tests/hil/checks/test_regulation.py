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
