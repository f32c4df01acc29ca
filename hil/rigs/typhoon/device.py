"""A Typhoon HIL simulator as a device that a link can serve."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from hil.common.errors import PlantError, join_names
from hil.common.signals import Floats
from hil.links.interface import Capabilities, RunConfig, Sample
from hil.rigs.typhoon.client.calls import PACKAGE, Client
from hil.rigs.typhoon.client.process import NoAnswerError
from hil.rigs.typhoon.heartbeat import HIGHEST_COUNT, Heartbeat
from hil.rigs.typhoon.protocol import FLAGS, RESETTABLE_FLAGS, is_number
from hil.rigs.typhoon.settings import TyphoonSettings

log = logging.getLogger(__name__)

# Starting a simulation is more work than a call in a tick, and much less than a compilation.
_START_TIMEOUTS = 10


class TyphoonDevice:
    """Connects and loads the model at once.

    With `take_over` it replaces a gateway that died. It uses the simulation as it finds it, running or only loaded:
    `start` writes no initial values and clears no flag. It stops the simulation as that gateway would have.
    """

    def __init__(self, settings: TyphoonSettings, *, take_over: bool = False) -> None:
        self._settings = settings
        self._take_over = take_over
        self._started = take_over and not settings.attach
        self._fresh = True
        self._reads: list[str] = []
        self._writes: tuple[str, ...] = ()
        self._confirmed: dict[str, float] = {}
        self._touched: set[str] = set()
        self._waveforms: dict[str, dict[str, float]] = {}
        self._constants: list[str] = []
        self._heartbeat = Heartbeat(math.inf)
        self._period_s = math.inf
        self._clock_offset_s: float | None = None
        model = "" if take_over else settings.model or ""
        self._client = Client(settings, schematic=model.endswith(".tse"))
        try:
            if model:
                with self._warnings_in_errors():
                    self._cpd = self._client.compile(model) if model.endswith(".tse") else model
                self._load()
            elif not take_over:
                self._require_running()
            self._capabilities = self._inspect_model()
        except BaseException:
            self._client.close()
            raise

    def capabilities(self) -> Capabilities:
        return self._capabilities

    def start(self, config: RunConfig) -> None:
        self._check_names(config)
        self._reads, self._writes = list(config.reads), config.writes
        self._heartbeat, self._period_s, self._clock_offset_s = Heartbeat(config.watchdog_s), config.period_s, None
        if self._take_over:
            return
        if self._settings.attach:
            self._require_running()
        elif not self._fresh:
            self._reload()
        self._fresh = False
        self._confirmed.clear()
        self._touched.update(config.writes)
        self._waveforms = {
            name: self._waveform(name)
            for name in config.writes
            if name in self._sources and name not in self._constants
        }
        try:
            self._begin(np.array(config.initial))
        except PlantError:
            # No run exists yet, so nobody else will clear up after it.
            with suppress(PlantError):
                self.write(config.safe_values(), always=True)
            with suppress(PlantError):
                self._stop_simulation()
            raise

    def advance(self, elapsed_ns: int) -> None:
        """The simulator runs by itself. A heartbeat that a read has made due is sent here, after that read's reply."""
        if self._settings.heartbeat and self._heartbeat.due:
            self._send({self._settings.heartbeat: self._heartbeat.next_value()})

    def time_s(self) -> float:
        return float(self._client.call("get_sim_time", check=_is_finite))

    def read(self) -> Sample:
        clock = self._settings.clock_signal
        names = [*self._reads, clock] if clock else self._reads
        values = self._client.read_analog_signals(names) if names else []
        plant_t_s = self._probed_time_s(values.pop()) if clock else self.time_s()
        self._heartbeat.note_read(plant_t_s)
        return Sample(np.array(values, dtype=np.float64), plant_t_s)

    def write(self, values: Floats, *, always: bool = False) -> None:
        """Send the values that have changed, or with `always` all of them, since an operator may have moved one.

        `always` is for the safe values, which are also written for a harness that has died. They have no heartbeat.
        """
        changes = self._changes(values, always=always)
        if self._settings.heartbeat and not always:
            changes[self._settings.heartbeat] = self._heartbeat.next_value()
        self._heartbeat.note_write(succeeded=False)
        self._send(changes)
        self._heartbeat.note_write(succeeded=True)

    def stop(self) -> tuple[str, ...]:
        reasons: list[str] = []

        def check_running() -> None:
            if not self._client.call("is_simulation_running", check=_is_bool):
                reasons.append("the simulation had stopped before the end of the run")

        def check_flag(flag: str, device: int) -> None:
            on_wire, meaning = FLAGS[flag]
            if self._client.call("get_flag_status", on_wire, device=device, check=_is_bool):
                reasons.append(f"the simulator raised {self._label(flag, device)}: {meaning}")

        # Stopping clears the flags, so it comes last.
        flags = self._for_each_flag(FLAGS, check_flag)
        failures = self._client.attempt_all(
            {
                "it is not known whether the simulation ran to the end": check_running,
                **flags,
                "could not stop the simulation": self._stop_simulation,
            }
        )
        if unread := [label for label in failures if label in flags]:
            reasons.append(f"could not read {join_names(unread, len(FLAGS))}: {failures[unread[0]]}")
        return (*reasons, *(f"{what}: {error}" for what, error in failures.items() if what not in flags))

    def take_warnings(self) -> tuple[str, ...]:
        """Return the Control Center's warnings since the last call of this, each once."""
        return self._client.warnings.take()

    def close(self) -> None:
        with suppress(PlantError):
            self._stop_simulation()
        self._client.close()

    @contextmanager
    def _warnings_in_errors(self) -> Iterator[None]:
        """Why a model failed is often told in warnings, and no run follows whose log could hold them."""
        try:
            yield
        except PlantError as error:
            if warnings := self.take_warnings():
                raise PlantError(f"{error}; its warnings: {'; '.join(warnings)}") from error
            raise

    def _probed_time_s(self, probe_s: float) -> float:
        """A probe has single precision. Once that is too coarse to tell two ticks apart, the simulator is asked."""
        if not math.isfinite(probe_s):
            raise PlantError(f"clock_signal {self._settings.clock_signal!r} reads {probe_s}")
        if np.spacing(np.float32(probe_s)) <= self._period_s / 2:
            return probe_s
        time_s = self.time_s()
        if self._clock_offset_s is None:
            self._clock_offset_s = probe_s - time_s
            self._client.warnings.add(
                f"from {probe_s:.0f} s clock_signal is too coarse, so each tick takes one more call"
            )
        return time_s + self._clock_offset_s

    def _is_running(self) -> bool:
        try:
            self._client.call("is_simulation_running")
        except NoAnswerError:
            raise
        except PlantError:  # With no model loaded, the call fails.
            return False
        return True

    def _require_running(self) -> None:
        if not self._is_running():
            raise PlantError(
                "the Control Center reports no running simulation to attach to; start one, "
                "or give a model instead of attach in the rig file"
            )

    def _load(self) -> None:
        if self._is_running():
            log.warning("stopping the simulation that is running, to load %s", self._cpd)
            self._client.call("stop_simulation")
        with self._warnings_in_errors():
            self._client.load_model(self._cpd)

    def _reload(self) -> None:
        """Undo the runs before. The vendor's manual says that a reload leaves SCADA inputs as they are."""
        self._load()
        for name in sorted(self._touched & self._inputs.keys()):
            self._set(name, self._inputs[name]["input_value"])
        self._touched.clear()

    def _inspect_model(self) -> Capabilities:
        call = self._client.call
        analog = call("get_analog_signals", check=lambda result: _is_listing(result) and bool(result))
        self._devices = len(analog)
        inputs, self._contactors, self._sources = (
            _flat(call(method, check=_is_listing)) for method in ("get_scada_inputs", "get_contactors", "get_sources")
        )
        has_limits = partial(_has_numbers, ("input_value", "min_value", "max_value"))
        self._inputs = {name: call("get_scada_input_settings", name, check=has_limits) for name in inputs}
        self._kinds_by_name = Counter((*inputs, *self._contactors, *self._sources))
        # A gateway that takes over has the safe values to write first.
        self._constants = [] if self._take_over else list(self._constant_sources())
        return Capabilities(
            description=self._describe(),
            reads=_flat(analog),
            writes=tuple(self._kinds_by_name),
            limits={name: (found["min_value"], found["max_value"]) for name, found in self._inputs.items()},
            paced=self._settings.virtual,
            set_together=tuple(self._constants),
        )

    def _constant_sources(self) -> Iterator[str]:
        """A source that cannot be asked is reported only by a run that uses it."""
        for source in self._sources:
            try:
                if _is_constant(self._source_settings(source)):
                    yield source
            except NoAnswerError:
                return
            except PlantError:
                continue

    def _describe(self) -> str:
        version = self._client.call("get_sw_version", check=lambda result: isinstance(result, str))
        try:
            info = self._client.call("get_hw_info", check=lambda result: isinstance(result, list) and len(result) == 4)
            hardware = "{}, device {}, configuration {}, firmware {}".format(*info)
        except PlantError as error:  # Virtual HIL may have none to tell of, and no result depends on it.
            hardware = f"hardware unknown ({error})"
        software = f"Typhoon HIL Control Center {version}; {PACKAGE} {self._client.version}"
        return f"{software}; {'Virtual HIL; ' if self._settings.virtual else ''}{hardware}"

    def _check_names(self, config: RunConfig) -> None:
        reads, kinds = set(self._capabilities.reads), self._kinds_by_name
        clock, heartbeat = self._settings.clock_signal, self._settings.heartbeat
        writes = [*config.writes, *filter(None, [heartbeat])]
        missing = [name for name in (*config.reads, *filter(None, [clock])) if name not in reads]
        if missing := missing + [name for name in writes if name not in kinds]:
            raise PlantError(f"the model has no signal {join_names(missing)}")
        if ambiguous := [name for name in writes if kinds[name] > 1]:
            raise PlantError(
                f"the model gives the name {join_names(ambiguous)} to more than one input, contactor or source"
            )
        if heartbeat and not self._take_over and heartbeat not in self._constants:
            least, most = self._capabilities.limits.get(heartbeat, (0, 0))
            if least > 1 or most < HIGHEST_COUNT:
                raise PlantError(
                    f"heartbeat {heartbeat!r} should be a constant source, "
                    f"or a SCADA input that takes 1 to {HIGHEST_COUNT}"
                )

    def _source_settings(self, source: str) -> Any:
        return self._client.call("get_source_settings", source, check=lambda result: isinstance(result, dict))

    def _waveform(self, source: str) -> dict[str, float]:
        """Return what to repeat with each new rms value, since the vendor's default for a frequency is 50 Hz.

        A constant source has none.
        """
        if _is_constant(found := self._source_settings(source)):
            return {}
        if not _has_numbers(("frequency", "phase"), found):
            raise PlantError(f"source {source!r} is not a sine source with one frequency and phase: {found!r:.200}")
        return {"frequency": found["frequency"], "phase": found["phase"]}

    def _begin(self, initial: Floats) -> None:
        def reset_flag(flag: str, device: int) -> None:
            self._client.call("reset_flag_status", FLAGS[flag][0], device=device)

        # The values come first, so that the model never runs on others.
        self._send(self._changes(initial))
        if self._settings.attach:
            for reset in self._for_each_flag(RESETTABLE_FLAGS, reset_flag).values():
                reset()
        else:
            self._started = True  # Even a call that fails may have started it.
            self._client.start_simulation(_START_TIMEOUTS * self._settings.call_timeout_s)

    def _changes(self, values: Floats, *, always: bool = False) -> dict[str, float]:
        return {
            name: value
            for name, value in zip(self._writes, map(float, values), strict=True)
            if not math.isnan(value) and (always or value != self._confirmed.get(name))
        }

    def _send(self, changes: Mapping[str, float]) -> None:
        """The constant sources share one call, and each other signal takes one."""
        together = {name: value for name, value in changes.items() if name in self._constants and math.isfinite(value)}
        steps = {name: partial(self._set, name, value) for name, value in changes.items() if name not in together}
        if together:
            shared = {join_names(together): partial(self._set_constants, together)}
            # The heartbeat comes last, so that it never puts old setpoints in force.
            steps = steps | shared if self._settings.heartbeat in together else shared | steps
        if failures := self._client.attempt_all(steps):
            raise PlantError(f"could not set {join_names(failures)}: {next(iter(failures.values()))}")

    def _set_constants(self, values: Mapping[str, float]) -> None:
        for name in values:
            self._confirmed.pop(name, None)
        self._client.call("set_source_constant_value", list(values), value=list(values.values()))
        self._confirmed |= values

    def _set(self, name: str, value: float) -> None:
        self._confirmed.pop(name, None)
        if not math.isfinite(value):
            raise PlantError(f"{value} is no value to send")
        if name in self._inputs:
            self._client.call("set_scada_input_value", name, value)
        elif name in self._contactors:
            self._client.call("set_contactor", name, swControl=True, swState=value >= 0.5)
        # After a take-over the waveform is read only now, so that one source cannot hold up the other safe values.
        elif name not in self._constants and (waveform := self._waveforms.get(name) or self._waveform(name)):
            self._client.call(
                "set_source_sine_waveform", name, rms=value, frequency=waveform["frequency"], phase=waveform["phase"]
            )
        else:
            self._set_constants({name: value})
        self._confirmed[name] = value

    def _stop_simulation(self) -> None:
        """Stop the simulation if it was we who started it."""
        if self._started:
            self._client.call("stop_simulation")
            self._started = False

    def _for_each_flag(
        self, flags: Collection[str], action: Callable[[str, int], None]
    ) -> Mapping[str, Callable[[], None]]:
        devices = range(self._devices)
        return {self._label(flag, device): partial(action, flag, device) for device in devices for flag in flags}

    def _label(self, flag: str, device: int) -> str:
        return f"{flag} on device {device}" if self._devices > 1 else flag


def _is_bool(result: object) -> bool:
    return isinstance(result, bool)


def _is_constant(source_settings: Mapping[str, object]) -> bool:
    return source_settings.get("input_type") == "Constant"


def _is_finite(result: object) -> bool:
    return is_number(result) and math.isfinite(result)


def _has_numbers(keys: tuple[str, ...], result: object) -> bool:
    return isinstance(result, dict) and all(_is_finite(result.get(key)) for key in keys)


def _is_listing(result: object) -> bool:
    """Whether this is a list of names for each device."""
    return isinstance(result, list) and all(
        isinstance(names, list) and all(isinstance(name, str) for name in names) for names in result
    )


def _flat(listing: list[list[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for names in listing for name in names))
