import matplotlib.pyplot as plt
import numpy as np
import pytensor
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def no_c_compiler(request):
    """PyTensor 2 compiles C even to fold a constant. Only the samplers' own tests wait for that."""
    flags = {} if request.path.name == "test_distribution.py" else {"cxx": ""}
    with pytensor.config.change_flags(**flags):
        yield
