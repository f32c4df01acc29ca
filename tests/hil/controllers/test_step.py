import subprocess
import sys

FIRST_STEP = """
import sys, types
from hil.controllers.step import checked_step
loaded = set(sys.modules)
checked_step(types.SimpleNamespace(step=lambda seen: [1.0]), None, ["pv"])
print(*set(sys.modules) - loaded)
"""


def test_the_first_step_is_not_charged_with_an_import_of_ours():
    assert subprocess.check_output([sys.executable, "-c", FIRST_STEP], text=True).split() == []
