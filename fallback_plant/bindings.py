"""OpenDSSDirect.py, imported without pandas and set to UTF-8.

It imports pandas wherever that is installed, which takes longer than loading a feeder, for some functions that we never
call. It is given a stand-in that imports pandas on first use, so those functions still work for other callers.
"""

import locale
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

__all__ = ["DSSException", "OpenDSSDirect", "allow_accents_in_names"]

_UTF_8 = "C.UTF-8"


@contextmanager
def _deferring(name: str) -> Iterator[None]:
    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]

    def look_up(attribute: str) -> object:
        withdraw()
        return getattr(import_module(name), attribute)

    stand_in = ModuleType(name)
    vars(stand_in)["__getattr__"] = look_up
    if name not in sys.modules and find_spec(name):
        sys.modules[name] = stand_in
    try:
        yield
    finally:
        withdraw()


def _locale_misleads_engine() -> bool:
    """The bindings always send UTF-8, but on Linux the engine reads it by the locale."""
    return sys.platform == "linux" and locale.getencoding() != "UTF-8"


@contextmanager
def _utf_8_environment() -> Iterator[None]:
    """The engine takes the encoding of its paths from the environment, once, as it is loaded."""
    if not _locale_misleads_engine():
        yield
        return
    before = locale.setlocale(locale.LC_ALL)
    os.putenv("LC_ALL", _UTF_8)  # Not in `os.environ`, from which another thread may be starting a process.
    try:
        yield
    finally:
        os.putenv("LC_ALL", os.environ.get("LC_ALL", ""))
        locale.setlocale(locale.LC_ALL, before)


def allow_accents_in_names() -> None:
    """The engine turns names to lower case by the process's locale, and under Latin-1 that destroys their UTF-8.

    This lasts, and makes UTF-8 the default of Python's `open` too, so call it only for a model that needs it.
    """
    if _locale_misleads_engine():
        with suppress(locale.Error):
            locale.setlocale(locale.LC_CTYPE, _UTF_8)


with _deferring("pandas"), _utf_8_environment():
    from opendssdirect import DSSException
    from opendssdirect.OpenDSSDirect import OpenDSSDirect
