"""The checks on currents, curtailment and losses must not pass for want of data."""

from dataclasses import asdict

import numpy as np
import pytest

from hil.common.signals import OptionalSignals

HEADER = {"optional": OptionalSignals(("d",), ("l1", "l2"), losses=True), "p_max_kw": (100,), "max_a": (100, 200)}
CHECKS = {
    "i_a": {"kind": "line_current"},
    "p_delivered_kw": {"kind": "curtailed_energy", "max_kwh": 1},
    "losses_kw": {"kind": "losses", "max_kw": 10},
}
every_check = pytest.mark.parametrize("column", CHECKS)


@pytest.fixture
def columns():
    wave = np.sin(np.arange(200))[:, None]
    powers = {"p_available_kw": np.full((200, 1), 100.0), "p_delivered_kw": 64 + 0 * wave}
    return {"v_pu": np.ones((200, 2)), "i_a": np.add([80, 150], wave), "losses_kw": 5 + wave, **powers}


@every_check
def test_a_finding_is_the_same_however_the_record_is_chunked(make_record, measure, rechunk, columns, column):
    record = make_record(header=HEADER, **columns)
    whole = measure(record, **CHECKS[column])
    assert whole.status == "pass"
    assert asdict(measure(rechunk(record, 7), **CHECKS[column])) == pytest.approx(asdict(whole))


@every_check
@pytest.mark.parametrize("missing", [slice(None), slice(50, 55)], ids=["always", "for a while"])
def test_a_signal_that_is_missing_gives_no_pass(make_record, measure, columns, column, missing):
    columns[column][missing, -1] = np.nan
    assert measure(make_record(header=HEADER, **columns), **CHECKS[column]).status == "no-data"


@every_check
def test_a_record_without_the_signal_or_its_end_gives_no_pass(make_record, measure, columns, column):
    assert measure(make_record(columns["v_pu"]), **CHECKS[column]).status == "no-data"
    cut_off = make_record(header=HEADER | {"ticks": 300}, how="cut-off", **columns)
    assert measure(cut_off, **CHECKS[column]).status == "no-data"


def test_skipped_ticks_save_no_energy(make_record, measure, columns):
    record = make_record(header=HEADER | {"ticks": 400}, tick=2 * np.arange(200), **columns)
    assert measure(record, **CHECKS["p_delivered_kw"]).value == pytest.approx(36 * 40 / 3600)


def test_the_worst_line_is_the_most_loaded_whatever_the_sign(make_record, measure, columns):
    columns["i_a"][30, 0] = -120
    found = measure(make_record(header=HEADER, **columns), kind="line_current")
    assert (found.status, found.where, found.when_s, found.value, found.limit) == ("fail", "l1", 3, 120, 100)


def test_an_overload_lasts_until_a_reading_shows_that_it_has_ended(make_record, measure):
    i_a = [[80, 150], [120, 150], [80, 150], [80, -210]]
    record = make_record(np.ones((4, 2)), header=HEADER | {"ticks": 10}, tick=[0, 1, 6, 7], i_a=i_a)
    found = measure(record, kind="line_current", allowed_outside_s=0.5)
    assert (found.status, found.value) == ("fail", 0.8)
