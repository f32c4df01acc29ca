"""One whole step, compiled."""

from control_core._compiled.algebra import is_box
from control_core._learning.der_response import count_ticks, detect_saturation, find_power
from control_core._learning.estimation import learn
from control_core._learning.initial_identification import start
from control_core._learning.state import HEALTH, REGULATING, State
from control_core.adaptive.optimisation import optimise, send
from control_core.adaptive.probing import probe


def advance(s: State, t_s: float) -> bool:
    """Take a step. Return False if a DER's limits are unusable, or a setpoint would not be finite."""
    if not is_box(s.q_min_kvar, s.q_max_kvar):
        return False
    scalars = s.scalars[0]
    ticks = count_ticks(scalars, t_s)
    if ticks:
        find_power(s, scalars, ticks)
        scalars.t_s = t_s
        if scalars.phase != REGULATING:
            start(s, scalars)
        if scalars.phase == REGULATING:
            detect_saturation(s, scalars)
            learn(s, scalars, ticks)
            if s.health[HEALTH.nodes_left_out] < len(s.v_pu):
                optimise(s, scalars)
                probe(s, scalars)
    return send(s, scalars)
