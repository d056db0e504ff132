"""Newton's method with the smoother of one state, against the same with the general filter."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmkalman as pk
from pmkalman.kernels import shortcuts
from tests.reference import close, interpret

F = pk.families
FAMILIES = [F.Poisson(), F.NegativeBinomial(2.0), F.Binomial(40), F.StochasticVolatility()]


def by_both_routes(system, y, family, x):
    loglik = pk.loglik(system, y, family=family)
    function = interpret([x], [loglik, pt.grad(loglik, x)])
    with shortcuts.without("one_state"):
        general = function(0.6)
    return function(0.6), general


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**31),
    family=st.sampled_from(FAMILIES),
    memory=st.sampled_from([0.0, -0.7, 0.95, 1.0, 1.05]),
    unit=st.sampled_from([1e-60, 1.0, 1e60]),
    is_diffuse=st.booleans(),
    has_noise=st.booleans(),
    has_shocks=st.booleans(),
)
def test_any_system_of_one_state(seed, family, memory, unit, is_diffuse, has_noise, has_shocks):
    rng, x, n = np.random.default_rng(seed), pt.scalar(), 40

    def varying(values):
        return pk.TimeVarying(values.reshape((n, 1, 1)))

    y = np.where(rng.random(n) < 0.2, np.nan, 1.0 + rng.poisson(4, n))
    y[: rng.integers(4)] = np.nan
    design = rng.uniform(0.5, 1.5, n) * (rng.random(n) > 0.1)
    system = pk.System(
        transition=varying(memory * rng.uniform(0.98, 1.02, n)),
        design=varying(design / unit),
        state_cov=varying(x * rng.uniform(0, 0.3 * has_shocks * unit**2, n)),
        state_intercept=pk.TimeVarying(unit * rng.normal(0, 0.1, (n, 1))),
        obs_intercept=x,
        obs_cov=0.2 * has_noise,
        initial=pk.Initial.diffuse() if is_diffuse else pk.Initial.known(unit, unit**2),
    )
    for found, wanted in zip(*by_both_routes(system, y, family, x)):
        close(found, wanted, 1e-7)


@pytest.mark.parametrize("variance", [-0.1, np.nan, np.inf])
def test_an_impossible_variance_is_not_smoothed(variance):
    x = pt.scalar()
    system = pk.System(transition=1, design=1, state_cov=variance * x, initial=pk.Initial.diffuse())
    found, general = by_both_routes(system, np.arange(20.0), F.Poisson(), x)
    assert found[0] == general[0] == -np.inf
