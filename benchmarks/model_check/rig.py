"""A rig on simulated time that is a little unlike the plan's feeder, with or without a mishap."""

import math
import re
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fallback_plant import Plant, read_model
from fallback_plant.commands import Command
from hil.common.clock import SimulatedClock
from hil.plan.feeder.plant import InputWriter
from hil.record import Ending, Header, Recorder, open_record
from hil.rigs.safety.monitor import SafetyLimits
from hil.rigs.signal_map.readings import Reading
from hil.run.loop import Loop


@dataclass(frozen=True)
class Rig:
    """How a sound rig differs from the plan's feeder. By default it does not."""

    seed: int = 0
    impedance: float = 1.0  # Times every line's length.
    impedance_spread: float = 0.0  # Each line's own share, added to that.
    load_law: int = 0  # OpenDSS's number for it; 0 keeps the feeder's.
    load_noise: float = 0.0
    wander: float = 0.0
    wander_s: float = 20.0
    offset_pu: float = 0.0
    gain: float = 0.0
    noise_pu: float = 0.0
    resolution_pu: float = 0.0
    averaging: str = "moving"  # Or "first-order", or "rms" for a moving average of squares.
    averaging_s: float = 0.0
    averages_power: bool = False
    command_ticks: int = 0
    reading_ticks: int = 0
    der_lag_s: tuple[float, ...] = ()  # Time constants; by default the plan's.
    reports_power: bool = True
    reports_taps: bool = True
    own_taps: bool = False  # Held taps are where this rig settles them, not where the plan's feeder does.
    tap_delay_s: float = 5.0
    lost_share: float = 0.0


@dataclass(frozen=True)
class Mishap:
    """`names` are the nodes, DERs or input that it strikes, and `amount` is its factor, share or time."""

    kind: str = ""
    names: tuple[str, ...] = ()
    amount: float = 0.0
    at_s: float = 0.0
    until_s: float = math.inf


SOUND = Mishap()


class SimulatedRig:
    """A plant for the harness's loop."""

    busy_us = 0.0

    def __init__(self, scenario, rig, mishap=SOUND):
        self.context, self.rig, self.mishap = scenario.context, rig, mishap
        self.names, period_s = scenario.timeline.names, scenario.context.period_s
        self.rng = rng = np.random.default_rng([rig.seed, 1])
        self.plant = _unlike_plant(scenario, rig, mishap, rng)
        self.measured = [self.plant.nodes.index(node) for node in self.context.nodes]
        self.offset_pu, self.gain = rng.uniform(-1, 1, (2, len(self.measured))) * [[rig.offset_pu], [rig.gain]]
        self.rest, self.ratings_kvar = scenario.base_inputs(), scenario.setup.q_max_kvar
        self.writer = InputWriter(self.plant, self.context.ders, list(dict.fromkeys(("load_scale", *self.names))))
        self.tick, self.wander = 0, rng.normal(0, rig.wander)
        self.accepted = np.zeros(len(self.context.ders)), scenario.timeline.at(0).inputs
        self.commands = deque([self.accepted], rig.command_ticks + 1)
        self.writer.write(self._inputs(self.accepted[1], ""))
        self.plant.settle()
        if scenario.plant.controls == "frozen" and not rig.own_taps:
            with scenario.plant.build(alone=True) as planned:
                InputWriter(planned, self.context.ders, self.names).begin(self.accepted[1])
                self.plant.set_positions(planned.step(self.accepted[0], 0).positions)
        self.window = deque(maxlen=max(round(rig.averaging_s / period_s), 1))
        self.frames = deque(maxlen=rig.reading_ticks + round(4 / period_s) + 1)
        self.lagging, self.frozen = None, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.plant.close()

    def write(self, q_kvar, inputs, timeout_s):
        self.commands.append((q_kvar, inputs))
        self.tick += 1
        return True

    def read(self, timeout_s):
        rig, mishap, t_s = self.rig, self.mishap, self.tick * self.context.period_s
        kind = mishap.kind if mishap.at_s <= t_s < mishap.until_s else ""
        if kind not in ("deaf rig", "forgotten model"):
            self.accepted = self.commands[0]
        kept = math.exp(-self.context.period_s / rig.wander_s)
        self.wander = kept * self.wander + self.rng.normal(0, rig.wander * math.sqrt(1 - kept**2))
        self.writer.write(self._inputs(self.accepted[1], kind))
        v_pu, q_kvar, positions = self.plant.step(self._setpoints(self.accepted[0], kind), self.tick)
        if kind == "DER dead, setpoint echoed":
            q_kvar[self._ders()] = self.accepted[0][self._ders()]
        elif kind == "crossed DERs" and mishap.amount:  # Their reported powers are crossed with them.
            q_kvar[self._ders()] = q_kvar[self._ders()[::-1]]
        self.frames.append((*self._meters(v_pu[self.measured], q_kvar), positions.astype(float)))
        late_ticks = round(mishap.amount / self.context.period_s) if kind == "late frames" else rig.reading_ticks
        v_pu, q_kvar, positions = self._misread(self.frames[max(len(self.frames) - 1 - late_ticks, 0)], kind)
        if self.rng.random() < rig.lost_share:
            return None
        q_kvar, positions = np.where(rig.reports_power, q_kvar, np.nan), np.where(rig.reports_taps, positions, np.nan)
        return Reading(v_pu, q_kvar, positions, t_s, 0.0)

    def _ders(self):
        return [self.context.ders.index(name) for name in self.mishap.names]

    def _inputs(self, values, kind):
        inputs = {"load_scale": 1.0} | dict(zip(self.names, values, strict=True))
        name = self.mishap.names[0] if self.mishap.names else ""
        if kind in ("input not wired", "switch does not operate"):
            inputs[name] = self.rest[name]
        elif kind == "input scaled wrongly":
            origin = 0.0 if name.startswith("p_kw") else self.rest[name]
            inputs[name] = origin + self.mishap.amount * (inputs[name] - origin)
        inputs["load_scale"] *= 1 + self.wander
        return np.array(list(inputs.values()))

    def _setpoints(self, q_kvar, kind):
        if "DER" not in kind and kind != "operator's setpoint":
            return q_kvar
        q_kvar, at = q_kvar.copy(), self._ders()
        some_kvar = self.mishap.amount * self.ratings_kvar[at]
        q_kvar[at] = {
            "crossed DERs": q_kvar[at[::-1]],
            "DER reversed": -q_kvar[at],
            "DER saturates": q_kvar[at].clip(-some_kvar, some_kvar),
            "operator's setpoint": some_kvar,
        }.get(kind, 0.0)
        return q_kvar

    def _meters(self, v_pu, q_kvar):
        rig, count = self.rig, len(v_pu)
        values = np.concatenate((v_pu**2 if rig.averaging == "rms" else v_pu, q_kvar))
        if rig.averaging == "first-order":
            kept = math.exp(-self.context.period_s / max(rig.averaging_s, 1e-9))
            values = self.lagging = values if self.lagging is None else values + kept * (self.lagging - values)
        else:
            self.window.extend([values] * (1 if self.window else self.window.maxlen))
            values = sum(self.window) / len(self.window)
        v_pu = np.sqrt(values[:count]) if rig.averaging == "rms" else values[:count]
        v_pu = np.abs(v_pu * (1 + self.gain) + self.offset_pu + self.rng.normal(0, rig.noise_pu, count))
        if rig.resolution_pu:
            v_pu = (v_pu / rig.resolution_pu).round() * rig.resolution_pu
        return v_pu, values[count:] if rig.averages_power else q_kvar

    def _misread(self, frame, kind):
        if kind in ("frozen readings", "looped readings", "one frozen channel"):
            self.frozen = self.frozen or list(self.frames)[-int(self.mishap.amount or 1) :]
        if kind in ("frozen readings", "looped readings"):
            return self.frozen[self.tick % len(self.frozen)]
        if kind in ("one frozen channel", "crossed channels"):
            v_pu, at = frame[0].copy(), [self.context.nodes.index(name) for name in self.mishap.names]
            v_pu[at] = v_pu[at[::-1]] if kind == "crossed channels" else self.frozen[0][0][at]
            return v_pu, *frame[1:]
        return frame


