"""Random feeders, plans, rigs and mishaps, and the controllers that misbehave in them."""

import math
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from benchmarks.any_feeder import ENTRY_FILES
from benchmarks.model_check.rig import Mishap, Rig
from fallback_plant import Der, Plant, read_model
from hil.plan.feeder.plant import bundled_feeders


class Oscillating:
    """Even seeds swing on their own, and odd ones integrate the mean error with far too much gain."""

    def __init__(self, setup, seed):
        rng = np.random.default_rng([seed, 2])
        self.period_s, self.share = rng.choice([0.2, 0.3, 0.5, 1, 2, 5, 10]), rng.uniform(0.3, 1)
        self.gain_per_pu = rng.uniform(30, 300) * (seed % 2)
        self.ratings_kvar, self.level = setup.q_max_kvar, 0.0

    def step(self, seen):
        if not self.gain_per_pu:
            return self.share * math.cos(2 * math.pi * seen.t_s / self.period_s) * self.ratings_kvar
        if len(live_pu := seen.v_pu[seen.v_pu > 0.5]):
            self.level = np.clip(self.level + self.gain_per_pu * (1 - live_pu.mean()), -1, 1)
        return self.level * self.ratings_kvar


@dataclass
class Freezing:
    inner: object
    at_s: float
    q_kvar: object = None

    def step(self, seen):
        if self.q_kvar is None or seen.t_s < self.at_s:
            self.q_kvar = np.array(self.inner.step(seen))
        return self.q_kvar


def random_feeder(rng):
    """A radial feeder of overhead lines and cables, with one-phase laterals, a regulator, a capacitor and a tie."""
    kv, count = rng.choice([4.16, 11, 12.47, 20, 34.5]), int(rng.integers(15, 70))
    load_kw, x_over_r = kv * rng.uniform(200, 500), rng.uniform(0.5, 3)
    parents = [0, *(int(rng.integers(max(1, bus - 5), bus + 1)) for bus in range(1, count))]
    phases, share = ["1.2.3"], np.r_[0, rng.dirichlet(np.full(count, 2.0))]
    for bus, parent in enumerate(parents, 1):
        phases.append(str(rng.integers(1, 4)) if bus > 6 and rng.random() < 0.2 else "1.2.3")
        phases[bus] = phases[bus] if phases[parent] == "1.2.3" else phases[parent]
    lengths, carried, drops = rng.uniform(0.3, 1.7, count + 1), share.copy(), np.zeros(count + 1)
    for bus in range(count, 0, -1):
        carried[parents[bus - 1]] += carried[bus]
    for bus, parent in enumerate(parents, 1):
        drops[bus] = drops[parent] + lengths[bus] * carried[bus] * (1 if phases[bus] == "1.2.3" else 5)
    r_ohm = rng.uniform(0.03, 0.1) * kv**2 * 1e3 / (load_kw * drops.max() * (1 + 0.4 * x_over_r))
    line = f"r1={r_ohm} x1={r_ohm * x_over_r} r0={2 * r_ohm} x0={3 * r_ohm * x_over_r} c1=0 c0=0"
    strength = f"mvasc3={load_kw / 10} mvasc1={load_kw / 10}"
    texts = [
        f"new circuit.random basekv={kv} bus1=source pu={rng.uniform(1, 1.03)} {strength}",
        f"new transformer.reg buses=[source b0] kvs=[{kv} {kv}] kvas=[{3 * load_kw} {3 * load_kw}] xhl=0.5",
        f"new regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio={kv * 1e3 / 3**0.5 / 120} bus=b4",
        f"new capacitor.cap bus1=b5 kv={kv} kvar={load_kw * rng.uniform(0.02, 0.2)}",
    ]
    for bus, parent in enumerate(parents, 1):
        on, kw = phases[bus], load_kw * share[bus]
        wires, load_kv = (3, kv) if on == "1.2.3" else (1, kv / 3**0.5)
        law = f"pf={rng.uniform(0.85, 0.98)} model={rng.choice([1, 1, 2, 5])} vminpu=0.8"
        texts.append(
            f"new line.l{bus} phases={wires} bus1=b{parent}.{on} bus2=b{bus}.{on} {line} length={lengths[bus]}"
        )
        texts.append(f"new load.d{bus} phases={wires} bus1=b{bus}.{on} kv={load_kv} kw={kw} {law}")
    end = max(bus for bus, on in enumerate(phases) if on == "1.2.3")
    texts += [f"new line.tie bus1=b2 bus2=b{end} {line} length=3", "open line.tie term=1"]
    return "\n".join([*texts, f"set voltagebases=[{kv}]", "calcvoltagebases"])


