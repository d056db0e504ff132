import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import pmkalman as pk
from tests.reference import Joint, close, random_spec


def regression(rng, n=60, k=3):
    X = rng.normal(size=(n, k))
    return X, X @ rng.normal(size=k) + rng.normal(size=n)


@given(
    st.integers(0, 10**6),
    st.sampled_from([None, 1, 4, 7, 25, 99]),
    st.sampled_from([1.0, 0.9]),
    st.booleans(),
)
def test_matches_lstsq_on_each_window(seed, window, discount, with_prior):
    rng = np.random.default_rng(seed)
    (X, y), weights, with_prior = (
        regression(rng, 25),
        rng.uniform(0.5, 2, 25),
        with_prior or window == 1,
    )
    mean, cov = rng.normal(size=3), np.eye(3) + 0.5
    y[11] = np.nan
    found = pk.recursive_least_squares(
        X, y, weights, window, discount, (mean, cov) if with_prior else None, noise_var=2.0
    )
    for t in range(25):
        used = [i for i in range(max(t + 1 - (window or 99), 0), t + 1) if i != 11]
        scale = np.sqrt(weights[used] * discount ** (t - np.array(used)) / 2)
        rows = np.c_[X, y][used] * scale[:, None]
        if with_prior:
            root = np.linalg.inv(np.linalg.cholesky(cov)) * discount ** ((t + 1) / 2)
            rows = np.r_[rows, np.c_[root, root @ mean]]
        if len(rows) < 3:
            assert found.coef[t].isnull().all()
            continue
        close(found.coef[t], np.linalg.lstsq(rows[:, :3], rows[:, 3])[0])
        inverse = np.linalg.pinv(rows[:, :3])
        close(found.coef_cov[t], inverse @ inverse.T)


def test_residuals_and_cusums_match_statsmodels(rng):
    X, y = regression(rng)
    found, reference, ols = (
        pk.recursive_least_squares(X, y),
        sm.RecursiveLS(y, X).fit(),
        sm.OLS(y, X).fit(),
    )
    assert found.recursive_residual[:3].isnull().all()
    close(found.recursive_residual[3:], reference.resid_recursive[3:])
    close(found.cusum[3:], reference.cusum)
    close(found.cusum_squares[3:], reference.cusum_squares)
    close(found.coef_cov[-1] * found.residual_var[-1], ols.cov_params())
    points = np.arange(4, 61)
    close(found.cusum_upper[3:], reference._cusum_significance_bounds(0.05, points=points)[1], 5e-3)
    close(
        found.cusum_squares_lower[3:],
        reference._cusum_squares_significance_bounds(0.05, points=points)[0],
    )


def test_rolling_variance_and_residuals(rng):
    X, y = regression(rng)
    found, before = pk.recursive_least_squares(X, y, window=15), sm.OLS(y[25:40], X[25:40]).fit()
    close(found.residual_var[39], before.scale)
    spread = np.sqrt(1 + X[40] @ before.normalized_cov_params @ X[40])
    close(found.recursive_residual[40], (y[40] - X[40] @ before.params) / spread)


def test_blocks_with_full_weight_matrices(rng):
    sizes = [1, 3, 0, 2, 4, 1]
    X, y = [rng.normal(size=(s, 2)) for s in sizes], [rng.normal(size=s) for s in sizes]
    covs = [(root := rng.normal(size=(s, s + 2))) @ root.T for s in sizes]
    y[4][1] = np.nan
    found = pk.recursive_least_squares(X, y, [np.linalg.inv(cov) for cov in covs], window=3)
    for t in range(1, 6):
        rows = slice(max(t - 2, 0), t + 1)
        seen = ~np.isnan(target := np.concatenate(y[rows]))
        cov = linalg.block_diag(*covs[rows])[np.ix_(seen, seen)]
        reference = sm.GLS(target[seen], np.concatenate(X[rows])[seen], cov).fit()
        close(found.coef[t], reference.params)
        close(found.coef_cov[t], reference.normalized_cov_params)
    assert found.step.values.tolist() == np.repeat(range(6), sizes).tolist()


def test_a_million_rows_do_not_drift_and_bad_windows_leave_no_trace(rng):
    X, y = regression(rng, 1_000_000)
    X[1000:1100, 2], X[5000], y[7000] = X[1000:1100, 1], 1e9, 1e18
    coef = pk.recursive_least_squares(X, y, window=50).coef.values
    assert np.isnan(coef[1049:1100]).all()
    for t in (1100, 1101, 5050, 7050, 7051, 999_999):
        close(coef[t], np.linalg.lstsq(X[t - 49 : t + 1], y[t - 49 : t + 1])[0], 1e-12)


