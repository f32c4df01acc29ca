"""Solve a built feeder at given powers, and read its meters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .ders import DER_FLOOR_PU, Der, Floats, Inverters
from .engine import ControlMode, Engine
from .errors import SolveError
from .injections import Generators, Loads
from .network import Voltmeters
from .volt_watt import VoltWattLoop


@dataclass
class PowerFlow:
    """
    Attributes:
        terminals: For each DER, three positions among the meters, repeated where it has fewer phases.
        volts: At every node of the engine, in the last solve.
    """

    engine: Engine
    ders: Sequence[Der]
    loads: Loads
    generators: Generators
    inverters: Inverters
    meters: Voltmeters
    terminals: NDArray[np.intp]
    volt_watt: VoltWattLoop | None
    volts: NDArray[np.complex128]

    def solve(self, q_kvar: Floats, tick: int | None, mode: ControlMode) -> Floats:
        """Return the voltages in pu, with the loads of `tick`. `q_kvar` is set to zero for DERs on dead buses."""
        self.loads.write(tick)
        v_pu = self._solve_at(self.inverters.active_kw(q_kvar), q_kvar, mode)
        if np.count_nonzero(v_pu[self.terminals] < DER_FLOOR_PU):
            return self._drop_dead_ders(q_kvar, v_pu)
        return v_pu

    def _solve_at(self, offered_kw: Floats, q_kvar: Floats, mode: ControlMode) -> Floats:
        if self.volt_watt is None:
            self.generators.write(offered_kw, q_kvar)
            self.volts = self.engine.solve(mode)
            return self.meters.read(self.volts)

        def held(p_kw: Floats) -> NDArray[np.complex128]:
            self.generators.write(p_kw, q_kvar)
            return self.engine.solve(ControlMode.HELD)

        self.volts = self.volt_watt.solve(offered_kw, held)
        if mode != ControlMode.HELD:  # The model's controls must not see the trial powers.
            self.engine.solve(mode)
            self.volts = self.volt_watt.solve(offered_kw, held)
        return self.meters.read(self.volts)

    def _drop_dead_ders(self, q_kvar: Floats, v_pu: Floats) -> Floats:
        dead = v_pu[self.terminals].min(axis=1) < DER_FLOOR_PU
        if v_pu[self.terminals[dead]].any():
            self.engine.start_cold()  # not plainly cut off: see what is left without these DERs
        q_kvar[dead] = 0.0
        v_pu = self._solve_at(self.inverters.active_kw(q_kvar) * ~dead, q_kvar, ControlMode.HELD)
        changed = dead != (v_pu[self.terminals].min(axis=1) < DER_FLOOR_PU)
        if changed.any():
            name = self.ders[int(changed.argmax())].name
            raise SolveError(f'the voltage collapses at DER "{name}": the feeder cannot carry its power')
        return v_pu
