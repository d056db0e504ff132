"""`fit_mle` keeps its compiled likelihoods. Each fit must still be that of its own model."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pmkalman as pk
from pmkalman.estimation.objective import _compiled
from tests.reference import close


def noise_around(mean, y, **more):
    """The estimate of the sd is the root mean square of the data around that mean."""

    def build(sd):
        return pk.System(transition=0, design=0, state_cov=0, obs_intercept=mean(), obs_cov=sd**2)

    return abs(pk.fit_mle(build, {"sd": 1.0}, y, **more).params["sd"])


def spread(errors):
    return np.sqrt(np.nanmean(errors**2))


def test_one_function_serves_other_data_of_the_same_shape(rng):
    _compiled.cache_clear()
    for gap in range(3):
        y = rng.normal(size=30)
        y[gap] = np.nan
        close(noise_around(lambda: 0.5, y), spread(y - 0.5), 1e-6)
    assert _compiled.cache_info().misses == 1


@pytest.mark.parametrize("wrap", [np.asarray, pt.constant])
def test_an_array_that_changes_in_place_is_read_again(wrap, rng):
    y, means = rng.normal(size=30), np.zeros((30, 1))
    for _ in range(2):
        means[:] = rng.normal(size=means.shape)
        found = noise_around(lambda: pk.TimeVarying(wrap(means)), y)
        close(found, spread(y - means[:, 0]), 1e-6)


def test_each_shared_variable_is_read_at_its_present_value(rng):
    y, first, second = rng.normal(size=30), pytensor.shared(0.0), pytensor.shared(3.0)
    close(noise_around(lambda: first, y), spread(y), 1e-6)
    close(noise_around(lambda: second, y), spread(y - 3), 1e-6)
    first.set_value(1.0)
    close(noise_around(lambda: first, y), spread(y - 1), 1e-6)


def test_a_transform_follows_its_own_data(rng):
    for size in (1, 50):
        y = size * np.exp(rng.normal(size=30))
        found = noise_around(lambda: 0.0, y, family=pk.families.LogNormal())
        close(found, spread(np.log(y)), 1e-6)


def test_other_operations_and_other_orders_are_other_models():
    y = pk.datasets.nile()
    builds = [
        lambda a, b: pk.Level(a) + pk.Noise(b),
        lambda a, b: pk.Level(b) + pk.Noise(a),
        lambda a, b: pk.Level(2 * b) + pk.Noise(a),
        lambda a, b: pk.Level(3 * b) + pk.Noise(a),
        lambda a, b: pk.Level(3 + b) + pk.Noise(a),
    ]
    for build in builds:
        fit = pk.fit_mle(build, {"a": 60, "b": 60}, y)
        close(abs(fit.params["a"]) ** 2, 1469.2 if build is builds[0] else 15098.5, 1e-4)
        close(pk.filter(fit.system, y).loglik.sum(), fit.loglik)


def test_a_sigma_of_exactly_zero_can_be_the_maximum():
    """A negative one is impossible, so the curvature can only be found on one side."""
    y = np.resize([4.0, 6.0], 50)
    fit = pk.fit_mle(lambda sigma: pk.Level(sigma) + pk.Noise(1.0), {"sigma": 0.1}, y)
    assert fit.converged and fit.params["sigma"] < 1e-6


@pytest.mark.parametrize("bounds", [None, {"sigma": (0, None)}])
def test_a_search_that_lands_on_a_sigma_of_zero_goes_on(bounds):
    """From this start, the first step ends exactly there."""
    y = np.resize([-1.0, 1.0], 60) + np.linspace(0, 1.2, 60)

    def build(sigma):
        return pk.Level(sigma) + pk.Noise(1.0)

    grid = np.linspace(0, 0.2, 201)
    logliks = pk.filter(build(grid), y).loglik.sum("time").to_numpy()
    fit = pk.fit_mle(build, {"sigma": 0.3}, y, bounds)
    assert fit.converged and 0 < logliks.argmax() < 200 and fit.loglik >= logliks.max()


def test_the_aic_counts_a_diffuse_state_for_each_series_of_the_system():
    def build(level, noise):
        return pk.Level(level * np.array([1.0, 2.0, 3.0])) + pk.Noise(noise)

    fit = pk.fit_mle(build, {"level": 30, "noise": 100}, pk.datasets.nile())
    close(fit.aic, 2 * (2 + 3) - 2 * fit.loglik)
