import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.engines.agreement")

os.environ.setdefault("TORCHBIDIR_CACHE_DIR", str(Path(__file__).parents[1] / ".kernel_cache"))

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already take a core each.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture
def device():
    """CUDA where there is one."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def gps():
    """The folder of over-the-air GPS recordings, which is not part of the project."""
    if not (folder := os.environ.get("TORCHBIDIR_GPS")):
        pytest.skip("no GPS recordings; set TORCHBIDIR_GPS to their folder")
    return Path(folder)