def feeder_path(name):
    if name.lower().endswith(".dss"):
        return Path(name).resolve()
    return bundled_feeders().get(name) or Path(os.environ["HIL_REFERENCE_DATA"], "feeders", name, ENTRY_FILES[name])


@lru_cache(maxsize=4)
def survey(path):
    """Return the nodes, the most that a kvar does at each site, the lines that cut off a part, and the open ones."""
    model = read_model(path)
    with Plant(model) as plant:
        sites = [bus.name for bus in plant.inventory().sites if 1000 < bus.base_v < 30000 and bus.grounded]
        sections = []
        for line in (line for line, closed in plant.switches.items() if closed):
            plant.set_switch(line, False)
            sections += [line] if 0.03 < (plant.solve([]) < 0.1).mean() < 0.5 else []
            plant.set_switch(line, True)
    with Plant(model, [Der(site, site, -1, 1) for site in sites]) as plant:
        effects = dict(zip(sites, np.abs(plant.sensitivities()).max(axis=0), strict=True))
    effects = {site: pu for site, pu in effects.items() if pu > 0.1 * np.median(list(effects.values()))}
    return plant.nodes, effects, sections, [line for line, closed in plant.switches.items() if not closed]


def draw_plan(rng, path, folder, controller, duration_s):
    nodes, effects, sections, ties = survey(path)
    sites = [str(site) for site in rng.choice(list(effects), min(rng.integers(1, 10), len(effects)), replace=False)]
    reach_pu, sunny = rng.uniform(0.04, 0.15) / len(sites) ** 0.75, rng.random() < 0.35
    (folder / "sun.csv").write_text("share\n" + "\n".join(map(str, rng.uniform(0.1, 1, int(duration_s) + 2))))
    ders = []
    for site in sites:
        kvar = round(float(reach_pu * rng.uniform(0.5, 1.5) / effects[site]), 1)
        der = {"bus": site, "q_max_kvar": kvar, "response_s": float(rng.choice([0, 0, 0.5, 2]))}
        if sunny and rng.random() < 0.8:
            der |= {"p_kw": kvar * rng.uniform(0.3, 1), "kva": 1.1 * kvar}
            der |= {"profile": {"file": "sun.csv", "step_s": rng.uniform(1, 8)}} if rng.random() < 0.8 else {}
        ders.append(der)
    feeder = {"model": path.stem if path.suffix == ".toml" else str(path)}
    feeder["controls"] = str(rng.choice(["off", "frozen", "timed"]))
    if rng.random() < 0.7:
        chosen = rng.choice(nodes, min(rng.choice([4, 8, 16, 30]), len(nodes)), replace=False)
        feeder["nodes"] = [*map(str, chosen), *(sites if controller == "volt-var" or rng.random() < 0.5 else [])]

    def window():
        at_s = round(rng.uniform(2, duration_s - 5), 1)
        return {"at_s": at_s} | ({"until_s": at_s + rng.uniform(3, 10)} if rng.random() < 0.5 else {})

    wander = {"wander": 0.1, "swing": 0.1, "swing_period_s": 8} if rng.random() < 0.3 else {}
    tie = {"close": str(rng.choice(ties))} if ties and rng.random() < 0.5 else {}
    chances = [
        (0.7, {"kind": "load", "scale": rng.uniform(0.4, 1.5), **wander}),
        (0.2, {"kind": "load", "scale": rng.uniform(0.4, 1.5)}),
        (0.3, {"kind": "source", "v_pu": rng.uniform(0.94, 1.06)}),
        (0.3, {"kind": "switch", "open": str(rng.choice(sections)), **tie}),
        (0.1, {"kind": "link", "delay_s": rng.uniform(0, 1), "loss": rng.uniform(0, 0.5)}),
        (0.1, {"kind": "meter", "fault": str(rng.choice(["stuck", "dropout"]))}),
        (0.15, {"kind": "der", "fault": str(rng.choice(["trip", "stuck"])), "ders": sites[0]}),
    ]
    events = [event | window() for chance, event in chances if rng.random() < chance]
    kind = {"oscillating": "none", "freezing": "adaptive"}.get(controller, controller)
    return {"duration_s": duration_s, "feeder": feeder, "der": ders, "controller": {"kind": kind}, "event": events}


