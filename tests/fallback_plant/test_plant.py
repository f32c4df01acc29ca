"""Stepping, against the closed form of a two-bus feeder where there is one."""

import gc
import math
import pickle
import subprocess
import sys

import numpy as np
import psutil
import pytest

from fallback_plant import Der, DerError, Plant, SolveError

LOAD = "new load.l bus1=b kv=10 kw=1000 kvar=400 vminpu=0.01 vlowpu=0.001 vmaxpu=2"
DER = Der("d", "b", -500, 500)


def exact_pu(p_kw, q_kvar, source_pu=1.0):
    """The voltage behind 2 + 4j ohms at 10 kV, for a net demand."""
    r, x, p, q = 0.02, 0.04, p_kw / 1e3, q_kvar / 1e3
    half = source_pu**2 / 2 - r * p - x * q
    return math.sqrt(half + math.sqrt(half**2 - (r * r + x * x) * (p * p + q * q)))


def test_voltages_follow_the_closed_form(two_bus):
    with Plant(two_bus(LOAD), [DER]) as plant:
        assert plant.nodes == ("a.1", "a.2", "a.3", "b.1", "b.2", "b.3")
        assert plant.base_v == pytest.approx(1e4 / math.sqrt(3))
        assert plant.step([0], 0).v_pu[3:] == pytest.approx(exact_pu(1000, 400), abs=1e-6)
        assert plant.step([300], 1).v_pu[3:] == pytest.approx(exact_pu(1000, 100), abs=1e-6)
        plant.set_der_power(0, 250)
        plant.set_load_scale(0.5)
        plant.set_source_pu(1.15)
        assert plant.step([300], 2).v_pu[3:] == pytest.approx(exact_pu(250, -100, 1.15), abs=1e-6)
        assert plant.source_pu == 1


def test_loads_survive_zero_power(two_bus):
    with Plant(
        two_bus(LOAD + "\nnew load.q like=l bus1=b kw=0 kvar=100\nnew load.off like=l bus1=b enabled=no")
    ) as plant:
        for scale in (0, 1, 0, 2):
            plant.set_load_scale(scale)
            assert plant.solve([])[3] == pytest.approx(exact_pu(1000 * scale, 500 * scale), abs=1e-6)


def test_the_models_multipliers_spare_the_ders(two_bus):
    model = two_bus(LOAD + "\nnew generator.der2 bus1=b kv=10 kw=200 kvar=0", "set loadmult=0.5 genmult=0.5")
    with Plant(model, [Der("d", "b", -500, 500, p_kw=100)]) as plant:
        assert plant.solve([300])[3] == pytest.approx(exact_pu(300, -100), abs=1e-6)


@pytest.mark.parametrize(("bus", "count"), [("b.2", 1), ("B.3.1", 2)])
def test_a_der_shares_its_power_among_the_named_phases(two_bus, bus, count):
    with Plant(two_bus(), [Der("d", bus, -100, 100)]) as plant:
        v_pu = dict(zip(plant.nodes, plant.solve([100]), strict=True))
        raised = [node for node, v in v_pu.items() if v > 1.0001]
        assert list(plant.der_nodes[0]) == raised
    assert [v_pu[node] for node in raised] == pytest.approx([exact_pu(0, -300 / count)] * count, abs=1e-6)


def test_lag_reaches_nine_tenths_in_the_response_time_however_the_ticks_fall(two_bus):
    for ticks in (range(1, 21), (3, 20)):
        with Plant(two_bus(), [Der("d", "b", -500, 500, response_s=2), DER]) as plant:
            assert list(plant.step([100, 100], 0).q_delivered_kvar) == [0, 100]
            for tick in ticks:
                last = plant.step([100, 0], tick)
            assert last.q_delivered_kvar == pytest.approx([90, 0])
            assert last.v_pu[3] == pytest.approx(exact_pu(0, -90), abs=1e-6)


