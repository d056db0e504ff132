"""Fixed states and rotating pairs give the same results in the moving frame as without it."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag

import pmkalman as pk
from pmkalman.families import NegativeBinomial, Poisson
from pmkalman.families.laplace import approximate
from pmkalman.families.part import with_family
from pmkalman.families.particles import exact_loglik, exact_paths
from pmkalman.kernels import shortcuts
from pmkalman.numeric.passes import COV, VAR, run_smoother
from pmkalman.numeric.problem import Problem, prepare
from pmkalman.numeric.simulation import with_error_lane
from tests.reference import Joint, close, interpret, random_spec

N = 40
X = np.random.default_rng(0).normal(size=(N, 2))
WEAK = pk.Initial.known(0.3, np.eye(3) + 0.2, time=1)
TERMS = {
    "level": lambda s: pk.Level(s),
    "ar": lambda s: pk.ARIMA([0.5, s], sigma=1, constant=s),
    "dummies": lambda s: pk.Seasonal(5, s, name="dummies"),
    "fixed dummies": lambda s: pk.Seasonal(3, 0, name="fixed"),
    "proper dummies": lambda s: pk.Seasonal(4, 0, name="proper", initial=WEAK),
    "harmonics": lambda s: pk.Seasonal(7, s, 3, name="week"),
    "fixed harmonics": lambda s: pk.Seasonal(11.5, 0, 1, name="wave"),
    "regression": lambda s: pk.Regression(X),
    "sampled regressor": lambda s: pk.Regression(s + X[:, :1] ** 2, name="sampled"),
    "drift": lambda s: pk.Regression(X**3, s, name="drift"),
}
SUMS = st.lists(st.sampled_from(list(TERMS)), min_size=2, max_size=5, unique=True)


def problem_of(system, y):
    system, data = prepare(system, y)
    return Problem.of(system, data.values)


def with_gaps(y, rng):
    y[..., rng.integers(0, N, 3), :] = np.nan
    return y


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def test_against_the_dense_gaussian(rng):
    """A pair, a fixed pair and a coefficient are diffuse. A cycle of three and an AR are not."""
    T = block_diag(rotation(0.7), rotation(2.0), 1.0, np.roll(np.eye(3), 1, 0), 0.6, rotation(1.3))
    spec = random_spec(rng, 20, 11, 2, k=5, varying=True)
    blocks = block_diag(np.zeros((5, 5)), np.ones((3, 3)), 1, np.ones((2, 2)))
    Q = np.diag([0.3, 0.3, 0, 0, 0, 0, 0, 0, 1, 0.1, 0.1])
    spec = spec.but(T=T, Q=Q, c=spec.c * Q.any(0), P1=spec.P1 * blocks)
    y, joint = spec.simulate(rng, 0.1), Joint(spec)
    problem = problem_of(spec.system(), y)
    assert problem.frame[:3] == (1, 5, 3)
    (mean, cov), found = joint.by_step(joint.x, y), run_smoother(problem, VAR)
    close(found.loglik, joint.loglik(y))
    close(found.states.mean, mean)
    close(found.states.var, cov.diagonal(axis1=1, axis2=2))
    last = run_smoother(problem, COV, first=19).states
    close(last.mean[0], mean[-1])
    close(last.cov[0], cov[-1])


@given(SUMS, st.booleans(), st.sampled_from([0, 25, N - 1]), st.integers(0, 2**30))
def test_the_smoother(names, is_noisy, first, seed):
    rng = np.random.default_rng(seed)
    is_noisy |= "level" not in names
    system = sum(TERMS[name](0.3) for name in names) + pk.Noise(0.5 * is_noisy)
    y = with_gaps(rng.normal(size=(2, N, 1)), rng)
    problem = with_error_lane(problem_of(system, y), rng)
    loadings = rng.normal(size=(1, 2, len(system.states))) * problem.Q.any(-1).ravel()
    more = {"signal": VAR, "loadings": (loadings, loadings)} if first == 0 else {}
    found = run_smoother(problem, VAR, first=first, paired=True, **more)
    wanted = run_smoother(problem, COV, first=0, paired=True, **more)
    close(found.loglik, wanted.loglik)
    for own, other in zip(found[:4], wanted[:4]):
        for moment in range(2 * (own.mean is not None)):
            close(own[moment], other[moment][..., first:, :], 1e-8)


@settings(max_examples=12)
@given(SUMS, st.booleans(), st.integers(0, 2**30))
def test_the_gradient(names, has_family, seed):
    rng, x = np.random.default_rng(seed), pt.tensor(shape=(len(names) + 1,))
    y = with_gaps(1.0 + rng.poisson(3, (2, N, 1)), rng)
    system = sum(TERMS[name](x[i]) for i, name in enumerate(names)) + pk.Noise(x[-1])
    loglik = pk.loglik(system, y, family=NegativeBinomial(9 * x[0]) if has_family else None)
    function = interpret([x], [loglik, pt.grad(loglik @ [1.0, 0.3], x)])
    point = rng.uniform(0.1, 0.4, len(names) + 1)
    with shortcuts.without("frame", "differencing"):
        wanted = function(point)
    with shortcuts.without("differencing"):
        for own, other in zip(function(point), wanted):
            close(own, other, 1e-8)


def test_regressors_that_explain_noiseless_data_stay_states():
    y = np.r_[X[:2] @ [1.0, 2.0], np.full(N - 2, np.nan)]
    close(run_smoother(problem_of(pk.Regression(X), y), VAR).states.mean[-1], [1, 2])


@pytest.mark.parametrize("season", ["proper dummies", "fixed dummies", "harmonics"])
def test_particles(season, rng):
    system = pk.Level(0.2) + TERMS[season](0.1) + pk.Regression(X[:, 0])
    y = with_gaps(rng.poisson(1.5, (N, 1)) * 1.0, rng)
    problem = problem_of(with_family(system, Poisson(), y), np.tile(y, (300, 1, 1)))

    def run():
        paths = exact_paths(problem, rng, 2)
        close(paths.theta, paths.signal, 1e-6)
        return exact_loglik(approximate(problem), rng, 200), paths.states[0]

    assert problem.frame
    with shortcuts.without("frame"):
        wanted = run()
    for own, other in zip(run(), wanted):
        assert stats.ks_2samp(own, other).pvalue.min() > 1e-5