def _unlike_plant(scenario, rig, mishap, rng):
    spec, model = scenario.plant, read_model(scenario.plant.model)
    factor = mishap.amount if mishap.kind == "another feeder" else 1.0

    def longer(found):
        return f"length={float(found[1]) * factor * (rig.impedance + rig.impedance_spread * rng.uniform(-1, 1))}"

    texts = [f"batchedit {control}..* delay={rig.tap_delay_s}" for control in ("regcontrol", "capcontrol")]
    texts += [f"batchedit load..* model={rig.load_law}"] if rig.load_law else []
    commands = [replace(each, text=re.sub(r"(?i)length=([\d.]+)", longer, each.text)) for each in model.commands]
    model = replace(model, commands=(*commands, *(Command(text, model.path) for text in texts)))
    ders = [replace(d, response_s=lag_s * math.log(10)) for d, lag_s in zip(spec.ders, rig.der_lag_s, strict=False)]
    controls = "timed" if mishap.kind == "taps move" else spec.controls
    noise = {"load_noise": rig.load_noise, "period_s": spec.period_s, "seed": rig.seed}
    return Plant(model, ders or spec.ders, controls=controls, **noise)


def record_run(scenario, path, rig, mishap=SOUND, controller=None):
    """Run a plan on a simulated rig, and return its record."""
    context, timeline = scenario.context, scenario.timeline
    names = {"nodes": context.nodes, "ders": context.ders, "inputs": timeline.names, "devices": context.devices}
    controller = controller or scenario.plan.controller.build(scenario.setup, scenario.controller_context())
    header = Header(
        plan={},
        mode="fast",
        plant="simulated rig",
        period_s=context.period_s,
        ticks=context.ticks,
        health=getattr(controller, "health_names", ()),
        injects_faults=scenario.plan.injects_faults,
        v_target_pu=(1.0,) * len(context.nodes),
        weights=(1.0,) * len(context.nodes),
        **names,
    )
    path.unlink(missing_ok=True)
    with SimulatedRig(scenario, rig, mishap) as plant, ExitStack() as stack:
        recorder = Recorder(path, header)
        stack.callback(recorder.close, Ending(how="completed"))
        for row in Loop(
            scenario, controller, plant, SimulatedClock(), SafetyLimits.of(context.period_s, scenario.outages)
        ).rows():
            recorder.append(row)
    return open_record(path)


def size_pu(scenario, record, rig):
    """Play a record's setpoints to the rig without its mishap."""
    sent_kvar, gaps_pu = record.column("q_sent_kvar" if record.header.injects_faults else "q_kvar"), []
    with SimulatedRig(scenario, rig) as plant:
        for tick, v_pu in enumerate(record.column("v_pu")):
            if reading := plant.read(0):
                gaps_pu.append(reading.v_pu - v_pu)
            plant.write(sent_kvar[tick], scenario.timeline.at(tick + 1).inputs, 0)
    return float(np.median(sliding_window_view(np.abs(gaps_pu), 11, axis=0), axis=2).max())