def test_limits_and_the_kva_circle_bound_the_power(two_bus):
    with Plant(two_bus(), [Der("d", "b", -20, 450, kva=500)]) as plant:
        assert plant.step([-1e9], 0).q_delivered_kvar == [-20]
        assert plant.step([1e9], 1).q_delivered_kvar == [450]
        plant.set_der_power(0, 400)
        assert plant.step([450], 2).q_delivered_kvar == [300]
        plant.set_der_power(0, 900)
        assert plant.step([450], 3).v_pu[3] == pytest.approx(exact_pu(-500, 0), abs=1e-6)


def test_a_tripped_der_stops_at_once_and_restarts_from_zero(two_bus):
    with Plant(two_bus(), [Der("d", "b", -500, 500, p_kw=300, response_s=1)]) as plant:
        plant.step([200], 100)
        plant.set_der_online(0, False)
        tripped = plant.step([200], 101)
        assert tripped.q_delivered_kvar == [0]
        assert tripped.v_pu == pytest.approx(1, abs=1e-6)
        assert plant.solve([200]) == pytest.approx(1, abs=1e-6)
        plant.set_der_online(0, True)
        assert plant.step([200], 111).v_pu[3] == pytest.approx(exact_pu(-300, -180), abs=1e-6)


def test_noise_has_the_stated_size(two_bus):
    with Plant(two_bus(LOAD), load_noise=0.05) as plant:
        v_pu = [plant.step([], tick).v_pu[3] for tick in range(3000)]
    by_p, by_q = exact_pu(1050, 400) - exact_pu(1000, 400), exact_pu(1000, 420) - exact_pu(1000, 400)
    assert np.std(v_pu) == pytest.approx(math.hypot(by_p, by_q), rel=0.05)
    with Plant(two_bus(), meter_noise_pu=0.002) as plant:
        error = np.array([plant.step([], tick).v_pu - 1 for tick in range(6000)])
    assert np.cov(error.T) / 0.002**2 == pytest.approx(np.eye(6), abs=0.07)
    assert len(np.unique(error)) == error.size


def test_noise_depends_on_seed_and_tick_alone(ieee123):
    def noisy(**options):
        return Plant(ieee123, **{"load_noise": 0.05, "meter_noise_pu": 0.001, "seed": 7} | options)

    with noisy() as walker, noisy() as jumper, noisy(seed=8) as other:
        walked = [walker.step([], tick).v_pu for tick in range(200)]
        for tick in (199, 3, 150):
            assert jumper.solve([], tick) == pytest.approx(walked[tick], abs=1e-6)
        assert abs(other.solve([], 3) - walked[3]).max() > 1e-3
        with noisy(load_noise=0) as meters, noisy(meter_noise_pu=0) as loads:
            both = meters.solve([], 3) + loads.solve([], 3) - walker.solve([])
        assert both == pytest.approx(walked[3], abs=1e-6)


def test_a_run_repeats_bit_for_bit_after_another_model_used_the_engine(ieee123, two_bus):
    def run():
        with Plant(ieee123, [Der("d", "76", -900, 900)], controls="timed", load_noise=0.05) as plant:
            return [plant.step([900], tick).v_pu for tick in range(0, 400, 10)]

    first = run()
    with Plant(two_bus(after="set earthmodel=carson loadmult=2"), controls="timed") as plant:
        plant.step([], 10**6)
    assert np.array_equal(first, run())


@pytest.mark.parametrize("q_kvar", [0, 5, 5000])
def test_sensitivities_match_the_closed_form(two_bus, q_kvar):
    with Plant(two_bus(LOAD), [Der("d", "b", -q_kvar, q_kvar)], load_noise=0.1, meter_noise_pu=0.01) as plant:
        plant.step([q_kvar], 0)
        for found, net_kvar in ((plant.sensitivities(), 400 - q_kvar), (plant.sensitivities([0]), 400)):
            slope = (exact_pu(1000, net_kvar - 1) - exact_pu(1000, net_kvar + 1)) / 2
            assert found[:, 0] == pytest.approx([0] * 3 + [slope] * 3, abs=1e-4 * slope)


