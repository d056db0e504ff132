from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmkalman as pk
from pmkalman import families
from pmkalman._support.compat import group
from tests.reference import close, posterior

MONTHS = pd.period_range("2020-01", periods=52, freq="M")
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(RNG.integers(500, 2000, (52, 2)), MONTHS, ["north", "south"])
CASES = pd.DataFrame(RNG.poisson(PEOPLE * [0.1, 0.4]), MONTHS, PEOPLE.columns).iloc[:48]
FIT = posterior(sigma=[1e-4] * 400)


def model_of(y, family, **options):
    with pm.Model() as model:
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")), observed=y, family=family, **options)
    return model


def test_forecasts_are_counts_that_follow_the_future_exposures():
    rates = (CASES.sum() / PEOPLE[:48].sum()).to_numpy()[:, None]
    wanted = rates * PEOPLE[48:].T.to_numpy()
    with model_of(CASES.unstack(), families.Poisson(PEOPLE.iloc[::-1, ::-1].unstack())):
        future = pk.forecast(FIT, 4, random_seed=1)
        doubled = pk.forecast(FIT, 4, exposure=2 * PEOPLE[48:].unstack(), random_seed=1)
        with pytest.raises(ValueError, match="future exposures or trials. Pass exposure="):
            pk.forecast(FIT, 5)
        with pytest.raises(ValueError, match="exposure is -1"):
            pk.forecast(FIT, 5, exposure=-1)
    assert (future.observed % 1 == 0).all() and (pk.table(future).iloc[:, 1:] % 1 == 0).all(
        axis=None
    )
    for result, factor in ((future, 1), (doubled, 2)):
        close(result.observed_mean.mean(["chain", "draw"])[..., 0], factor * wanted, 2e-3)


def test_constant_trials_may_change_in_a_forecast_and_in_new_data():
    with model_of(CASES.north, families.Binomial(1000)):
        updated = pk.update(FIT, [12.0], exposure=100, random_seed=1)
        usual, few = (pk.forecast(updated, 2, exposure=n).observed_mean.mean() for n in (None, 10))
        with pytest.raises(ValueError, match="at most the number of trials"):
            pk.update(FIT, [12.0], exposure=10)
    share = (CASES.north.sum() + 12) / 48100
    close([usual, 100 * few], [1000 * share] * 2, 2e-3)


def test_components_on_both_scales_and_their_pictures():
    y, x = (
        CASES.south.mask(np.arange(48) == 5),
        pd.Series(np.arange(48) > 30, MONTHS[:48], name="law"),
    )
    with pm.Model():
        system = pk.Level(pm.HalfNormal("sigma")) + pk.Regression(x)
        pk.StateSpace("y", system, observed=y, family=families.Poisson(PEOPLE.south))
        parts, summary = pk.decompose(FIT, random_seed=1), pk.summary(FIT, random_seed=1)
        residuals, pit = pk.residuals(FIT), pk.loo_pit(FIT)
        states = pk.sample_states(FIT, "filtered")
    for axes, values in (
        (pk.plot_residuals(residuals), residuals.one_step[0].mean("draw")),
        (pk.plot_loo_pit(pit), pit.pit),
        (pk.plot_states(states), states.states[0].mean("draw")),
    ):
        close(axes[0].lines[0].get_ydata(), values[:, 0])
    close(parts.components.sum("component"), parts.signal)
    close(parts.component_factors.prod("component") * PEOPLE.south.values[:48, None], parts.fitted)
    assert parts.observed[0, :, 5].std() > 10 and (parts.observed[0, :, 4] == y.iloc[4]).all()
    before, after = (y[rows].sum() / PEOPLE.south[:48][rows & y.notna()].sum() for rows in (~x, x))
    assert abs(summary.loc["law", "mean"] - np.log(after / before)) < 0.003
    drawn = pk.plot_components(parts, transform=np.exp)[0].lines[0].get_ydata()
    close(drawn, y)