def draw_rig(rng, ders):
    def up_to(most, chance=1.0):
        return rng.uniform(0, most) * (rng.random() < chance)

    common, delay_ticks = rng.uniform(-0.15, 0.15) * (rng.random() < 0.7), int(rng.integers(0, 6))
    command_ticks, slowest_s = int(rng.integers(0, delay_ticks + 1)), rng.choice([0, 0.3, 1, 5])
    return Rig(
        seed=int(rng.integers(2**31)),
        impedance=1 + common,
        impedance_spread=0.15 - abs(common),
        load_law=int(rng.choice([0, 1, 2, 5])),
        load_noise=up_to(0.05, 0.7),
        wander=up_to(0.02, 0.5),
        wander_s=rng.uniform(5, 30),
        offset_pu=up_to(0.003),
        gain=up_to(0.005),
        noise_pu=up_to(0.001, 0.8),
        resolution_pu=up_to(0.002, 0.4),
        averaging=str(rng.choice(["moving", "first-order", "rms"])),
        averaging_s=rng.choice([0, up_to(0.2), up_to(1), 1]),
        averages_power=rng.random() < 0.5,
        command_ticks=command_ticks,
        reading_ticks=delay_ticks - command_ticks,
        der_lag_s=tuple(slowest_s * rng.uniform(0.3, 1, ders)) if slowest_s else (),
        reports_power=rng.random() < 0.5,
        reports_taps=rng.random() < 0.5,
        own_taps=rng.random() < 0.5,
        tap_delay_s=rng.uniform(2, 15),
        lost_share=up_to(0.05, 0.2),
    )


def draw_mishap(rng, kind, scenario):
    """Return None if the plan has nothing for this kind of mishap to strike."""
    context, names = scenario.context, scenario.timeline.names
    among = context.ders if "DER" in kind or "operator" in kind else context.nodes if "channel" in kind else ()
    if kind.startswith(("input", "switch")):
        wanted = ("closed",) if kind.startswith("switch") else ("load_scale", "source_pu", "p_kw")
        among = [name for name in names if name.startswith(wanted)] or None
    count = 2 if kind.startswith("crossed") else 1
    if among is None or 0 < len(among) < count or (kind == "taps move" and scenario.plant.controls != "frozen"):
        return None
    amounts = {
        "looped readings": rng.integers(2, 21),
        "input scaled wrongly": rng.choice([0.01, 0.1, 0.5, 2, -1]),
        "another feeder": rng.choice([rng.uniform(0.3, 0.6), rng.uniform(1.5, 2)]),
        "crossed DERs": rng.integers(2),
        "DER saturates": rng.uniform(0.1, 0.5),
        "operator's setpoint": rng.choice([-1, 1]) * rng.uniform(0.3, 1),
        "late frames": rng.uniform(1, 2.5),
    }
    sets_in = any(word in kind for word in ("frozen", "looped", "drops", "operator", "deaf"))
    at_s = round(rng.uniform(1, context.duration_s - 5), 1) if sets_in else 0.0
    until_s = at_s + rng.uniform(3, 6) if sets_in and rng.random() < 0.25 else math.inf
    struck = tuple(map(str, rng.choice(among, count, replace=False))) if among else ()
    return Mishap(kind, struck, float(amounts.get(kind, 0.0)), at_s, until_s)
