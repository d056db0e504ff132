"""The ranking of regressors, against least squares, and what a summary lists."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmkalman as pk
from pmkalman.core.arrays import INTERPRETED
from tests.reference import close, model_of, posterior

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(60, 3)) * [1, 100, 0.01], columns=["idle", "minor", "major"])
Y = X @ [0, 0.005, -200] + RNG.normal(size=60)
FIT = posterior(noise_sigma=[1.0] * 4)
SYSTEM = pk.Regression(X) + pk.Noise()


def test_effects_are_per_sd_and_ranked():
    found = pk.rank_regressors(FIT, model=model_of(SYSTEM, Y[:50]), progressbar=False)
    assert list(found.index) == ["major", "minor", "idle"]
    own = X[:50][found.index]
    coefficients, sds = np.linalg.lstsq(own, Y[:50])[0], own.std(ddof=0).to_numpy()
    law = stats.norm(coefficients * sds, np.diag(np.linalg.inv(own.T @ own)) ** 0.5 * sds)
    wanted = (
        coefficients,
        law.mean(),
        law.ppf(0.975),
        abs(law.mean()) / abs(law.mean()).sum(),
        law.sf(0),
    )
    close(found[["coefficient", "effect", "upper_95", "share", "prob_positive"]].T, wanted)
    [axis] = pk.plot_regressors(found)
    assert [tick.get_text() for tick in axis.get_yticklabels()] == list(found.index)
    close(axis.lines[0].get_xdata(), law.mean())
    close([ends[1, 0] for ends in axis.collections[0].get_segments()], law.ppf(0.975))


def test_each_series_of_a_panel_has_its_own_ranking():
    panel = pd.DataFrame({"north": Y, "south": Y + 9 * X["idle"]}).unstack()
    model = model_of(pk.Regression(X) + pk.Noise(pk.AUTO), panel)
    found = pk.rank_regressors(
        posterior(noise_sigma=np.ones((4, 2))), model=model, progressbar=False
    )
    assert [found.loc[x].index[0] for x in ("north", "south")] == ["major", "idle"]
    assert pk.plot_regressors(found, series="south")[0].get_yticklabels()[0].get_text() == "idle"


def test_a_fit_without_fixed_coefficients_is_refused():
    with pytest.raises(ValueError, match="no Regression with fixed"):
        pk.rank_regressors(FIT, model=model_of(pk.Noise(), Y))


def rows_of(system, y, **options):
    model = model_of(system, y, **options)
    variables = [*model.free_RVs, *model.deterministics]
    drawn = pm.draw(variables, 4, random_seed=1, mode=INTERPRETED)
    dims = {
        x.name: (
            "draw",
            *model.named_vars_to_dims.get(x.name, (f"{x.name}_{i}" for i in range(x.ndim))),
        )
        for x in variables
    }
    coords = {dim: list(labels) for dim, labels in model.coords.items()}
    fit = xr.Dataset(
        {x.name: (dims[x.name], values) for x, values in zip(variables, drawn)}, coords
    )
    return list(pk.summary(fit, model=model, progressbar=False).index)


def test_a_summary_lists_what_people_report_under_its_labels():
    assert rows_of(pk.Cycle() + pk.Regression(X[["idle", "major"]], pk.AUTO), Y) == [
        "cycle_damping",
        "cycle_sigma",
        "regression_sigma[idle]",
        "regression_sigma[major]",
        "cycle_period",
    ]
    assert {"arima_ar[1]", "arima_ar[2]", "arima_sigma", "arima_mean", "arima_constant"} == set(
        rows_of(pk.ARIMA(order=(2, 0, 0)), Y)
    )
    rows = rows_of(pk.Factors(outputs=list(X)), X)
    assert {row.partition("[")[0] for row in rows} == {
        f"factors_{word}" for word in ("loadings", "ar", "sigma", "mean")
    }
    assert {"factors_loadings[major, 0]", "factors_ar[1, 0, 0]"} < set(rows)
    counts = pd.DataFrame({"north": abs(Y).round(), "south": 3}).unstack()
    rows = rows_of(pk.Level(), counts, family=pk.families.NegativeBinomial())
    assert "negative_binomial_alpha[south]" in rows and not any("offset" in row for row in rows)


def test_each_output_has_its_own_ranking_whatever_its_units():
    y, outputs = pd.DataFrame({"a": Y, "b": 1e3 * (Y + 9 * X["idle"])}), {"outputs": ["a", "b"]}
    model = model_of(pk.Regression(X, **outputs) + pk.Noise([1, 1e3], **outputs), y)
    found = pk.rank_regressors({}, model=model, progressbar=False)
    alone = pk.rank_regressors(FIT, model=model_of(SYSTEM, Y), progressbar=False)
    close(found.loc["a"], alone)
    assert pk.plot_regressors(found, output="b")[0].get_yticklabels()[0].get_text() == "idle"
