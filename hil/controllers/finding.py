"""Find a user's class by the name that a plan gives it."""

import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from control_core import Controller


@contextmanager
def imported(name: str, folder: Path) -> Iterator[Callable[..., Controller]]:
    """Import "module:Class", from `folder` if it is there.

    Afterwards the folder's modules are forgotten, since the next plan's folder may have others of the same names.
    """
    module, _, attribute = name.partition(":")
    known = set(sys.modules)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    finally:
        sys.path.remove(str(folder))
        for new in set(sys.modules) - known:
            top = new.partition(".")[0]
            if top not in known and ((folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file()):
                del sys.modules[new]
