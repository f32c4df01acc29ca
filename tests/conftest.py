import faulthandler
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from hil.common.errors import InputError

# The tests already fill every core, and idle BLAS threads spin. Each process reads this as it imports NumPy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")
# Hypothesis would also draw the constants of the modules that are loaded, which depend on the tests that ran before.
providers.is_local_module_file = lambda path: False


@pytest.hookimpl(trylast=True)
def pytest_configure():
    """On Windows, faulthandler prints a "fatal exception" for each one that OpenDSS raises and handles by itself."""
    if sys.platform == "win32":
        faulthandler.disable()


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compile the kernels side by side before the workers start, or each worker would compile them all."""
    if session.config.getoption("numprocesses", None) and not hasattr(session.config, "workerinput"):
        build = "import control_core as core; core.{}(core.Setup([1.0], [-1.0], [1.0]))"
        kinds = ("Adaptive", "Band", "Paper")
        for compiler in [subprocess.Popen([sys.executable, "-c", build.format(kind)]) for kind in kinds]:
            compiler.wait()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Start each worker on its share of the tests that run in real time against an emulator.

    They then meet little load from the others, and none is left for the end. xdist gives each worker one stretch of the
    list to begin with.
    """
    if workers := getattr(config, "workerinput", {}).get("workercount"):
        real_time = [item for item in items if "serve" in item.fixturenames]
        others = [item for item in items if "serve" not in item.fixturenames]
        items.clear()
        for worker in range(workers):
            items += real_time[worker::workers]
            items += others[len(others) * worker // workers : len(others) * (worker + 1) // workers]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that turns out to need the vendor's client, on a Python that has none."""
    try:
        return (yield)
    except InputError as error:
        if "needs the vendor's client" in str(error) and not importlib.util.find_spec("typhoon"):
            pytest.skip("the vendor's client is not installed in this Python")
        raise


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public feeders, profiles and published solutions."""
    folder = os.environ.get("HIL_REFERENCE_DATA")
    if not folder or not (Path(folder) / "feeders").is_dir():
        pytest.skip("set HIL_REFERENCE_DATA to the folder of public feeders, profiles and solutions")
    return Path(folder).resolve()
