import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public feeders, profiles and published solutions."""
    folder = os.environ.get("HIL_REFERENCE_DATA")
    if not folder or not (Path(folder) / "feeders").is_dir():
        pytest.skip("set HIL_REFERENCE_DATA to the folder of public feeders, profiles and solutions")
    return Path(folder).resolve()
