"""Where features meet: a component, a wrapper, a family or scale, a form of the data, a function.

Each draw must give what clean arrays give, or a clear refusal. For a long run, set
PMKALMAN_MEETINGS to the number of draws.
"""

import os
import traceback
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmkalman as pk
from pmkalman.core.arrays import INTERPRETED
from tests.reference import posterior

FITTED, LATER, DRAWS = 30, 6, 50
MONTHS = pd.date_range("2020-01", periods=FITTED + LATER, freq="MS")
SHOPS, OUTPUTS = ["north", "south"], ["a", "b"]
# Inner rows that have no values. The form "gaps" leaves them out.
GAPS = [9, 10, 16, FITTED + 1]

COMPONENTS = {
    "level": lambda s, o, X: pk.Level(s, **o),
    "trend": lambda s, o, X: pk.Trend(s, 0.01, 0.8, **o),
    "season": lambda s, o, X: pk.Level(s, **o) + pk.Seasonal(4, **o),
    "held season": lambda s, o, X: pk.Level(s, **o) + pk.Seasonal(2, duration=3, **o),
    "cycle": lambda s, o, X: pk.Level(0.05, **o) + pk.Cycle(sigma=s, **o),
    "regression": lambda s, o, X: pk.Level(s, **o) + pk.Regression(X, **o),
    "drift": lambda s, o, X: pk.Level(0.05, **o) + pk.Regression(X, s, centre=True, **o),
    "shrinkage": lambda s, o, X: pk.Level(s, **o) + pk.Regression(X, shrinkage=True, **o),
    "arma": lambda s, o, X: (
        pk.VARMA(0.5 * np.eye(2), sigma=s, **o) if o else pk.ARIMA(order=(1, 1, 1), sigma=s)
    ),
    "factor": lambda s, o, X: pk.Factors(sigma=s, outputs=o.get("outputs", 1)),
    "own": lambda s, o, X: pk.Level(0.05, **o) + Fading(sigma=s, **o),
}
WRAPPERS = ["none", "none", "lagged", "quarterly", "aggregated"]
KINDS = ["gaussian", "gaussian", "heavy", "volatile", "poisson", "binomial", "gamma", "returns"]
KINDS += ["logs", "powers", "sparse"]
FORMS = ["dated", "periods", "reversed", "gaps", "text", "zoned", "month ends", "xarray", "counted"]


@pk.component(memory=pk.priors.Share(8, 2), sigma=pk.priors.Scale(0.5))
def Fading(memory, sigma):
    return pk.System(
        transition=memory, design=1, state_cov=sigma**2, initial=pk.Initial.stationary()
    )


