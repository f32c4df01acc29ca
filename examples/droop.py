"""A controller as a class: each DER integrates the error at its own terminals."""

import numpy as np


class Droop:
    def __init__(self, setup, gain=1.0):
        self.setup, self.gain, self.q_kvar = setup, gain, np.zeros(setup.m)

    def step(self, seen):
        error_pu = np.nan_to_num(self.setup.v_target_pu - seen.v_pu)
        local_pu = np.array([error_pu[list(nodes)].mean() for nodes in self.setup.der_nodes])
        self.q_kvar += self.gain * local_pu * self.setup.q_max_kvar
        self.q_kvar = self.q_kvar.clip(seen.q_min_kvar, seen.q_max_kvar)
        return self.q_kvar