def test_the_filter_with_fixed_states_is_recursive_least_squares(rng):
    X, y = regression(rng)
    system = pk.System(
        transition=np.eye(3),
        design=pk.TimeVarying(X[:, None]),
        state_cov=np.zeros((3, 3)),
        obs_cov=4.0,
    )
    found, filtered = pk.recursive_least_squares(X, y, noise_var=4.0), pk.filter(system, y)
    close(found.coef, filtered.filtered_mean)
    close(found.coef_cov[2:], filtered.filtered_cov[2:])
    close(
        found.recursive_residual[3:],
        (2 * filtered.innovation / filtered.innovation_var**0.5)[3:, 0],
    )


def test_pandas_objects_are_matched_by_index(rng):
    (X, y), dates = regression(rng), pd.date_range("2020", periods=60)
    found = pk.recursive_least_squares(
        pd.DataFrame(X, dates, list("abc")).sample(frac=1, random_state=0),
        pd.Series(y, dates)[::-1],
    )
    close(found.coef, pk.recursive_least_squares(X, y).coef, 1e-14)
    assert found.indexes["time"].equals(dates) and found.regressor.values.tolist() == list("abc")


def test_extreme_units(rng):
    (X, y), units = regression(rng), np.array([1e-120, 1.0, 1e120])
    close(
        pk.recursive_least_squares(X * units, y).coef * units,
        pk.recursive_least_squares(X, y).coef,
        1e-12,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discount": 0}, r"discount must be a number in \(0, 1\]"),
        ({"discount": 1.1}, "discount"),
        ({"window": 0}, "window must be a whole number"),
        ({"weights": -np.ones(60)}, "weights is -1.0 at row 0"),
        ({"weights": np.ones(5)}, "weights has shape"),
        ({"y": np.ones(59)}, "X has shape"),
        ({"X": np.full((60, 3), np.nan)}, "X is NaN"),
        ({"prior": (0, np.zeros((3, 3)))}, "singular"),
        ({"prior": 3}, "pair"),
    ],
)
def test_bad_input(change, message, rng):
    with pytest.raises(ValueError, match=message):
        pk.recursive_least_squares(**dict(zip("Xy", regression(rng))) | change)


def test_collinear_columns_warn(rng):
    X, y = regression(rng)
    with pytest.warns(UserWarning, match="collinear"):
        assert pk.recursive_least_squares(np.c_[X, X[:, 0] - 0.1 * X[:, 1]], y).coef.isnull().all()


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("missing", [0.0, 0.35])
def test_dynamic_least_squares_equals_the_smoother_and_ends_at_the_filter(varying, missing, rng):
    spec = random_spec(rng, 15, 3, 2, k=3, varying=varying, dense=True).but(c=0, d=0)
    y, steps = spec.simulate(rng, missing), slice(None) if varying else 0
    found = pk.dynamic_least_squares(
        spec.Z[steps], y, spec.T[steps], np.linalg.inv(spec.H)[steps], np.linalg.inv(spec.Q)[steps]
    )
    joint, filtered = Joint(spec), pk.filter(spec.system(), y)
    mean, cov = joint.by_step(joint.x, y)
    close(found.path, mean)
    close(found.path_cov, cov)
    close(found.path, pk.smooth(spec.system(), y).smoothed_mean)
    close(found.path[-1], filtered.filtered_mean[-1])
    close(found.pivot[-1], np.linalg.inv(filtered.filtered_cov[-1]))


def test_dynamic_least_squares_with_a_varying_number_of_rows(rng):
    sizes, F = [1, 0, 3, 2, 0], rng.normal(size=(4, 2, 2))
    A, b = [rng.normal(size=(s, 2)) for s in sizes], [rng.normal(size=s) for s in sizes]
    moves = np.eye(8, 10, 2) - np.c_[linalg.block_diag(*F), np.zeros((8, 2))]
    wanted = np.linalg.lstsq(np.r_[linalg.block_diag(*A), 2 * moves], np.r_[*b, np.zeros(8)])[0]
    close(pk.dynamic_least_squares(A, b, F, dynamics_weights=4.0).path, wanted.reshape(5, 2))
    with pytest.raises(ValueError, match="do not determine the state"):
        pk.dynamic_least_squares([[1.0, 1.0]], rng.normal(size=9), np.eye(2))


@pytest.mark.parametrize("step", ["late", "early"])
def test_a_row_has_a_residual_whenever_earlier_rows_determine_its_prediction(step, rng):
    dummy = (np.arange(192) >= 170) == (step == "late")
    X, y = np.c_[np.ones(192), rng.normal(size=192), dummy], rng.normal(size=192)
    found = pk.recursive_least_squares(pd.DataFrame(X), y)
    assert np.flatnonzero(found.recursive_residual.isnull()).tolist() == [0, 1, 170]
    close(
        found.recursive_residual[2:170],
        sm.RecursiveLS(y, X[:, :2]).fit().resid_recursive[2:170],
        1e-7,
    )
    close((found.recursive_residual**2).sum(), np.linalg.lstsq(X, y)[1][0])
    assert found.cusum[2:].notnull().all()
