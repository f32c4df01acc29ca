import pytest


def _assert_within(stored, now, where=""):
    if isinstance(stored, dict):
        for key, value in stored.items():
            _assert_within(value, now[key], f"{where}.{key}")
    elif isinstance(now, list):
        for at, pair in enumerate(zip(stored if isinstance(stored, list) else [stored], now, strict=True)):
            _assert_within(*pair, f"{where}[{at}]")
    else:
        assert now == (pytest.approx(stored) if isinstance(stored, float) else stored), where


@pytest.fixture
def assert_within():
    """Assert that everything that was stored is still there. A later release may add to it."""
    return _assert_within
