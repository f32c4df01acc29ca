import numpy as np

DEVICES = {"devices": ("tap:a", "tap:b", "capacitor:c")}


def test_every_step_counts_once_even_across_missing_readings(make_record, measure):
    positions = np.array([[3, 3.02, 4, np.nan, 6, 5], [0, 0, 0, 1, 1, 1], [0, 1, 0, 1, 0, 1]]).T
    record = make_record(np.ones((6, 2)), header=DEVICES, positions=positions)
    found = measure(record, "tap_operations", max_count=4)
    assert (found.status, found.value, found.margin, found.where, found.when_s) == ("fail", 5, -1, "tap:a", 0.5)
    assert measure(record, "tap_operations", max_count=4, after_s=0.3).margin == 0
    assert measure(record, "tap_operations", max_count=1, devices="tap:b").status == "pass"
    assert measure(record, "tap_operations", max_count=4, devices="*").value == 10


def test_a_tap_that_was_never_read_does_not_pass_for_a_still_one(make_record, measure):
    record = make_record(np.ones((3, 2)), header=DEVICES, positions=[[1, np.nan, 0]] * 3)
    found = measure(record, "tap_operations", max_count=0)
    assert found.status == "no-data"
    assert "tap:b" in found.note