@dataclass
class Case:
    component: str
    wrapper: str
    kind: str
    form: str
    function: str
    is_panel: bool
    width: int
    seed: int

    def __post_init__(self):
        rng, shape = np.random.default_rng(self.seed), (1 + self.is_panel, len(MONTHS), self.width)
        theta = 0.05 * rng.normal(size=shape).cumsum(1)
        self.X, self.trials = rng.normal(size=(*shape[:2], 2)), rng.integers(30, 60, shape) * 1.0
        self.y = {
            "poisson": rng.poisson(self.trials * np.exp(theta)),
            "binomial": rng.binomial(self.trials.astype(int), 0.5 + 0.2 * np.tanh(theta)),
            "gamma": rng.gamma(5, np.exp(theta) / 5),
            "sparse": rng.poisson(np.exp(theta) * (MONTHS.month % 4 > 0)[:, None]),
            "returns": rng.normal(0, np.exp(theta)),
        }.get(self.kind, 9 + theta + 0.1 * rng.normal(size=shape)) * 1.0
        self.y[:, GAPS] = self.y[:, :2] = np.nan
        if self.wrapper in ("quarterly", "aggregated"):
            self.y[:, MONTHS.month % 3 > 0, -1] = np.nan

    def stamps(self, form):
        return {
            "periods": MONTHS.to_period(),
            "text": MONTHS.strftime("%b %Y"),
            "zoned": MONTHS.tz_localize("America/New_York"),
            "month ends": MONTHS + pd.offsets.MonthEnd(),
            "counted": pd.RangeIndex(len(MONTHS)),
        }.get(form, MONTHS).rename("time")

    def given(self, values, rows, form, columns=OUTPUTS):
        """Some rows of an array, in a form that people have."""
        if form == "array":
            return values[:, rows] if self.is_panel else values[0, rows]
        steps = [
            x
            for x in range(len(MONTHS))[rows]
            if form != "gaps" or values is not self.y or x not in GAPS
        ]
        frames = {
            shop: pd.DataFrame(own[steps], self.stamps(form)[steps], columns[: own.shape[1]])
            for shop, own in zip(SHOPS, values)
        }
        frame = pd.concat(frames, names=["series"]) if self.is_panel else frames["north"]
        if form == "xarray":
            return frame.to_xarray().to_dataarray("output")
        if form == "reversed" and rows.start:
            return frame.iloc[::-1, ::-1]
        if form == "reversed":  # the fitted rows set the order of the series and the columns
            return frame.iloc[np.argsort(-np.tile(steps, len(values)), kind="stable")]
        return frame

    def model(self, form):
        past, outputs = slice(FITTED), {"outputs": OUTPUTS} if self.width > 1 else {}
        sigma = {"heavy": pk.HeavyTailed(), "volatile": pk.Volatile()}.get(self.kind, pk.AUTO)
        system = COMPONENTS[self.component](
            sigma, outputs, self.given(self.X, past, form, ["u", "v"])
        )
        last = OUTPUTS[1] if outputs else 0
        if self.wrapper == "aggregated" and form != "array":
            system = pk.Aggregated(system, {last: "Q"}, "mean")
        elif self.wrapper != "none":
            system = pk.Lagged(system, {last: np.ones(3) / 3})
        trials = self.given(self.trials, past, form)
        family = {
            "poisson": pk.families.Poisson(trials),
            "binomial": pk.families.Binomial(trials),
            "gamma": pk.families.Gamma(),
            "logs": pk.families.LogNormal(),
            "powers": pk.families.BoxCox(),
            "sparse": pk.families.NegativeBinomial(),
            "returns": pk.families.StochasticVolatility(),
        }.get(self.kind)
        with pm.Model() as model:
            system += pk.Noise(**outputs)
            pk.StateSpace("y", system, observed=self.given(self.y, past, form), family=family)
        return model

    def inputs(self, form):
        later, found = slice(FITTED, None), {}
        if self.component in ("regression", "drift", "shrinkage"):
            found["regressors"] = self.given(self.X, later, form, ["u", "v"])
        if self.kind in ("poisson", "binomial") and self.function != "news":
            found["exposure"] = self.given(self.trials, later, form)
        return found

    def answer(self, form, model, fit):
        """The numbers that the function gives."""
        y, inputs = self.given(self.y, slice(FITTED, None), form), self.inputs(form)
        time = range(len(MONTHS)) if form == "array" else self.stamps(form)
        seeded = {"model": model, "progressbar": False, "random_seed": 1}
        return FUNCTIONS[self.function](fit, y, time, inputs, seeded, self.width)


def updated(fit, y, time, inputs, seeded, width):
    return pk.sample_states(pk.update(fit, y, **inputs, **seeded).posterior, **seeded).state_mean


def unseeded(seeded):
    return {"model": seeded["model"], "progressbar": False}


def drawn(axes):
    return np.concatenate([np.ravel(axis.lines[-1].get_ydata())[-1:] for axis in axes])


