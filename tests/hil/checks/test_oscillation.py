import numpy as np
import pytest
from scipy import signal

TICK = np.arange(600)


@pytest.fixture
def found_in(make_record, measure):
    def find(swing_pu, **columns):
        v_pu = np.column_stack([np.ones(len(swing_pu)), 1 + swing_pu])
        return measure(make_record(v_pu, **columns), "oscillation", max_pu=0.002)

    return find


@pytest.mark.parametrize("period_ticks", [2, 2.3, 3, 4, 7.3, 15, 17, 24, 33, 50, 64, 81, 100])
def test_a_sine_on_a_drift_is_measured_at_any_period(found_in, period_ticks):
    found = found_in(0.01 * np.cos(2 * np.pi * TICK / period_ticks) + 1e-4 * TICK)
    assert (found.status, found.value, found.where) == ("fail", pytest.approx(0.01, rel=0.06), "b.1")
    assert float(found.note.split()[-2]) == pytest.approx(period_ticks / 10, rel=0.15)


@pytest.mark.parametrize("period_ticks", [2.01, 2.03, 2.06, 2.1])
def test_a_sine_that_beats_against_the_ticks_is_caught(found_in, period_ticks):
    assert 0.005 < found_in(0.01 * np.cos(2 * np.pi * TICK / period_ticks)).value < 0.015


def test_hunting_that_slips_a_tick_now_and_then_is_caught(found_in):
    assert found_in(0.01 * (-1) ** (TICK - TICK // 50)).value == pytest.approx(0.01, rel=0.2)


def test_a_square_wave_counts_by_its_fundamental(found_in):
    assert found_in(0.01 * signal.square(2 * np.pi * (TICK + 0.5) / 40)).value == pytest.approx(0.04 / np.pi, rel=0.06)


@pytest.mark.parametrize(("period_ticks", "ticks"), [(2, 112), (9, 126), (40, 560)])
def test_a_short_spell_in_a_long_noisy_window_is_caught(found_in, period_ticks, ticks):
    swing_pu = np.random.default_rng(1).normal(0, 0.001, 6000)
    swing_pu[4007 : 4007 + ticks] += 0.01 * np.cos(2 * np.pi * np.arange(ticks) / period_ticks)
    found = found_in(swing_pu)
    assert (found.status, found.value) == ("fail", pytest.approx(0.01, rel=0.1))
    assert 400.7 < found.when_s < 400.7 + ticks / 10


@pytest.mark.parametrize(
    "swing_pu",
    [
        np.random.default_rng(1).normal(0, 0.002, 6000),
        0.002 * np.random.default_rng(1).choice([-1, 1], 600),
        *(0.1 * (at <= TICK) for at in (48, 200, 301)),
        0.1 * ((TICK >= 200) & (TICK < 400)),
        0.1 * TICK / 600,
        0.05 * np.sin(2 * np.pi * TICK / 600),
        0.08 * np.exp(-TICK / 100),
        0.05 * np.exp(-TICK / 15) * np.cos(2 * np.pi * TICK / 10),
    ],
)
def test_noise_probing_steps_drift_and_dying_ringing_pass(found_in, swing_pu):
    assert found_in(swing_pu).status == "pass"


def test_lost_ticks_neither_hide_an_oscillation_nor_make_one(found_in):
    rng = np.random.default_rng(1)
    ticks = TICK[rng.random(600) > 0.1]
    lost = np.where(rng.random(len(ticks)) < 0.1, np.nan, 0)
    gappy = {"tick": ticks, "header": {"ticks": 600}}
    for period_ticks in (2, 11, 70):
        found = found_in(lost + 0.01 * np.cos(2 * np.pi * ticks / period_ticks), **gappy)
        assert found.value == pytest.approx(0.01, rel=0.15)
    assert found_in(lost + 0.05 + 1e-4 * ticks, **gappy).status == "pass"
    assert found_in(np.where(TICK % 80 < 40, 0, np.nan)).status == "no-data"
