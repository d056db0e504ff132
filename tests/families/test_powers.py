"""`LogNormal` and `BoxCox`, against fits to data that SciPy has transformed."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pmkalman as pk
from pmkalman.core.arrays import INTERPRETED
from pmkalman.core.power import Power
from pmkalman.families import BoxCox, LogNormal, Poisson
from tests.reference import close, interpret, loglik_at, model_of, posterior, value

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2020-01", periods=36, freq="MS")
WHOLE = pd.Series(
    50 * np.exp(0.1 * RNG.normal(size=36).cumsum() + 0.1 * RNG.normal(size=36)), MONTHS
)
Y, LATER = WHOLE[:30].mask(np.arange(30) == 7), WHOLE[30:]
G, SYSTEM = stats.gmean(Y.dropna()), pk.Level(0.1) + pk.Noise(0.15)
QUIET = {"progressbar": False, "random_seed": 1}
POWERS = np.linspace(0, 1, 120)
FIT = posterior(box_cox_power=POWERS)


def z(y, power):
    return special.boxcox(y / G, power)


def back(values, power):
    return G * special.inv_boxcox(values, power)


def terms(y, power):
    jacobian = ((power - 1) * np.log(y / G) - np.log(G)).fillna(0).to_numpy()
    return pk.filter(SYSTEM, z(y, power)).loglik.to_numpy() + jacobian


@pytest.fixture(scope="module")
def model():
    return model_of(SYSTEM, Y, family=BoxCox())


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.floats(-3, 3))
def test_the_transform_and_its_inverse(power, log):
    own, y = Power(np.array(power), np.array(G)), G * np.exp([log])
    close(own.forward(y), z(y, power), 1e-12)
    close(own.inverse(z(y, power)), y, 1e-11)


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_the_likelihood_of_noise_is_lognormal(engine):
    system = pk.Regression(np.ones(30), coef=[4.0]) + pk.Noise(0.3)
    wanted = stats.lognorm(0.3, scale=np.exp(4)).logpdf(Y.dropna()).sum()
    close(value(pk.loglik(system, Y, engine, family=LogNormal())), wanted)


@pytest.mark.parametrize("power", [0.0, 1e-9, 0.4, 1.0, -0.5])
def test_the_value_and_its_gradient_in_the_power(power):
    symbol = pt.dscalar()
    loglik = pk.loglik(SYSTEM, Y, family=BoxCox(symbol))
    found, slope = interpret([symbol], [loglik, pytensor.grad(loglik, symbol)])(power)
    close(found, terms(Y, power).sum())
    close(slope, (terms(Y, power + 1e-5) - terms(Y, power - 1e-5)).sum() / 2e-5, 1e-6)


def test_units_add_a_constant_whatever_the_power(model):
    scaled = model_of(SYSTEM, 1000 * Y, family=BoxCox())
    for power in (0.1, 0.9):
        change = loglik_at(scaled, box_cox_power=power) - loglik_at(model, box_cox_power=power)
        close(change, -29 * np.log(1000))


def test_each_series_and_output_has_its_own_transform():
    frame = pd.DataFrame({"a": Y, "b": Y**2})
    each = [value(pk.loglik(SYSTEM, frame[x], family=BoxCox(p))) for x, p in zip(frame, (0.2, 0.7))]
    close(value(pk.loglik(SYSTEM, frame.unstack(), family=BoxCox([0.2, 0.7]))), each)
    two = pk.Level(0.1, outputs=["a", "b"]) + pk.Noise(0.15, outputs=["a", "b"])
    close(value(pk.loglik(two, frame, family=BoxCox([0.2, 0.7]))), sum(each))
    plain = value(pk.loglik(SYSTEM, -frame["b"]))
    close(value(pk.loglik(two, frame * [1, -1], family={"a": BoxCox(0.2)})), each[0] + plain)


def test_a_lognormal_forecast_is_that_of_the_logs_taken_back():
    future = pk.forecast(SYSTEM, 5, y=Y, family=LogNormal(), random_seed=1)
    logs = pk.forecast(SYSTEM, 5, y=np.log(Y), random_seed=1)
    close(future.observed, np.exp(logs.observed))
    law = stats.lognorm(logs.observed_sd, scale=np.exp(logs.observed_mean))
    close([future.observed_mean, future.observed_sd], [law.mean(), law.std()])
    close(pk.table(future), pk.table(logs, transform=np.exp))
    close(pk.table(future, transform=np.log), pk.table(logs))
    close(pk.plot_forecast(future, Y)[0].lines[-1].get_ydata(), law.mean()[:, 0])


def test_a_table_mixes_the_powers(model):
    future = pk.forecast(FIT, 2, model=model, **QUIET)
    each = [pk.forecast(SYSTEM, 2, y=z(Y, power), draws=1).isel(time=1) for power in POWERS]
    law = stats.norm(*([x[name].item() for x in each] for name in ("observed_mean", "observed_sd")))
    upper = optimize.brentq(lambda y: law.cdf(z(y, POWERS)).mean() - 0.975, 1, 1e3, xtol=1e-12)
    mean = np.nan_to_num(back(law.ppf((np.arange(4000)[:, None] + 0.5) / 4000), POWERS)).mean()
    close(pk.table(future)["upper_95"].iloc[1], upper)
    close(pk.table(future)["mean"].iloc[1], mean, 1e-4)
    with pytest.raises(ValueError, match="arithmetic"):
        pk.table(future * 2 + 30)


def test_scenarios_and_gaps_are_on_the_scale_of_the_data():
    options, logs = (
        {"y": Y, "family": LogNormal(), "random_seed": 1},
        {"y": np.log(Y), "random_seed": 1},
    )
    found = pk.forecast(SYSTEM, 6, given=LATER[3:], **options).observed
    close(found, np.exp(pk.forecast(SYSTEM, 6, given=np.log(LATER[3:]), **logs).observed))
    assert (found[:, 3:, 0] == LATER[3:].to_numpy()).all()
    parts, of_logs = pk.decompose(SYSTEM, **options), pk.decompose(SYSTEM, **logs)
    close([parts.observed, parts.fitted], np.exp([of_logs.observed, of_logs.signal]))
    close(parts.component_factors, np.exp(of_logs.components))
    close(
        pk.table(parts, variable="observed"),
        pk.table(of_logs, transform=np.exp, variable="observed"),
    )
    effect = pk.impact(SYSTEM, LATER, **options)
    wanted = pk.impact(SYSTEM, np.log(LATER), transform=np.exp, **logs)
    for name in ("effect", "earlier_prediction", "earlier_actual"):
        close(effect[name], wanted[name])
    close(pk.residuals(SYSTEM, **options).one_step, pk.residuals(SYSTEM, **logs).one_step)


def test_news_is_a_revision_of_the_median():
    found = pk.news(SYSTEM, LATER[:2], LATER.index[4], y=Y, family=LogNormal())
    logs = pk.news(SYSTEM, np.log(LATER[:2]), LATER.index[4], y=np.log(Y))
    close([found.previous, found.updated], np.exp([logs.previous, logs.updated]))
    close(found.share, logs.share / logs.revision * (found.updated - found.previous))
    close(found.surprise, LATER[:2] - np.exp(logs.previous.item()))


def test_scores_and_weights_have_the_jacobian(model):
    each = np.array([terms(pd.concat([Y, LATER]), power) for power in POWERS])
    found = pk.log_likelihood(FIT.copy(), "one_step", model=model, progressbar=False)["y"][0]
    close(found, np.delete(each[:, :30], 7, axis=1))
    weights = each[:, 30:].sum(1)
    updated = pk.update(FIT, LATER, model=model, **QUIET).reweighting["log_weight"]
    close(np.ravel(updated), weights - special.logsumexp(weights), 0.01)
    scores = pk.backtest(FIT, MONTHS[28], k_threshold=np.inf, model=model, **QUIET)
    close(scores.log_score, [-special.logsumexp(-each[:, 29], b=1 / 120)], 0.01)
    assert abs(scores.forecast_mean.item() / Y.iloc[-3:-1].mean() - 1) < 0.3


def test_leaving_out_compares_logs_with_levels():
    fit, found = posterior(noise_sigma=[0.1, 0.2]), []
    for y, family in ((Y, LogNormal()), (np.log(Y), None)):
        model = model_of(pk.Level(0.1) + pk.Noise(), y, family=family)
        found.append(pk.log_likelihood(fit.copy(), model=model, progressbar=False)["y"])
    close(found[0], found[1] - np.log(Y.dropna()).to_numpy())


def test_pymc_draws_on_the_scale_of_the_data():
    system = pk.Regression(np.ones(30), coef=[0.2]) + pk.Noise(0.1)
    model = model_of(system, Y, family=BoxCox(0.5))
    drawn = pm.draw(model["y"], 20, random_seed=1, mode=INTERPRETED)
    assert stats.kstest(z(drawn.ravel(), 0.5), stats.norm(0.2, 0.1).cdf).pvalue > 0.01
    anchored = pm.draw(model_of(SYSTEM, Y, family=LogNormal())["y"], 50, 1, mode=INTERPRETED)
    assert abs(np.median(anchored[:, 0]) / Y.iloc[0] - 1) < 0.3


def test_beside_counts_and_under_heavy_tails():
    y = pd.DataFrame({"price": Y, "sales": RNG.poisson(5, 30)})
    system = pk.Level(0.1, outputs=list(y)) + pk.Noise([0.15, 0], outputs=list(y))
    future = pk.forecast(system, 1, y=y, family=[LogNormal(), Poisson()], draws=4000, random_seed=1)
    wanted = pk.table(pk.forecast(SYSTEM, 1, y=Y, family=LogNormal()))
    close(pk.table(future.sel(output=["price"])), wanted, 0.03)
    fit, found = posterior(noise_sigma_precision=np.ones((50, 30))), []
    for data, family, own in ((Y, LogNormal(), np.array), (np.log(Y), None, np.log)):
        model = model_of(pk.Level(0.1) + pk.Noise(pk.HeavyTailed(0.1, 4)), data, family=family)
        found.append(pk.forecast(fit, 3, given=own(LATER[:2]), model=model, **QUIET).states)
    close(*found)


def test_a_mean_that_does_not_exist_is_withheld():
    with pytest.warns(UserWarning, match="do not exist"):
        rows = pk.table(pk.forecast(SYSTEM, 2, y=Y, family=BoxCox(-0.5)))
    assert rows.columns[0] == "median" and rows["mean"].isna().all()
    close(rows["median"], back(pk.forecast(SYSTEM, 2, y=z(Y, -0.5)).observed_mean[:, 0], -0.5))


def test_values_that_are_not_positive(model):
    with pytest.raises(ValueError, match="have 0 .*2020-04.*positive"):
        model_of(SYSTEM, Y.mask(np.arange(30) == 3, 0), family=LogNormal())
    with pytest.raises(ValueError, match="positive"):
        pk.update(FIT, -LATER, model=model)
    with pytest.raises(TypeError, match="parentheses"):
        model_of(SYSTEM, Y, family=BoxCox)
    y = pt.dvector()
    assert interpret([y], pk.loglik(SYSTEM, y, family=BoxCox(0.5)))([1.0, 0, 2]) == -np.inf


def test_a_pickled_family_keeps_its_default():
    model = model_of(SYSTEM, Y, family=pickle.loads(pickle.dumps(BoxCox())))
    assert [rv.name for rv in model.free_RVs] == ["box_cox_power"]


def test_data_that_come_later_set_the_geometric_mean():
    with pm.Model() as blank:
        pk.StateSpace("y", SYSTEM, steps=30, family=BoxCox(0.5))
    observed = pm.observe(blank, {"y": Y.to_numpy()})
    close(loglik_at(observed), terms(Y, 0.5).sum())
    wanted = pk.forecast(SYSTEM, 2, y=Y, family=BoxCox(0.5)).observed_mean
    close(pk.forecast({}, 2, model=observed, **QUIET).observed_mean[0, 0], wanted)


def test_a_mean_far_in_the_tail_is_withheld():
    with pytest.warns(UserWarning, match="median leads"):
        rows = pk.table(pk.forecast(pk.Level(1.0), 10, y=Y, family=LogNormal()))
    steps = np.arange(1, 11)
    close(rows["mean"], np.where(steps < 7, Y.iloc[-1] * np.exp(steps / 2), np.nan))


def test_sums_of_logarithms_are_pointed_out():
    quarters = WHOLE.where(MONTHS.month % 3 == 0)
    with pytest.warns(UserWarning, match="would multiply"):
        model_of(pk.Aggregated(SYSTEM, {0: "Q"}), quarters, family=LogNormal())
    with warnings.catch_warnings(action="error"):
        model_of(pk.Aggregated(SYSTEM, {0: "Q"}, "mean"), quarters, family=LogNormal())


@pytest.mark.slow
def test_a_fleet_names_the_value_that_it_cannot_take():
    data = {"good": WHOLE, "bad": WHOLE.mask(np.arange(36) == 3, 0)}
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning, match="positive"):
        fleet = pk.fit_many(
            lambda y: model_of(SYSTEM, y, family=BoxCox()),
            data,
            executor,
            chains=1,
            tune=100,
            **QUIET,
        )
    assert list(fleet) == ["good"] and "expected a positive number" in fleet.failures["bad"]
    grid = (np.arange(10) + 0.5) / 10
    own = model_of(SYSTEM, WHOLE, family=BoxCox())
    logs = [loglik_at(own, box_cox_power=x) for x in grid] + stats.beta(1.5, 1.2).logpdf(grid)
    assert (
        abs(fleet["good"].posterior["box_cox_power"].mean() - special.softmax(logs) @ grid) < 0.05
    )