FUNCTIONS = {
    "forecast": lambda f, y, t, i, s, p: pk.table(pk.forecast(f, LATER, **i, **s)),
    "times": lambda f, y, t, i, s, p: pk.forecast(f, t[FITTED:], **i, **s).observed,
    "origin": lambda f, y, t, i, s, p: pk.forecast(f, 3, origin=t[20], **s).observed_mean,
    "nowcast": lambda f, y, t, i, s, p: pk.forecast(f, t[10:11], **s).observed_mean,
    "given": lambda f, y, t, i, s, p: pk.forecast(f, LATER, given=y, **i, **s).states,
    "impact": lambda f, y, t, i, s, p: pk.summary(pk.impact(f, y, **i, **s))["mean"],
    "news": lambda f, y, t, i, s, p: (
        pk.news(f, y, (t[-1], 0 if isinstance(t, range) and p == 1 else "a"), **i, **s).share
    ),
    "update": updated,
    "backtest": lambda f, y, t, i, s, p: pk.backtest(f, t[26], k_threshold=np.inf, **s).log_score,
    "states": lambda f, y, t, i, s, p: pk.sample_states(f, **s).states,
    "decompose": lambda f, y, t, i, s, p: pk.decompose(f, **s).components[..., 2:, :, :],
    "residuals": lambda f, y, t, i, s, p: pk.residuals(f, **s).one_step[..., -1, :],
    "loo": lambda f, y, t, i, s, p: pk.log_likelihood(f, **unseeded(s))["y"],
    "summary": lambda f, y, t, i, s, p: pk.summary(f, **s)["mean"],
    "history": lambda f, y, t, i, s, p: pk.historical_decomposition(f, **s).contributions[
        ..., 2:, :, :
    ],
    "responses": lambda f, y, t, i, s, p: (
        pk.impulse_response(f, 3, origin=t[20], **unseeded(s)).response
    ),
    "ranking": lambda f, y, t, i, s, p: pk.rank_regressors(f, **s)["effect"],
    "picture": lambda f, y, t, i, s, p: drawn(
        pk.plot_forecast(pk.forecast(f, LATER, **i, **s).isel(series=0, missing_dims="ignore"))
    ),
}


def outcome(call):
    """The numbers and None, or None and a refusal. Any other error, or a silent NaN, fails."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = call()
        except ValueError as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if f"{os.sep}pmkalman{os.sep}" not in last.filename or not last.line.startswith(
                "raise"
            ):
                raise
            return None, str(error)
    ours = [
        str(x.message)
        for x in caught
        if x.category is UserWarning and "absent" not in str(x.message)
    ]
    assert ours or not np.isnan(np.asarray(found, float)).any()
    assert not [x for x in caught if x.category is RuntimeWarning and "pmkalman" in x.filename]
    return np.asarray(found, float), None


def draw_case(seed):
    rng = np.random.default_rng(seed)
    lists = (
        list(COMPONENTS),
        WRAPPERS,
        KINDS,
        FORMS,
        list(FUNCTIONS),
        [False, False, True],
        [1, 2],
    )
    case = Case(*(options[rng.integers(len(options))] for options in lists), seed)
    if case.wrapper == "aggregated" and case.form == "counted":
        case.wrapper = "quarterly"
    return case


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("PMKALMAN_MEETINGS", 24))))
def test_a_meeting(seed):
    case = draw_case(seed)
    print(case)
    clean = "dated" if case.wrapper == "aggregated" else "array"  # sums by quarter need dates
    with warnings.catch_warnings(action="ignore"):
        models = {form: case.model(form) for form in (clean, case.form)}
        free = models[clean].free_RVs
        prior = pm.draw(free, DRAWS, random_seed=1, mode=INTERPRETED)
    # Near the middle of the prior, as a posterior would be.
    fit = posterior(**{x.name: 0.8 * np.median(d, 0) + 0.2 * d for x, d in zip(free, prior)})
    wanted, refusal = outcome(lambda: case.answer(clean, models[clean], fit))
    found, own_refusal = outcome(lambda: case.answer(case.form, models[case.form], fit))
    print(refusal, own_refusal)
    assert (refusal is None) == (own_refusal is None), refusal or own_refusal
    if refusal is None:
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)
