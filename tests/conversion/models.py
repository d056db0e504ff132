"""Models of pymc-extras, and priors for any of them."""

from importlib.metadata import version

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from packaging.version import Version
from pymc_extras import statespace as pmss
from pymc_extras.statespace import structural as st
from pymc_extras.statespace.core.properties import Data, Parameter
from pymc_extras.statespace.core.statespace import PyMCStateSpace
from pymc_extras.statespace.models.DFM import BayesianDynamicFactor

STEPS, PAIR, QUIET = 14, ["a", "b"], {"verbose": False}
# Earlier releases lack some models, and miscount the constant of several outputs.
IS_RECENT = Version(version("pymc-extras")) >= Version("0.15")


class HandWritten(PyMCStateSpace):
    """Every matrix varies in time, through the data or through an array of fixed length."""

    def __init__(self, fixed_length=False):
        self.fixed_length = fixed_length
        super().__init__(k_endog=2, k_states=2, k_posdef=1, **QUIET)

    def set_parameters(self):
        shapes = {"rho": (), "x0": (2,), "P0": (2, 2), "sigma": (2,)}
        return tuple(Parameter(name=name, shape=shape) for name, shape in shapes.items())

    def set_data_info(self):
        return () if self.fixed_length else Data("u", (None,), ("time",), is_exogenous=True)

    def make_symbolic_graph(self):
        rho, x0, P0, sigma = (
            self.make_and_register_variable(name, info["shape"])
            for name, info in self.param_info.items()
        )
        u = (
            pt.as_tensor(np.cos(np.arange(STEPS)))
            if self.fixed_length
            else self.make_and_register_data("u", (None,))
        )
        each = u[:, None, None]
        varying = {
            "transition": rho * pt.sin(each) * np.eye(2) + np.eye(2, k=1),
            "selection": pt.switch(each > 0, 1.0, rho) * np.array([[1.0], [0.5]]),
            "state_cov": pt.exp(each * rho),
            "state_intercept": pt.stack([u * rho, u**2], axis=1),
            "design": np.eye(2) + each * np.eye(2, k=-1),
            "obs_intercept": u[:, None] * sigma,
            "obs_cov": pt.exp(each) * (pt.diag(sigma**2) + 0.1),
        }
        for name, matrix in (varying | {"initial_state": x0, "initial_state_cov": P0}).items():
            self.ssm[name] = matrix
        if hasattr(self.ssm, "declare_time_varying"):
            self.ssm.declare_time_varying(*varying)


def structural():
    return (
        st.LevelTrend(order=2, innovations_order=[0, 1], name="trend")
        + st.TimeSeasonality(4, name="quarters")
        + st.FrequencySeasonality(7.5, n=2, name="waves")
        + st.Cycle(name="cycle", estimate_cycle_length=True, dampen=True)
        + st.Autoregressive(order=[1, 0, 1], name="ar")
        + st.Regression(state_names=["price", "heat"], innovations=True, name="drivers")
        + st.MeasurementError(name="noise")
    ).build(**QUIET)


def two_series():
    both = {"observed_state_names": PAIR}
    return (
        st.LevelTrend(order=1, name="level", share_states=True, **both)
        + st.Autoregressive(order=1, name="ar", observed_state_names=["b"])
        + st.Regression(state_names=["price"], name="sales", **both)
        + st.Regression(state_names=["heat", "rain"], name="weather", observed_state_names=["a"])
        + st.MeasurementError(name="noise", **both)
    ).build(**QUIET)


def long_seasons():
    season = st.TimeSeasonality(3, duration=4, name="season")
    return (st.LevelTrend(order=1, name="level") + season + st.MeasurementError()).build(**QUIET)


def sarimax(order=(2, 0, 1), **options):
    return pmss.BayesianSARIMAX(order, **options, **QUIET)


def varmax(order=(2, 0), **options):
    return pmss.BayesianVARMAX(order=order, endog_names=PAIR, **options, **QUIET)


def ets(names=("y",), **options):
    order = ("A", "Ad", "A")
    return pmss.BayesianETS(order, endog_names=list(names), seasonal_periods=3, **options, **QUIET)


EXOG_OF_FACTORS = "exog_state_names" if IS_RECENT else "exog_names"
GIVEN, SETTLED = {"stationary_initialization": False}, {"stationary_initialization": True}
MODELS = {
    "structural": structural,
    "two series": two_series,
    "long seasons": long_seasons,
    "arma": lambda: sarimax(seasonal_order=(1, 0, 1, 4), exog_state_names=["price", "heat"]),
    "interpretable": lambda: sarimax(state_structure="interpretable", measurement_error=True),
    "integrated": lambda: sarimax((1, 1, 1), seasonal_order=(0, 1, 1, 3), **GIVEN),
    "var": lambda: varmax(exog_state_names=["price"], **SETTLED),
    "varma": lambda: varmax(
        (1, 1), exog_state_names={"a": ["x"], "b": ["x", "z"]}, measurement_error=True, **GIVEN
    ),
    "ets": lambda: ets(**SETTLED),
    "two ets": lambda: ets(PAIR, dense_innovation_covariance=True, measurement_error=True),
    "factors": lambda: BayesianDynamicFactor(
        1, 2, endog_names=["a", "b", "c"], error_order=1, **{EXOG_OF_FACTORS: ["x"]}, **QUIET
    ),
    "hand-written": HandWritten,
    "fixed length": lambda: HandWritten(fixed_length=True),
}
if IS_RECENT:
    MODELS["trend"] = lambda: sarimax((1, 0, 1), trend="ct")


def exogenous(theirs, steps=STEPS):
    """A longer table begins with the shorter one."""
    return {
        name: np.random.default_rng(at).normal(size=(steps, *own.type.shape[1:]))
        for at, (name, own) in enumerate(theirs._name_to_data.items())
    }


def add_priors(theirs, steps=STEPS):
    rng = np.random.default_rng(0)
    for name, values in exogenous(theirs, steps).items():
        pm.Data(name, values)
    for name, own in theirs._name_to_variable.items():
        shape = own.type.shape
        if name == "P0":
            pm.Deterministic(name, pt.diag(pm.Normal("spread", 1.0, shape=shape[0]) ** 2))
        elif name.endswith("_cov"):
            root = pm.Normal(f"{name}_root", np.eye(shape[0]) + 0.3)
            pm.Deterministic(name, root @ root.T)
        else:
            centre = 5.0 if "length" in name else 0.7 if "sigma" in name else 0.15
            pm.Normal(name, centre * rng.uniform(0.7, 1.3, shape), 0.05)


def series(theirs, gaps=False, steps=STEPS):
    values = np.random.default_rng(7).normal(size=(steps, theirs.k_endog))
    if gaps:
        values[[0, 5]] = values[8, 0] = np.nan
    index = pd.date_range("2020-01-01", periods=steps, freq="MS")
    return pd.DataFrame(values, index, list(theirs.observed_states))
