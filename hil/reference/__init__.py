"""Yardsticks that only the software plant can give: no control, the optimum, and the true sensitivities."""

from hil.reference.sampling import Sampler
from hil.reference.solving import work_out
