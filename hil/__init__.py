"""A hardware-in-the-loop test harness for voltage control on distribution feeders.

The names in `__all__` are the Python interface. They load on first use, since `hil --help` imports this package.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING

from hil.common.errors import InputError

__all__ = ["InputError", "Run", "Verdict", "open_run", "run_plan"]

pytest_plugins = ["hil.pytest_plugin"]  # For `pytest -p hil`, which was the plugin's name in the first release.

# Without a handler, Python would print what is meant for a run's log.
logging.getLogger(__name__).addHandler(logging.NullHandler())

if TYPE_CHECKING:
    from hil.api import Run, Verdict, open_run, run_plan
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("hil.api"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
