import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmkalman as pk
from tests.reference import close, posterior

DAYS = pd.date_range("2024-01-01", periods=50)
RNG = np.random.default_rng(0)
X = pd.DataFrame({"control": RNG.normal(size=50)}, DAYS)
Y = 5 + 0.3 * X.control + 0.1 * RNG.normal(size=50) + 0.05 * (np.arange(50) >= 40)
SYSTEM = pk.Level(0) + pk.Regression(X) + pk.Noise(0.1)


def test_the_total_effect_is_that_of_a_regression():
    actual = Y[40:].mask(np.arange(10) == 3)
    found = pk.impact(SYSTEM, actual[::-1], y=Y[:40], draws=20000, random_seed=1)
    design = np.c_[np.ones(50), X]
    cov, summed = np.linalg.inv(design[:40].T @ design[:40]), design[40:][actual.notna()].sum(0)
    law = stats.norm(
        actual.sum() - summed @ cov @ design[:40].T @ Y[:40],
        0.1 * np.sqrt(9 + summed @ cov @ summed),
    )
    assert stats.kstest(found.cumulative_effect[:, -1, 0], law.cdf).pvalue > 1e-3
    assert abs(found.tail_probability.item() - min(law.cdf(0), law.sf(0))) < 0.01
    summary = pk.summary(found)
    close(summary.loc["average actual", "mean"], actual.mean())
    close(summary.loc["total effect", ["lower_95", "upper_95"]], law.interval(0.95), 0.03)
    close(summary.loc["relative effect", "median"], law.mean() / (actual.sum() - law.mean()), 0.05)
    assert len(pk.table(found)) == 10
    close(pk.plot_impact(found, Y)[0].lines[0].get_ydata(), pd.concat([Y[:40], actual]))


def test_a_transform_comes_before_the_comparison():
    plain, moved = (
        pk.impact(SYSTEM, Y[40:], transform=f, y=Y[:40], random_seed=1) for f in (None, np.exp)
    )
    close(moved.effect, np.exp(Y.values[40:, None]) - np.exp(plain.counterfactual))


def test_a_ratio_to_a_total_near_zero_is_withheld():
    with pytest.warns(UserWarning, match="withheld"):
        found = pk.impact(
            SYSTEM,
            Y[40:] - 5,
            y=Y[:40] - Y[:40].mean() - 0.3 * (X.control[40:].mean() - X.control[:40].mean()),
        )
    assert np.isnan(pk.summary(found).loc["relative effect", "mean"])
    assert np.isfinite(found.cumulative_effect).all()


def test_counts_in_a_panel():
    counts = pd.DataFrame(
        RNG.poisson(np.where(np.arange(50)[:, None] < 40, [200, 50], [100, 50])),
        DAYS,
        ["hit", "spared"],
    )
    with pm.Model():
        pk.StateSpace(
            "y",
            pk.Level(pm.HalfNormal("sigma")),
            observed=counts[:40].unstack(),
            family=pk.families.Poisson(),
        )
        fit = posterior(sigma=[1e-3] * 500)
        found = pk.impact(fit, counts.iloc[40:, ::-1].unstack(), random_seed=1)
        with pytest.raises(ValueError, match="expected a count"):
            pk.impact(fit, counts[40:].unstack() + 0.5)
    close(
        pk.summary(found).xs("relative effect", level="quantity")["mean"],
        counts[40:].mean() / counts[:40].mean() - 1,
        0.02,
    )
    assert found.tail_probability.sel(series="hit") == 1 / 501


def test_a_placebo_uses_no_hindsight():
    sigmas = np.linspace(0.05, 0.3, 4000)

    def draws(steps):
        terms = pk.filter(
            pk.Level(0) + pk.Regression(X) + pk.Noise(sigmas), Y[:steps], covariances=False
        ).loglik
        mass = np.exp(terms.sum("time").values)
        return posterior(
            sigma=np.interp((np.arange(4000) + 0.5) / 4000, mass.cumsum() / mass.sum(), sigmas)
        )

    def model_of(steps):
        with pm.Model() as model:
            pk.StateSpace(
                "y",
                pk.Level(0) + pk.Regression(X) + pk.Noise(pm.Uniform("sigma", 0.05, 0.3)),
                observed=Y[:steps],
            )
        return model

    found = pk.placebo(
        draws(40), ["2024-02-03", "2024-01-30"], 5, model=model_of(40), random_seed=1
    )
    wanted = pk.impact(draws(30), Y[30:35], model=model_of(30), random_seed=2).cumulative_effect
    assert not found.refit.any() and len(pk.table(found)) == 2
    assert (
        stats.ks_2samp(found.cumulative_effect[0].values.ravel(), wanted[0, :, -1, 0]).pvalue > 1e-3
    )
    close(
        pk.plot_placebo(found)[0].lines[0].get_xdata(),
        found.cumulative_effect.squeeze().mean("draw"),
    )
    real = pk.impact(SYSTEM, Y[40:], y=Y[:40], random_seed=1)
    [axis] = pk.plot_placebo(found, real)
    assert axis.get_yticklabels()[2].get_text() == "the event, first 5 steps"
    close(axis.lines[2].get_xdata(), real.cumulative_effect[:, 4].mean("draw"))
    with pytest.raises(ValueError, match="last 5 steps, but the event only 2"):
        pk.plot_placebo(found, real.isel(time=[0, 1]))


def test_a_backtest_of_a_labelled_panel_scores_its_series_together():
    panel = pd.DataFrame({"a": Y, "b": X.control}).unstack()
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")) + pk.Noise(1), observed=panel)
        found = pk.backtest(posterior(sigma=[0.3] * 50), DAYS[-3])
    close(found.log_score, pk.filter(pk.Level(0.3) + pk.Noise(1), panel).loglik.sum("series")[-2:])


def test_the_fit_before_the_event_is_one_step_ahead():
    found = pk.impact(SYSTEM, Y[40:], y=Y[:40], draws=4000, random_seed=1)
    design = np.c_[np.ones(50), X]
    cov = np.linalg.inv(design[:39].T @ design[:39])
    mean = design[39] @ cov @ design[:39].T @ Y[:39]
    law = stats.norm(mean, 0.1 * np.sqrt(1 + design[39] @ cov @ design[39]))
    assert stats.kstest(found.earlier_prediction[:, -1, 0], law.cdf).pvalue > 1e-3
    data, fit, _ = pk.plot_impact(found)[0].lines[:3]
    close(data.get_ydata(), Y)
    close(fit.get_ydata()[-1], mean, 0.01)
    released = found.drop_dims("fitted_time")
    close(pk.plot_impact(released)[0].lines[0].get_ydata(), Y[40:])


def test_a_later_window_is_not_joined_to_the_fit():
    found = pk.impact(SYSTEM, Y[40:], y=Y[:40], random_seed=1).isel(time=slice(5, None))
    lines = pk.plot_impact(found)[0].lines
    close(lines[0].get_ydata(), np.r_[Y[:40], np.nan, Y[45:]])
    assert lines[-1].get_xdata()[0] == DAYS[39]
