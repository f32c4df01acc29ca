from pathlib import Path

import pytest

import test_plans
from fallback_plant import read_model

FEEDERS = Path(test_plans.__file__).parent / "feeders"


@pytest.fixture(scope="session")
def ieee123():
    return read_model(FEEDERS / "ieee123.toml")


@pytest.fixture(scope="session")
def balanced():
    return read_model(FEEDERS / "ieee123-balanced.toml")


@pytest.fixture
def script(tmp_path):
    """Reads a model from the text of its script."""

    def read(text):
        path = tmp_path / "model.dss"
        path.write_text(text, encoding="utf-8")
        return read_model(path)

    return read


@pytest.fixture
def two_bus(script):
    """A stiff 10 kV source and a line of 2 + 4j ohms to bus "b", with more commands before and after."""

    def read(elements="", after="", bases="10"):
        return script(
            "new circuit.c bus1=a basekv=10 r1=0 x1=1e-6 r0=0 x0=1e-6\n"
            "new line.ab bus1=a bus2=b r1=2 x1=4 r0=2 x0=4 c1=0 c0=0\n"
            f"{elements}\nset voltagebases=[{bases}]\ncalcv\n{after}\n"
        )

    return read


@pytest.fixture(scope="session")
def engine_voltages():
    """What OpenDSS alone makes of a file: per-unit magnitudes by node."""
    import opendssdirect

    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)

    def solve(path, *commands):
        limits = "set maxiterations=100 maxcontroliter=100 tolerance=1e-9"
        for text in (
            "clear",
            "set defaultbasefrequency=60",
            f'redirect "{path}"',
            limits,
            *commands,
            "solve",
        ):
            dss.Text.Command(text)
        assert dss.Solution.Converged()
        return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))

    return solve