def test_sensitivities_hold_on_a_weak_low_voltage_feeder(script):
    model = script(
        "new circuit.c bus1=a basekv=0.1 r1=0 x1=1e-7 r0=0 x0=1e-7\n"
        "new line.ab bus1=a bus2=b r1=0.1 x1=0.2 r0=0.1 x0=0.2 c1=0 c0=0\nset voltagebases=[0.1]\ncalcv"
    )
    with Plant(model, [DER]) as plant:
        assert plant.sensitivities()[3, 0] == pytest.approx(0.2 / 0.1**2 / 1e3, rel=1e-4)


def test_an_absurd_load_leaves_no_trace(two_bus):
    with Plant(two_bus(LOAD)) as plant:
        plant.set_load_scale(1e12)
        assert plant.solve([])[3] < 0.01
        plant.set_load_scale(1)
        assert plant.solve([])[3] == pytest.approx(exact_pu(1000, 400), abs=1e-6)


def test_a_collapse_is_an_error_and_the_plant_recovers(two_bus):
    with Plant(two_bus(LOAD), [DER]) as plant:
        for q_kvar in (-7000, -50_000, 1e300):
            with pytest.raises(SolveError):
                plant.solve([q_kvar])
            assert plant.solve([0])[3] == pytest.approx(exact_pu(1000, 400), abs=1e-6)
        plant.set_load_scale(8)
        with pytest.raises(SolveError, match="does not converge"):
            plant.step([0], 0)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_values_that_are_not_finite_never_reach_the_engine(two_bus, bad):
    with Plant(two_bus(LOAD), [DER]) as plant:
        for call in (
            lambda: plant.step([bad], 0),
            lambda: plant.solve([bad]),
            lambda: plant.sensitivities([bad]),
            lambda: plant.set_load_scale(bad),
            lambda: plant.set_source_pu(bad),
            lambda: plant.set_der_power(0, bad),
            lambda: Plant(two_bus(), load_noise=bad),
        ):
            with pytest.raises(ValueError, match="finite"):
                call()
        assert plant.step([0], 0).v_pu[3] == pytest.approx(exact_pu(1000, 400), abs=1e-6)


def test_misuse_is_refused(two_bus):
    with Plant(two_bus(), [DER]) as plant:
        plant.step([0], 5)
        with pytest.raises(ValueError, match="before tick 5"):
            plant.step([0], 4)
        with pytest.raises(ValueError, match="shape"):
            plant.step([0, 0], 6)
        with pytest.raises(ValueError, match='no line "x"'):
            plant.set_switch("x", True)
    with pytest.raises(RuntimeError, match="closed"):
        plant.step([0], 7)


def test_every_faulty_der_is_reported(ieee123):
    ders = [Der("d", bus, -1, 1) for bus in ("49", "150x", "2.1", "610.1", "49.1.1", "49.a", "1 kw=5\nclear")]
    with pytest.raises(DerError) as caught:
        Plant(ieee123, [*ders, Der("d", "49", 2, 1), Der("d", "49", 0, math.nan)])
    causes = ["nearest: 150", "no phase 1", "no ground", "twice", "by number", "no bus", "above", "finite"]
    faults = pickle.loads(pickle.dumps(caught.value)).faults
    assert list(faults) == list(range(1, 9))
    for cause, fault in zip(causes, faults.values(), strict=True):
        assert cause in fault


def test_returned_arrays_are_the_callers(ieee123):
    with Plant(ieee123, [Der("d", "49", -99, 99, response_s=1)]) as plant:
        first = plant.step([50], 1)
        kept = [array.copy() for array in first]
        for array in first:
            array += 1
        for again, before in zip(plant.step([50], 1), kept, strict=True):
            assert again == pytest.approx(before, abs=1e-6)


def test_plants_give_their_memory_back(ieee123):
    def resident_after(count):
        for index in range(count):
            plant = Plant(ieee123)
            if index % 2:
                plant.close()
        gc.collect()
        return psutil.Process().memory_info().rss

    before = resident_after(10)
    assert resident_after(60) - before < 10e6  # an engine that is kept holds over 1 MB


def test_reading_a_model_does_not_load_the_engine(ieee123):
    code = "import sys, fallback_plant as f; f.read_model(sys.argv[1]); sys.exit('dss' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, ieee123.path], check=True)
