import gc

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import HealthCheck, settings

import pmkalman as pk
from pmkalman.numeric import problem

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
problem.FEWEST_TO_REFRAME = 0  # so that the small problems of the tests take that route too


@pytest.fixture
def rng():
    return np.random.default_rng(20240607)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def short_garbage_collections():
    """Compiled models fill gigabytes. Once frozen, they are not searched for garbage again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def no_c_compiler(request):
    """PyTensor 2 compiles C even to fold a constant. Only the samplers' own tests wait for that."""
    flags = {} if request.path.name == "test_distribution.py" else {"cxx": ""}
    with pytensor.config.change_flags(**flags):
        yield


def fit_nile(y, draws, seed):
    """The keywords for the functions after a fit."""
    with pm.Model() as model:
        level, noise = pm.HalfNormal("sigma_level", 100), pm.HalfNormal("sigma_noise", 300)
        pk.StateSpace("flow", pk.Level(level) + pk.Noise(noise), observed=y)
        options = {"nuts_sampler": "nutpie", "tune": 400, "chains": 2, "progressbar": False}
        idata = pm.sample(draws, random_seed=seed, **options)
    return {"idata": idata, "model": model, "progressbar": False}


@pytest.fixture(scope="session")
def nile():
    return fit_nile(pk.datasets.nile(), 1000, 1)


@pytest.fixture(scope="session")
def until_1950():
    return fit_nile(pk.datasets.nile().loc[:1950], 2000, 2)
