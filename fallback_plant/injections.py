"""Write the powers of loads and DERs into the engine.

This is most of a tick's work outside the solve, so it calls the engine's C functions directly, and sets all loads in
one call; an error surfaces in the solve that follows. Setting kW rescales kvar, so kvar is always written after it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .ders import DER_FLOOR_PU, Floats
from .engine import Engine, each
from .noise import LOAD_STREAM, Noise
from .terminals import Terminal

# The engine keeps the loads of an earlier solve in its matrix. From far above this scale they would
# swamp the corrections, and a solve would seem to converge at once.
_OVERLOAD_SCALE = 10.0

# The engine's numbers for a batch operation and for a flag. Without the flag, each write would rebuild the matrix.
_SET, _AVOID_FULL_RECALC = 0, 2


class Loads:
    """The model's enabled loads, always scaled from the powers that it gave them."""

    def __init__(self, engine: Engine, noise: float, seed: int) -> None:
        self._engine, dss = engine, engine.dss
        rows = [(dss.dss_lib.Loads_Get_Pointer(), load.kW(), load.kvar()) for load in each(dss.Loads)]
        self._batch = dss.dss_ffi.new("void*[]", [row[0] for row in rows])
        self._base = self._scaled = np.array([[row[1] for row in rows], [row[2] for row in rows]], dtype=np.float64)
        self._buffer = self._base.copy()
        self._kw, self._kvar = (dss.dss_ffi.from_buffer("double[]", row) for row in self._buffer)
        self._noise = Noise(seed, LOAD_STREAM, self._base.size, 1.0, noise) if noise else None
        self._scale = 1.0
        self._written: tuple[float, int | None] = (1.0, None)

    def set_scale(self, scale: float) -> None:
        if abs(self._scale) > _OVERLOAD_SCALE:
            self._engine.start_cold()
        self._scale, self._scaled = scale, scale * self._base

    def demand(self, loads: NDArray[np.intp], ticks: NDArray[np.int64], scales: Floats) -> Floats:
        """The total kW and kvar that `write` would give the loads at these positions: a row for each tick and scale."""
        powers = np.multiply.outer(scales, self._base[:, loads])
        if self._noise:
            columns = np.array([loads, loads + self._base.shape[1]])
            powers *= np.reshape([self._noise.at(tick)[columns] for tick in map(int, ticks)], powers.shape)
        return np.asarray(powers.sum(axis=2))

    def write(self, tick: int | None) -> None:
        """Apply the scale, and the noise of `tick` if there is one."""
        state = (self._scale, tick if self._noise else None)
        if state == self._written:
            return
        noise = self._noise.at(tick).reshape(self._base.shape) if self._noise and tick is not None else 1.0
        np.multiply(self._scaled, noise, out=self._buffer)
        if count := len(self._batch):
            set_all = self._engine.dss.dss_lib.Batch_Float64ArrayS
            set_all(self._batch, count, b"kw", _SET, self._kw, _AVOID_FULL_RECALC)
            set_all(self._batch, count, b"kvar", _SET, self._kvar, _AVOID_FULL_RECALC)
        self._written = state


class Generators:
    """One constant-power generator for each DER."""

    def __init__(self, engine: Engine, terminals: Sequence[Terminal]) -> None:
        self._engine = engine
        self._indices = [_add_generator(engine, terminal) for terminal in terminals]
        self.p_kw: Floats = np.zeros(len(terminals))  # As last written.

    def names(self) -> set[str]:
        every = self._engine.dss.Generators.AllNames()
        return {f"generator.{every[index - 1]}" for index in self._indices}

    def write(self, p_kw: Floats, q_kvar: Floats) -> None:
        self.p_kw[:] = p_kw
        lib = self._engine.dss.dss_lib
        select, set_kw, set_kvar = lib.Generators_Set_idx, lib.Generators_Set_kW, lib.Generators_Set_kvar
        for index, kw, kvar in zip(self._indices, p_kw.data, q_kvar.data, strict=True):
            select(index)
            set_kw(kw)
            set_kvar(kvar)


def _add_generator(engine: Engine, terminal: Terminal) -> int:
    dss = engine.dss
    index = int(dss.Generators.Count()) + 1
    name = f"der{index}"
    while dss.Circuit.SetActiveElement(f"generator.{name}") > 0:
        name += "_"
    wiring = f"phases={terminal.phases} conn={'delta' if terminal.delta else 'wye'} kv={terminal.kv}"
    # status=fixed exempts it from the model's GenMult.
    dss.Text.Command(f"new generator.{name} {wiring} kw=0 kvar=0 model=1 status=fixed vminpu={DER_FLOOR_PU} vmaxpu=10")
    dss.CktElement.BusNames([".".join([terminal.bus, *map(str, terminal.nodes)])])  # no command could quote every name
    return index
