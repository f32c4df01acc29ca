"""The `[controller]` table. To add a kind, give it a class here and list it in `CONTROLLERS`."""

import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_type_hints

from pydantic import ConfigDict, Field, create_model

import control_core as core
from control_core import Controller, Observation, Setup
from hil.files.schema import Fault, Table
from hil.signals import Floats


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


class ControllerTable(Table):
    """The keys that every kind has."""

    settings_type: ClassVar[Any] = None

    kind: str
    v_target_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 1.0

    def settings(self) -> Any:
        return self.settings_type(**{spec.name: getattr(self, spec.name) for spec in fields(self.settings_type)})

    def faults(self, setup: Setup, aids: Aids) -> Iterator[Fault]:
        """Yield what keeps this controller from being built."""
        if not setup.ders and self.kind != "none":
            yield Fault((), 'has nothing to steer: add a [[der]], or write kind = "none"')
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


class PaperController(_with_keys_of(core.PaperSettings)):  # type: ignore[misc]
    kind: Literal["paper"] = "paper"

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
    PaperController,
    ModelBasedController,
    VoltVarController,
    NoController,
)
