import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def no_marker_warning_yet(monkeypatch):
    """A process gives that warning once, and no test may depend on which ran before it."""
    monkeypatch.setattr("torch_dfot.runtime.markers._has_warned", False)


def data_file(name):
    folder = os.environ.get("DFOT_DATA_DIR")
    if not folder or not (Path(folder) / name).is_file():
        pytest.skip(f"needs {name} in $DFOT_DATA_DIR")
    return Path(folder) / name


@pytest.fixture(scope="session")
def parkinsons_file():
    return data_file("parkinsons_updrs.data")


@pytest.fixture(scope="session")
def energy_file():
    return data_file("energy_knapsack.npz")


@pytest.fixture(scope="session")
def pjm_file():
    return data_file("pjm_storage_data.csv")
