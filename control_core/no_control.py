"""The baseline that does nothing."""

import numpy as np

from control_core._inputs import Inputs
from control_core.interface import Floats, Observation, Setup


class NoControl:
    """Holds every setpoint at zero, or as near to it as the limits allow."""

    def __init__(self, setup: Setup) -> None:
        self._inputs = Inputs(setup)
        self._zeros = np.zeros(setup.m)

    def step(self, seen: Observation, /) -> Floats:
        """Return the next setpoints in kvar."""
        self._inputs.load(seen)
        self._inputs.check_limits()
        return self._inputs.clip(self._zeros)
