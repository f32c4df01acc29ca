"""The `[controller]` table. To add a kind, give it a class here and list it in `CONTROLLERS`."""

import importlib
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_type_hints

import numpy as np
from pydantic import ConfigDict, Field, create_model

import control_core as core
from control_core import Controller, Observation, Setup
from hil.errors import InputError
from hil.files.schema import Fault, Name, Names, NotNegative, Table
from hil.record import LEARNT_FILE, load_learnt
from hil.signals import Floats, select


@dataclass(frozen=True)
class Aids:
    """What a plan can give a controller beyond its `Setup`.

    Attributes:
        folder: The plan's folder.
        sensitivities: Works out the feeder's true sensitivities, as pairs of the time from which they hold
            and the matrix.
    """

    folder: Path
    sensitivities: Callable[[], list[tuple[float, Floats]]]


Target = Annotated[float, Field(ge=0.5, le=1.5)]


class Aim(Table):
    """A target or a weight for some nodes. Where two name one node, the later wins."""

    nodes: Names
    v_target_pu: Target | None = None
    weight: NotNegative | None = None
    """Weight of each node's squared error, where the others have 1."""


class ControllerTable(Table):
    """The keys that every kind has."""

    settings_type: ClassVar[Any] = None

    kind: str
    v_target_pu: Target = 1.0
    node: list[Aim] = []

    def aims(self, nodes: Sequence[str]) -> tuple[Floats, Floats]:
        """Return each node's target and weight."""
        v_target_pu, weights = np.full(len(nodes), self.v_target_pu), np.ones(len(nodes))
        for aim in self.node:
            for values, value in ((v_target_pu, aim.v_target_pu), (weights, aim.weight)):
                if value is not None:
                    values[select(nodes, aim.nodes)] = value
        return v_target_pu, weights

    def files(self) -> list[Path]:
        """Return the files that the controller reads."""
        return []

    def settings(self) -> Any:
        return self.settings_type(**{spec.name: getattr(self, spec.name) for spec in fields(self.settings_type)})

    def faults(self, setup: Setup, aids: Aids) -> Iterator[Fault]:
        """Yield what keeps this controller from being built."""
        if not setup.ders and self.kind != "none":
            yield Fault((), 'has nothing to steer: add a [[der]], or write kind = "none"')
        if setup.weights is not None and not setup.weights.any():
            yield Fault(("node",), "gives every node a weight of 0")
        if self.settings_type:
            try:
                self.settings()
            except ValueError as error:
                yield Fault((), str(error))

    def build(self, setup: Setup, aids: Aids) -> Controller:
        raise NotImplementedError


def _with_keys_of(settings_type: Any) -> Any:
    """Return a base class whose keys are the fields of a `control_core` settings class, bounds included."""
    types = get_type_hints(settings_type)
    keys: dict[str, Any] = {
        # TOML has lists where the settings have tuples.
        spec.name: (types[spec.name], Field(spec.default, **spec.metadata, strict=False))
        if isinstance(spec.default, tuple)
        else (types[spec.name], Field(spec.default, **spec.metadata))
        for spec in fields(settings_type)
    }
    table = create_model(settings_type.__name__, __base__=ControllerTable, **keys)
    table.settings_type = settings_type
    return table


class AdaptiveController(_with_keys_of(core.AdaptiveSettings)):  # type: ignore[misc]
    kind: Literal["adaptive"] = "adaptive"
    warm_start: Name | None = None
    """An earlier run's folder, or its learnt.npz, to start from what that run learnt."""

    def files(self) -> list[Path]:
        path = Path(self.warm_start or "")
        return [path / LEARNT_FILE if path.is_dir() else path] if self.warm_start else []

    def faults(self, setup: Setup, aids: Aids) -> Iterator[Fault]:
        yield from super().faults(setup, aids)
        try:
            self._learnt(setup)
        except InputError as error:
            yield Fault(("warm_start",), str(error))

    def build(self, setup: Setup, aids: Aids) -> Controller:
        return core.Adaptive(setup, self.settings(), learnt=self._learnt(setup))

    def _learnt(self, setup: Setup) -> dict[str, Floats] | None:
        return load_learnt(self.files()[0], setup.nodes, setup.ders) if self.warm_start else None


class PaperController(_with_keys_of(core.PaperSettings)):  # type: ignore[misc]
    kind: Literal["paper"]

    def build(self, setup: Setup, aids: Aids) -> Controller:
        return core.Paper(setup, self.settings())


class ModelBasedController(_with_keys_of(core.ModelBasedSettings)):  # type: ignore[misc]
    kind: Literal["model-based"]

    def build(self, setup: Setup, aids: Aids) -> Controller:
        (_, first), *later = aids.sensitivities()
        return _KeptInformed(core.ModelBased(setup, first, self.settings()), later)


@dataclass
class _KeptInformed:
    """Hands a model-based controller the new sensitivities when the plan changes the topology."""

    inner: core.ModelBased
    to_come: list[tuple[float, Floats]]

    def step(self, seen: Observation) -> Floats:
        while self.to_come and self.to_come[0][0] <= seen.t_s:
            self.inner.set_sensitivities(self.to_come.pop(0)[1])
        return self.inner.step(seen)


class VoltVarController(_with_keys_of(core.VoltVarSettings)):  # type: ignore[misc]
    kind: Literal["volt-var"]

    def faults(self, setup: Setup, aids: Aids) -> Iterator[Fault]:
        yield from super().faults(setup, aids)
        for name, nodes in zip(setup.ders, setup.der_nodes, strict=True):
            if not nodes:
                yield Fault(("kind",), f"volt-var needs the voltage at DER {name!r}, which is not measured")

    def build(self, setup: Setup, aids: Aids) -> Controller:
        return core.VoltVar(setup, self.settings())


class NoController(ControllerTable):
    kind: Literal["none"]

    def build(self, setup: Setup, aids: Aids) -> Controller:
        return core.NoControl(setup)


class OwnController(ControllerTable):
    """A class named as "module:Class". The table's other keys go to its constructor, after the `Setup`."""

    model_config = ConfigDict(extra="allow")

    def faults(self, setup: Setup, aids: Aids) -> Iterator[Fault]:
        yield from super().faults(setup, aids)
        try:
            inspect.signature(self._find(aids.folder)).bind(setup, **(self.model_extra or {}))
        except Exception as error:  # noqa: BLE001 - importing runs the user's code, which may raise anything.
            yield Fault(("kind",), f"cannot use {self.kind!r}: {type(error).__name__}: {error}")

    def build(self, setup: Setup, aids: Aids) -> Controller:
        return self._find(aids.folder)(setup, **(self.model_extra or {}))

    def _find(self, folder: Path) -> Callable[..., Controller]:
        module, _, name = self.kind.partition(":")
        sys.path.insert(0, str(folder))
        try:
            found: Callable[..., Controller] = getattr(importlib.import_module(module), name)
        finally:
            sys.path.remove(str(folder))
        return found


CONTROLLERS: tuple[type[ControllerTable], ...] = (
    AdaptiveController,
    PaperController,
    ModelBasedController,
    VoltVarController,
    NoController,
)
