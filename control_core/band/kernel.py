"""One whole step, compiled."""

from control_core._compiled.algebra import is_box
from control_core._learning import state as at
from control_core._learning.der_response import count_ticks, detect_saturation, find_power
from control_core._learning.estimation import learn
from control_core._learning.initial_identification import start
from control_core._learning.state import REGULATING, State
from control_core.band.limits import choose_limits
from control_core.band.optimum import find_optimum
from control_core.band.setpoints import find_bounds, move, probe, send
from control_core.band.signals import read, wake, widen_prior
from control_core.band.state import BandState


def advance(s: State, b: BandState, t_s: float) -> bool:
    """Take a step. Return False if a DER's limits are unusable, or a setpoint would not be finite."""
    if not is_box(b.q_min_kvar, b.q_max_kvar):
        return False
    scalars, own = s.scalars[0], b.scalars[0]
    read(s, b, own)
    ticks = count_ticks(scalars, t_s)
    if ticks and (own.awake or wake(s, b, own)):
        find_power(s, scalars, ticks)
        scalars.t_s = t_s
        if scalars.phase != REGULATING:
            start(s, scalars)
            if scalars.phase == REGULATING:
                widen_prior(s, len(b.q_min_kvar))
        if scalars.phase == REGULATING:
            detect_saturation(s, scalars)
            learn(s, scalars, ticks)
            if s.health[at.HEALTH.nodes_left_out] < len(s.v_pu):
                find_bounds(s, b, own)
                choose_limits(s, scalars, b, own, ticks)
                find_optimum(s, b, own)
                move(s, scalars, b, own)
                probe(s, scalars, b, own)
    return send(s, scalars, b)