def test_predictive_draws_come_from_the_family():
    with pm.Model():
        known = pk.Level(0, initial=pk.Initial.known(1.0, 0))
        y = pk.StateSpace("y", known, 2000, family=families.NegativeBinomial(2, 3))
    draws, mean = pm.draw(y, random_seed=1, mode="FAST_COMPILE").ravel(), 3 * np.e
    for level in (1, 5, 15):
        assert abs((draws <= level).mean() - stats.nbinom.cdf(level, 2, 2 / (2 + mean))) < 0.035
    with model_of(CASES.north, families.Poisson(PEOPLE.north)):
        found = pm.sample_posterior_predictive(FIT, random_seed=1, progressbar=False)
    close(group(found, "posterior_predictive")["y"].sum("y_time").mean(), CASES.north.sum(), 5e-3)


@pytest.mark.slow
def test_a_fleet_with_default_priors_recovers_a_dispersion():
    def build_model(y, exposure):
        with pm.Model() as model:
            family = families.NegativeBinomial(exposure=exposure)
            pk.StateSpace("y", pk.Level(), observed=y, family=family)
        return model

    exposure = pd.Series(RNG.uniform(1, 9, 400))
    data = {"good": RNG.negative_binomial(4, 4 / (4 + 5 * exposure)), "bad": np.full(400, 0.5)}
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning, match="expected a count"):
        options = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1}
        fleet = pk.fit_many(
            build_model, data, executor, regressors=dict.fromkeys(data, exposure), **options
        )
    with build_model(data["good"], exposure):
        alpha = pk.summary(pk.correct(fleet["good"], random_seed=1), 0.99).loc[
            "negative_binomial_alpha"
        ]
    assert alpha.lower_99 < 4 < alpha.upper_99 < 7


def test_data_and_exposures_may_come_through_the_model():
    y, people = CASES.north.to_numpy(), PEOPLE.north.to_numpy()[:48]
    wanted = pk.smooth(pk.Level(1e-4), y, family=families.Poisson(people)).signal[-1].item()
    with pm.Model() as held:
        family = families.Poisson(pm.Data("people", np.ones(3)))
        pk.StateSpace(
            "y",
            pk.Level(pm.HalfNormal("sigma")),
            observed=pm.Data("counts", np.ones(3)),
            family=family,
        )
        pm.set_data({"people": people, "counts": y})
    with pm.Model() as blank:
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")), family=families.Poisson(people))
    for model in (held, pm.observe(blank, {"y": y[:, None]})):
        future = pk.forecast(FIT, 1, exposure=10, model=model, random_seed=1)
        close(future.observed_mean.mean(), 10 * np.exp(wanted), 2e-3)
    with pytest.raises(ValueError, match="expected a count"):
        pm.observe(blank, {"y": -y[:, None]})


def test_future_exposures_and_alphas_find_their_outputs():
    system, future = pk.Level(1e-5, outputs=2), PEOPLE.iloc[48:50, ::-1]

    def means(family, exposure):
        found = pk.forecast(system, 2, y=CASES, family=family, exposure=exposure, random_seed=1)
        return found.observed_mean

    both = (future * CASES.mean())[CASES.columns]
    for family in (families.Poisson(), [families.Poisson(), families.Poisson()]):
        close(means(family, future), both, 3e-3)
        close(means(family, dict(future)), both, 3e-3)
    close(means([families.Gamma(1e3), families.Poisson()], 2)[0], CASES.mean() * [1, 2], 3e-3)
    for exposure in (2, {"nrth": 2}):
        with pytest.raises(ValueError, match="keys are among the outputs"):
            means([families.Poisson(), families.Binomial(2000)], exposure)
    alphas = (pd.Series({"south": 3.0, "north": 50.0}), [50, 3])
    close(
        *(pk.smooth(system, CASES, family=families.NegativeBinomial(x)).signal_var for x in alphas)
    )


@pytest.mark.parametrize("kind", ["Poisson", "NegativeBinomial", "Binomial"])
def test_a_day_that_is_always_closed_has_a_forecast_of_zero(kind, rng):
    hours = 40 * (np.arange(35) % 7 < 6)
    family = getattr(pk.families, kind)(*[9.0] * (kind == "NegativeBinomial"), hours[:28])
    options = {"y": rng.binomial(hours[:28], 0.3), "family": family, "random_seed": 1}
    found = pk.forecast(pk.Level(0.01) + pk.Seasonal(7, 0), 7, exposure=hours[28:], **options)
    for name in ("observed", "observed_mean", "observed_sd", "fitted"):
        assert (found[name].isel(time=6) == 0).all()
    assert (abs(found.observed_mean[:6] - 12) < 5).all()
