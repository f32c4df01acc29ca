"""Regulators and capacitors in the three regimes."""

import numpy as np
import pytest

from fallback_plant import Der, Plant, SolveError

DER = Der("d", "76", -900, 900)
CAPACITOR = """
new load.l bus1=b kv=10 kw=500 kvar=0
new capacitor.bank bus1=b kv=10 numsteps={steps} kvar=200
new capcontrol.c capacitor=bank element=line.ab terminal=2 type=voltage ptratio=57.735 on=96 off=102
~ delay=5 delayoff=5 deadtime=0
"""


@pytest.mark.parametrize(("controls", "settled"), [("off", False), ("frozen", True)])
def test_held_taps_never_move(ieee123, controls, settled):
    with Plant(ieee123, [DER], controls=controls) as plant:
        start = plant.step([0], 0)
        for tick in range(100, 2000, 100):
            plant.step([900], tick)
        end = plant.step([0], 2000)
    assert start.positions.any() == settled
    assert end.v_pu == pytest.approx(start.v_pu, abs=1e-6)


@pytest.mark.parametrize("start", [0, 35_900])  # the second crosses the hour
def test_timed_taps_wait_for_their_delay_then_move_a_step_at_a_time(ieee123, start):
    with Plant(ieee123, [DER], controls="timed") as plant:
        plant.step([0], 0)
        positions = np.array([plant.step([900], start + tick).positions for tick in range(700)])
    moves = np.diff(positions, axis=0)
    assert np.flatnonzero(moves.any(axis=1))[0] + 1 == pytest.approx(150, abs=1)
    assert abs(moves).max() == 1
    assert not moves[-200:].any()


def test_timers_run_through_skipped_ticks(ieee123):
    with Plant(ieee123, [DER], controls="timed", period_s=0.5) as plant:
        start = plant.step([900], 0).positions
        assert (plant.step([900], 29).positions == start).all()
        assert (plant.step([900], 31).positions != start).any()


def test_probing_leaves_taps_and_timers_alone(ieee123):
    with Plant(ieee123, [DER], controls="timed") as probed, Plant(ieee123, [DER], controls="timed") as plain:
        for tick in range(0, 400, 5):
            probed.solve([-900], tick)
            probed.sensitivities()
            assert (probed.step([900], tick).positions == plain.step([900], tick).positions).all()


def test_recorded_positions_reproduce_a_timed_run(ieee123):
    with Plant(ieee123, [DER], controls="timed", load_noise=0.05) as plant:
        run = {tick: plant.step([900], tick) for tick in range(0, 400, 10)}
    assert (run[0].positions != run[390].positions).any()
    with Plant(ieee123, [DER], load_noise=0.05) as replay:
        for tick, seen in run.items():
            replay.set_positions(seen.positions)
            assert replay.solve(seen.q_delivered_kvar, tick) == pytest.approx(seen.v_pu, abs=1e-6)


@pytest.mark.parametrize("steps", [1, 2])
def test_capacitors_switch_after_their_delay_and_can_be_put_back(two_bus, steps):
    with Plant(two_bus(CAPACITOR.format(steps=steps)), controls="timed", period_s=1) as plant:
        assert plant.devices == ("capacitor:bank",)
        plant.set_source_pu(1.06)
        run = [plant.step([], tick) for tick in range(20)]
        assert [run[tick].positions[0] for tick in (4, 5, 19)] == [steps, steps - 1, 0]
        for seen in (*run, *reversed(run)):
            plant.set_positions(seen.positions)
            assert plant.solve([]) == pytest.approx(seen.v_pu, abs=1e-6)


def test_a_position_out_of_range_moves_nothing(ieee123):
    with Plant(ieee123) as plant:
        before = plant.solve([])
        with pytest.raises(ValueError, match="tap:reg2a has no position 17"):
            plant.set_positions([3, 17, 0, 0, 0, 0, 0])
        assert plant.solve([]) == pytest.approx(before, abs=1e-6)


def test_settling_again_follows_the_load(ieee123):
    with Plant(ieee123, controls="frozen") as plant:
        full = plant.step([], 0).positions[0]
        plant.set_load_scale(0.3)
        plant.settle()
        assert plant.step([], 0).positions[0] < full


def test_controls_that_hunt_are_an_error_and_the_plant_recovers(two_bus):
    model = two_bus(CAPACITOR.format(steps=1) + "~ on=96 off=96.2")
    with Plant(model, controls="frozen") as plant:
        before = plant.solve([])
        plant.set_source_pu(0.968)
        with pytest.raises(SolveError, match="485"):
            plant.settle()
        plant.set_source_pu(1)
        plant.settle()
        assert plant.solve([]) == pytest.approx(before, abs=1e-6)


def test_a_relay_that_trips_takes_the_der_with_it(two_bus):
    model = two_bus(
        "new load.l bus1=b kv=10 kw=500 kvar=0\n"
        "new relay.r monitoredobj=line.ab type=current phasecurve=definite phasetrip=60 shots=1"
    )
    with Plant(model, [Der("d", "b", -99, 99, p_kw=100)], controls="timed", meter_noise_pu=0.01) as plant:
        assert plant.step([50], 0).q_delivered_kvar == [50]
        plant.set_load_scale(4)
        last = [plant.step([50], tick) for tick in range(1, 5000, 100)][-1]
    assert last.q_delivered_kvar == [0]
    assert last.v_pu[3:] == pytest.approx(0, abs=1e-6)
