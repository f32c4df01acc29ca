from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from control_core import Observation, Setup


@dataclass
class Linear:
    """The plant v = v0 + S q + noise."""

    s_pu_per_kvar: np.ndarray
    v0_pu: np.ndarray
    setup: Setup

    def see(self, q_kvar, noise=0.0, t_s=0.0):
        v_pu = self.v0_pu + self.s_pu_per_kvar @ q_kvar + noise
        return Observation(t_s, v_pu, q_kvar, self.setup.q_min_kvar, self.setup.q_max_kvar)

    def run(self, controller, ticks, noise_pu=0.0, before_step=lambda: None):
        """Return the voltages seen, the setpoints (led by the zeros at the start) and the health."""
        rng = np.random.default_rng(5)
        v, q, health = [], [np.zeros(self.setup.m)], []
        for k in range(ticks):
            seen = self.see(q[-1], rng.normal(0, noise_pu, self.setup.n), k * self.setup.period_s)
            before_step()
            v.append(seen.v_pu)
            q.append(controller.step(seen))
            health.append(np.array(getattr(controller, "health", [])))
        named = dict(zip(getattr(controller, "health_names", ()), np.array(health).T, strict=True))
        return np.array(v), np.array(q), named

    def optimum_kvar(self):
        root = np.ones(self.setup.n) if self.setup.weights is None else np.sqrt(self.setup.weights)
        a, b = root[:, None] * self.s_pu_per_kvar, root * (self.setup.v_target_pu - self.v0_pu)
        return lsq_linear(a, b, (self.setup.q_min_kvar, self.setup.q_max_kvar), method="bvls", tol=1e-14).x


@pytest.fixture(scope="session")
def linear():
    """Make a sagging, well-conditioned linear plant. Other keywords go to its `Setup`."""

    def make(n=12, m=3, limit_kvar=500.0, **keywords):
        rng = np.random.default_rng(0)
        s_pu = 0.4 * np.eye(n, m) + rng.uniform(0, 0.3, (n, m)) / np.sqrt(n)
        limits = np.broadcast_to(limit_kvar, m)
        der_nodes = [[der % n] for der in range(m)]
        setup = Setup(np.ones(n), -limits, limits, der_nodes=der_nodes, **keywords)
        return Linear(s_pu / 1000, rng.uniform(0.93, 0.97, n), setup)

    return make
