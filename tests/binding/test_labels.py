"""Where two things have labels they meet by label: any order gives the result of the plain one."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pmkalman as pk
from pmkalman._support.compat import from_groups
from tests.reference import close, value

QUIET = {"progressbar": False}
DATES = pd.date_range("2020", periods=12)
RNG = np.random.default_rng(3)
FRAME = pd.DataFrame(RNG.normal(size=(12, 3)) * [9, 0.1, 1], DATES, ["wild", "calm", "mild"])
SIGMA = pd.Series({"calm": 0.1, "mild": 1.0, "wild": 9.0})
PLAIN = SIGMA[FRAME.columns].to_numpy()


def loglik(system, y):
    return value(pk.loglik(system, y))


def one_by_one(build):
    return [loglik(build(SIGMA[name]), FRAME[name]) for name in FRAME]


BUILDS = {
    "level": lambda s: pk.Level(s) + pk.Noise(0.5),
    "transformed": lambda s: pk.Trend(0.1 * s**2, 0.1, 1 / (1 + s)) + pk.Noise(s),
    "arima": lambda s: pk.ARIMA(pk.stationary_ar((1 / (2 + s))[..., None]), sigma=s),
    "regression": lambda s: pk.Regression(np.arange(12.0), s[..., None]) + pk.Noise(1.0),
    "coefficients": lambda s: pk.Regression(np.arange(12.0), coef=s[..., None]) + pk.Noise(1.0),
    "matern": lambda s: pk.Matern(DATES, s, 2 + s) + pk.Noise(1.0),
    "start": lambda s: pk.Level(1.0, initial=pk.Initial.known(s[..., None], 1.0)),
}


@pytest.mark.parametrize("name", BUILDS)
def test_the_dims_of_a_parameter_meet_the_series_of_a_panel(name):
    with pm.Model(coords={"city": SIGMA.index}) as model:
        sigma = pm.HalfNormal("sigma", dims="city", default_transform=None)
        y = pk.StateSpace("y", BUILDS[name](sigma), observed=FRAME.unstack())
    terms = model.logp([y], sum=False)[0].eval({"sigma": SIGMA.to_numpy()}, mode="FAST_COMPILE")
    close(terms, one_by_one(BUILDS[name]))


def test_a_parameter_that_the_user_has_indexed_keeps_its_order():
    with pm.Model(coords={"city": SIGMA.index}):
        sigma = pm.Data("sigma", SIGMA.to_numpy(), dims="city")[[2, 0, 1]]
        close(loglik(BUILDS["level"](sigma), FRAME.unstack()), one_by_one(BUILDS["level"]))


def test_labelled_numbers_meet_the_series_and_each_other():
    wanted = one_by_one(lambda s: pk.Trend(s, 2 * s) + pk.Noise(s))
    other = xr.DataArray(SIGMA[::-1].rename_axis("city"))
    close(loglik(pk.Trend(SIGMA, 2 * other) + pk.Noise(PLAIN), FRAME.unstack()), wanted)
    with pytest.raises(ValueError, match="Give labels to both"):
        pk.filter(pk.Trend(SIGMA, 2 * PLAIN), FRAME.unstack())
    with pytest.raises(ValueError, match="'wild' has no entry"):
        pk.filter(pk.Level(SIGMA.rename({"wild": "Wild"})), FRAME.unstack())


def test_outputs_meet_by_label():
    names, corr = list(SIGMA.index), FRAME.corr()
    wanted = loglik(pk.Level(PLAIN, outputs=3, corr=corr.to_numpy()), FRAME)
    for system in (
        pk.Level(SIGMA.to_numpy(), outputs=names, corr=corr),
        pk.Level(SIGMA, outputs=3, corr=corr),
        pk.Level(SIGMA[::-1], outputs=names, corr=corr.iloc[::-1]),
        pk.System(
            transition=np.eye(3),
            design=pd.DataFrame(np.eye(3), names, names),
            state_cov=corr * np.outer(PLAIN, PLAIN),
        ),
    ):
        close(loglik(system, FRAME), wanted)
    with pytest.raises(ValueError, match="same list as outputs="):
        pk.Level(1.0, outputs=names) + pk.Noise(1.0, outputs=names[::-1])


def test_factors_vars_and_regressors_meet_by_label():
    loadings, ar = SIGMA.to_frame(), 0.1 * FRAME.corr() * [1, 2, 3]
    plain = pk.Factors(PLAIN[:, None], [[0.5]], PLAIN, mean=-PLAIN)
    close(
        loglik(pk.Factors(loadings, [[0.5]], SIGMA[::-1], mean=-SIGMA), FRAME), loglik(plain, FRAME)
    )
    plain = pk.VARMA(ar.to_numpy(), sigma=PLAIN)
    close(loglik(pk.VARMA(ar.iloc[::-1], sigma=SIGMA), FRAME), loglik(plain, FRAME))
    y = np.arange(12.0)
    close(loglik(pk.Regression(FRAME, SIGMA), y), loglik(pk.Regression(FRAME, PLAIN), y))
    with pm.Model(coords={"column": SIGMA.index}):
        coef = pm.Data("coef", SIGMA.to_numpy(), dims="column")
        found = loglik(pk.Regression(FRAME, coef=coef) + pk.Noise(1.0), y)
    close(found, loglik(pk.Noise(1.0), y - FRAME.to_numpy() @ PLAIN))


def test_a_start_meets_the_states_by_name():
    mean, y = pd.Series({"slope": 2.0, "level": -1.0}), np.arange(5.0)
    found, wanted = (pk.Trend(1, 1, initial=pk.Initial.known(m, 1)) for m in (mean, [-1, 2]))
    close(loglik(found, y), loglik(wanted, y))


def test_time_varying_rows_meet_the_data_by_label():
    y, errors = (pd.Series(v, DATES[:3]) for v in ([0, 0, 10.0], [1, 1, 100.0]))
    longer = errors.reindex(DATES, fill_value=5.0)
    for held in (errors[::-1], longer[::-1], xr.DataArray(errors[::-1])):
        level = pk.smooth(pk.Level(0) + pk.Noise(pk.TimeVarying(held)), y).smoothed_mean
        close(level, np.full((3, 1), 1e-3 / 2.0001))
    with pytest.raises(ValueError, match="no row for 2020-01-03"):
        pk.smooth(pk.Level(0) + pk.Noise(pk.TimeVarying(errors[:2])), y)
    with pytest.warns(UserWarning, match=r"wrap them in pk\.TimeVarying"):
        pk.filter(pk.Level(0) + pk.Noise(errors), y)
    system = pk.Level(0) + pk.Noise(pk.TimeVarying(errors))
    later = pd.Series([9.0, 4.0], DATES[[4, 3]])
    future = pk.forecast(system, 2, y=y, matrices={"obs_cov": later})
    close(future.observed_sd[:, 0] ** 2, np.array([4, 9]) + 1 / 2.0001)


def test_a_drifting_regression_follows_the_rows_of_its_data():
    x, y, sigma = FRAME["mild"], FRAME["wild"], np.arange(1.0, 13)[:, None]
    wanted = loglik(pk.Regression(x, pk.TimeVarying(sigma)), y)
    close(loglik(pk.Regression(x, pk.TimeVarying(sigma[::-1])), y[::-1]), wanted)


def test_regressors_in_a_tensor_have_the_labels_of_their_dims():
    y, later = pd.Series(np.arange(12.0), DATES), FRAME[:1].reset_index(drop=True)
    wanted = pk.forecast(pk.Regression(FRAME) + pk.Noise(1.0), 1, later, y=y).observed_mean
    with pm.Model(coords={"day": DATES[::-1], "column": FRAME.columns}):
        X = pm.Data("X", FRAME.to_numpy()[::-1], dims=("day", "column"))
        pk.StateSpace("y", pk.Regression(X) + pk.Noise(pm.HalfNormal("sigma")), observed=y)
        found = pk.forecast({"sigma": 1.0}, 1, later.iloc[:, ::-1], **QUIET)
    close(found.observed_mean[0, 0], wanted)


def panel_model(frame, **how):
    with pm.Model(coords={"series": frame.columns}) as model:
        sigma = pm.HalfNormal("sigma", **how or {"dims": "series"})
        pk.StateSpace("y", pk.Level(pt.as_tensor(sigma)) + pk.Noise(0.5), observed=frame.unstack())
    return model


def test_draws_meet_the_model_by_label():
    draws = xr.Dataset({"sigma": xr.DataArray(SIGMA.rename_axis("series"))})
    wanted = pk.forecast(BUILDS["level"](9.0), 1, y=FRAME["wild"]).observed_sd
    for frame in (FRAME, FRAME.iloc[:, ::-1]):
        for held in (draws, draws.sel(series=["wild", "mild", "calm"])):
            found = pk.forecast(held, 1, model=panel_model(frame), **QUIET)
            close(found.observed_sd.sel(series="wild")[0, 0], wanted)
    for part in (draws.sel(series=["wild"]), draws.sel(series="wild")):
        with pytest.raises(ValueError, match="select from the result"):
            pk.forecast(part, 1, model=panel_model(FRAME), **QUIET)


def test_draws_without_labels_refuse_a_panel_in_another_order():
    observed = xr.DataArray(FRAME.to_numpy().T[..., None], dims=("y_series", "y_time", "y_output"))
    observed = observed.assign_coords(y_series=list(FRAME.columns)).to_dataset(name="y")
    draws = xr.Dataset({"sigma": (("chain", "draw", "sigma_dim_0"), [[PLAIN]])})
    idata = from_groups({"posterior": draws, "observed_data": observed})
    pk.forecast(idata, 1, model=panel_model(FRAME, shape=3), **QUIET)
    with pytest.raises(ValueError, match="in another order than the fit"):
        pk.forecast(idata, 1, model=panel_model(FRAME.iloc[:, ::-1], shape=3), **QUIET)


def test_coordinates_that_contradict_the_data_are_refused():
    with pm.Model(coords={"day": DATES + pd.Timedelta(days=1), "city": list("abc"), "t": DATES}):
        with pytest.raises(ValueError, match="coordinate 'day'"):
            pk.StateSpace("y", pk.Level(1.0), observed=FRAME["wild"], dims="day")
        with pytest.raises(ValueError, match="'a' has no entry"):
            pk.StateSpace("y", pk.Level(1.0), observed=FRAME.unstack(), dims=("city", "t"))


def test_regressors_in_a_tensor_must_cover_the_data():
    y = pk.datasets.nile()
    with pm.Model(coords={"year": y.index + 3}), pytest.raises(ValueError, match="no row for 1871"):
        X = pm.Data("X", np.arange(100.0), dims="year")
        pk.StateSpace("y", pk.Regression(X) + pk.Noise(1), observed=y)
