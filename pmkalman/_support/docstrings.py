"""The passages that several docstrings have in common, and the decorator that fills them in."""

import inspect
import re
import textwrap
from typing import TypeVar

_Documented = TypeVar("_Documented")
_PLACEHOLDER = re.compile(r"^( *)\$(\w+)$", re.MULTILINE)


def fill_docstring(documented: _Documented) -> _Documented:
    """Replace each docstring line that reads ``$key`` by that passage, at the same indentation."""
    if documented.__doc__:  # `python -OO` drops it
        documented.__doc__ = _PLACEHOLDER.sub(
            lambda line: textwrap.indent(inspect.cleandoc(PASSAGES[line[2]]), line[1]),
            documented.__doc__,
        )
    return documented


PASSAGES = {
    # The arguments of components.
    "component_parameters": """
        Each parameter takes a number or a PyMC variable, and its leading axes give each series
        of a panel its own value. A parameter that is `AUTO` gets a
        :doc:`default prior </priors>` on the scale of the data when the system is passed to
        `StateSpace`. Wrap the standard deviation of a shock in `HeavyTailed` to allow for
        outliers, or in `Volatile` to let it change over time.
    """,
    "outputs": """
        outputs : int or sequence of labels, optional
            For multivariate data, the number of observed variables (outputs), or their column
            names. Each output gets its own copy of the component, and the last axis of a
            standard deviation then has one entry for each output. By default there is one
            output.
    """,
    "corr": """
        corr : array_like or tensor of shape (p, p), optional
            The correlation matrix of the shocks across the p outputs, or `AUTO` for an LKJ
            prior. It needs `outputs`, and a separate shock for each output. By default the
            shocks are independent.
    """,
    "shared": """
        shared : bool, default False
            If True, all outputs share one set of states, instead of each having its own.
    """,
    "name": """
        name : str, optional
            The name of the component, which also labels its states and its default priors. Give
            one when a sum has two components of the same kind, since the names of states must
            differ.
    """,
    "initial": """
        initial : Initial, optional
            The distribution of the initial state, such as ``pk.Initial.known(mean, cov)``. It
            replaces the component's own start.
    """,
    "times": """
        times : array_like or pandas.Index
            The time of each row of the data, as numbers or dates. Usually this is the index of
            the data. The shape is (n,) or (series, n). Pass the (series, time) MultiIndex of a
            panel to let each series keep its own times.
    """,
    "unit": """
        unit : str, default "D"
            The unit of time when `times` are dates, as a string that `pandas.Timedelta`
            accepts. The default is one day. The parameters are measured in this unit.
    """,
    "initial_at_first_time": """
        initial : Initial, optional
            The distribution of the initial state, which replaces the component's own start. A
            known start always applies at the first time stamp.
    """,
    "component": """
        System
            The component. Add it to others with ``+``, and pass the sum to `StateSpace`.
    """,
    # The arguments of families.
    "link": """
        Here θ is the output of the system, which acts as the linear predictor. Pass the family
        to `pmkalman.StateSpace` as ``family=``. The states are integrated out by the Laplace
        approximation, so call `pmkalman.correct` after sampling to remove its error.
    """,
    "family_exposure": """
        exposure : float, array_like or pandas object, default 1
            The size of the population at risk, or the length of the period. Give one number, a
            Series with one number for each series or output, or an object shaped like the data.
            Exposures are matched to the data by date if both have an index, like regressors.
            Rows after the end of the data are used in forecasts.
    """,
    # The data and their distribution.
    "numeric_system": """
        system : System
            The state-space model. All its parameters must be plain numbers, not PyMC variables
            or `AUTO`.
    """,
    "data": """
        y : array_like, pandas object or xarray object
            The data, of shape (n,) or (n, p) for n time steps and p outputs. A panel has the
            shape (..., n, p), or a (series, time) MultiIndex. NaN marks a missing value.
    """,
    "family": """
        family : family, list or dict, optional
            The distribution of the observations, such as ``pk.families.Poisson()``. By default
            they are Gaussian. A single family applies to all outputs. To give each output its
            own, pass a list, or a dict by the name of the output, with None for a Gaussian one.
    """,
    "repeats": """
        repeats : bool, default False
            If True, rows with the same time stamp are several observations of one time step,
            such as polls published on the same day. Each row has its own regressors and its own
            noise. Dates that follow no regular calendar are placed on a daily one.
    """,
    "engine": """
        engine : {"compiled", "scan"}, default "compiled"
            Whether the Kalman filter runs as a Numba kernel or as a plain `pytensor.scan`. Both
            give the same numbers, and the kernel is much faster. JAX samplers switch to the
            scan automatically.
    """,
    # The arguments of the functions that take a fit.
    "idata": """
        idata : InferenceData or DataTree
            The result of `pm.sample`.
    """,
    "idata_or_system": """
        idata : InferenceData, DataTree or System
            The result of `pm.sample`. One group such as ``idata.prior``, the result of
            `az.extract` and the dict from `pm.find_MAP` also work. To use fixed parameter
            values instead of a posterior, pass a `System` of plain numbers, and give the data
            as `y`.
    """,
    "idata_or_system_alone": """
        idata : InferenceData, DataTree or System
            The result of `pm.sample`. To use fixed parameter values instead of a posterior,
            pass a `System` of plain numbers. It needs the data `y` only if it varies over time.
    """,
    "y": """
        y : array_like, pandas object or xarray object, optional
            The data, with time along the rows and NaN for a missing value. Give them only when
            `idata` is a `System`. For a fit they are read from the model.
    """,
    "family_of_y": """
        family : family, list or dict, optional
            The distribution of `y`, such as ``pk.families.LogNormal()``, or one for each output
            in a list or a dict. The default is Gaussian. Give it only when `idata` is a
            `System`.
    """,
    "model": """
        model : pymc.Model, optional
            The model that was fitted. It can be left out inside a ``with model:`` block.
    """,
    "var_name": """
        var_name : str, optional
            The name of the `StateSpace` variable to use. It is needed only if the model has
            several.
    """,
    "random_seed": """
        random_seed : int or numpy.random.Generator, optional
            The seed of the random draws. Set it to make the result reproducible.
    """,
    "progressbar": """
        progressbar : bool, default True
            Whether to show a progress bar.
    """,
    "regressors": """
        regressors : array_like, DataFrame or dict, optional
            The values of the regressors after the fitted data, in the same form as the X of
            `Regression`. Columns are matched by name, and rows by date. For several
            `Regression` components, pass one frame with all their columns, or a dict by
            component or by column. They can be left out if the fitted X already has rows for
            these times, unless X is in `pm.Data`.
    """,
    "exposure": """
        exposure : float, array_like, DataFrame or dict, optional
            The exposures or numbers of trials of the family after the fitted data, in the same
            form as the fitted ones, or in a dict by output. They can be left out if the family
            was given a single number, or already has rows for these times. For a
            `families.Custom` family, pass a dict with the later rows of its parameters, by
            name.
    """,
    "matrices": """
        matrices : dict, optional
            The values of any `TimeVarying` arrays after the fitted data. The keys are argument
            names of `System`, and each value has time as its first axis, as in
            ``{"design": Z}``. A value may be an expression of the model's variables. Later rows
            of the fitted array are not used.
    """,
    "draws": """
        draws : int, optional
            The number of simulated paths. By default there is one for each posterior draw, or
            1,000 for a `System`. If you set it for a posterior, the paths form one chain and
            use the posterior draws evenly. Set it for a point estimate with a family, because
            the intervals then come from the paths.
    """,
    "effect_transform": """
        transform : callable, optional
            A function that is applied to the data and to the forecast paths before they are
            compared. For example, pass `numpy.exp` if you fitted the logarithm of the data.
    """,
    "sample_kwargs": """
        sample_kwargs : dict, optional
            Keyword arguments for `pm.sample`, used when the model has to be refitted. By
            default a refit has as many chains and draws as `idata`.
    """,
    "restrictions": """
        long_run : bool, default False
            If True, identify the shocks by the long-run restrictions of Blanchard and Quah
            (1989). Summed over all lags, the first shock raises the first output, the second
            shock raises the second output and leaves the first unchanged, and so on. It cannot
            be combined with `signs`.
        signs : dict, optional
            Identify the shocks by sign restrictions (Rubio-Ramírez, Waggoner and Zha 2010).
            Name each shock, and give the sign of its effect on some outputs, as in
            ``{"policy": {"rate": 1, "prices": -1}}``. Each posterior draw gets one rotation of
            the shocks, drawn uniformly from those that satisfy the signs. A `System` or a point
            estimate gets 1,000 rotations.
        sign_steps : int, default 1
            The number of steps for which the signs must hold, from lag 0 to ``sign_steps - 1``.
            The signs apply to the responses themselves, not to their cumulative sums.
    """,
    "rotation_seed": """
        random_seed : int or numpy.random.Generator, optional
            The seed of the random draws. With `signs`, the same integer gives the same
            rotations in `impulse_response`, `variance_decomposition` and
            `historical_decomposition`.
    """,
    # What results have in common.
    "draw_dims": """
        For a panel there is also a ``series`` dim, after ``draw``. If `idata` is a `System`,
        there are no ``chain`` and ``draw`` dims.
    """,
    "panel_dim": """
        For a panel there is also a ``series`` dim.
    """,
    "only_gaussian": """
        The observations must be Gaussian, or have the family `families.LogNormal` or
        `families.BoxCox`. Under any other family the contributions would not add up.
    """,
    "shock_dims": """
        For a panel there is also a ``series`` dim, after ``draw``. If `idata` is a `System` and
        `signs` is not given, there are no ``chain`` and ``draw`` dims.
    """,
    "transformed_result": """
        With `families.LogNormal` or `families.BoxCox`, the result also has the exact normal
        moments behind ``observed``, as ``transformed_mean`` and ``transformed_sd``, with the
        ``power`` of the transformation and the ``reference`` value by which the data are
        divided.
    """,
    "restricted_result": """
        With `signs`, the variable ``acceptance`` (chain, draw) is the share of each draw's
        rotations that satisfied the signs, and ``attrs["acceptance"]`` is its posterior mean.
        Draws that cannot satisfy the restrictions are left out, with a warning. The remaining
        draws then form one chain, and the coordinates ``posterior_chain`` and
        ``posterior_draw`` say where each came from.
    """,
    "reweighted_groups": """
        - ``posterior``: the resampled draws. Some of them repeat, so judge them by
          ``effective_draws``, and not by ESS or R-hat.
        - ``fitted_posterior``: the original draws of the sampler.
        - ``observed_data`` and ``constant_data``: those of `idata`, if it has them.
    """,
    # The arguments of plots.
    "one_output": """
        output : label, optional
            The output to draw, if the data have several. By default it is the first.
    """,
    "some_outputs": """
        output : label or list of labels, optional
            The outputs to draw. By default they are the first 12.
    """,
    "one_series": """
        series : label, optional
            The series to draw. It is needed if the result is for a panel of several series.
    """,
    "some_series": """
        series : label or list of labels, optional
            The series to draw, each in axes of its own. It is needed if the result is for a
            panel of several series.
    """,
    "prob": """
        prob : float or list of float, default 0.94
            The probabilities of the equal-tailed credible intervals. A single probability above
            0.5 also gets a 50% interval inside it.
    """,
    "effect_prob": """
        prob : float or list of float, default 0.95
            The probabilities of the equal-tailed credible intervals. A single probability above
            0.5 also gets a 50% interval inside it.
    """,
    "plot_transform": """
        transform : callable, optional
            A function that puts the result and the data on another scale. For example, pass
            `numpy.exp` if you fitted the logarithm of the data.
    """,
    "ax": """
        ax : matplotlib.axes.Axes or array of Axes, optional
            The axes to draw on. By default a new figure is made.
    """,
    "axes": """
        numpy.ndarray
            The matplotlib axes that were drawn on, as a flat array.
    """,
    # The first lines of examples.
    "nile_fit": """
        >>> flow = pk.datasets.nile()
        >>> with pm.Model() as model:
        ...     obs = pk.StateSpace("flow", pk.Level() + pk.Noise(), observed=flow)
        ...     idata = pm.sample()
    """,
    "nile_system": """
        >>> flow = pk.datasets.nile()
        >>> system = pk.Level(sigma=38.3) + pk.Noise(sigma=122.9)
    """,
    "spending_fit": """
        >>> logs = np.log(pk.datasets.macro().loc["1990":, ["realcons", "realdpi", "pop"]])
        >>> spending, controls = logs["realcons"], logs[["realdpi", "pop"]]
        >>> with pm.Model() as model:
        ...     system = pk.Level() + pk.Regression(controls, centre=True) + pk.Noise()
        ...     obs = pk.StateSpace("spending", system, observed=spending[:"2007"])
        ...     idata = pm.sample()
    """,
    "var_system": """
        >>> ar, cov = [[0.6, -0.1], [0.0, 0.95]], [[6.0, -0.2], [-0.2, 0.12]]
        >>> system = pk.VARMA(ar, shock_cov=cov, outputs=["infl", "unemp"])
    """,
    "outlier_fit": """
        >>> with pm.Model() as model:
        ...     system = pk.Level() + pk.Noise(pk.HeavyTailed())
        ...     obs = pk.StateSpace("flow", system, observed=pk.datasets.nile())
        ...     idata = pm.sample()
    """,
    "fleet_fit": """
        >>> def build_model(y):
        ...     with pm.Model() as model:
        ...         pk.StateSpace("y", pk.Level() + pk.Noise(), observed=y)
        ...     return model
        >>> rates = pk.datasets.macro()[["infl", "realint"]]
        >>> fleet = pk.fit_many(build_model, rates, random_seed=1)
    """,
    # Books and papers.
    "durbin_koopman": """
        - Durbin, J. and Koopman, S. J. (2012). *Time Series Analysis by State Space Methods*,
          2nd edition. Oxford University Press.
    """,
    "harvey": """
        - Harvey, A. C. (1989). *Forecasting, Structural Time Series Models and the Kalman
          Filter*. Cambridge University Press.
    """,
    "kalman": """
        - Kalman, R. E. (1960). A new approach to linear filtering and prediction problems.
          *Journal of Basic Engineering* 82(1), 35-45.
    """,
    "simulation_smoother": """
        - Durbin, J. and Koopman, S. J. (2002). A simple and efficient simulation smoother for
          state space time series analysis. *Biometrika* 89(3), 603-616.
    """,
    "sarkka_solin": """
        - Särkkä, S. and Solin, A. (2019). *Applied Stochastic Differential Equations*.
          Cambridge University Press.
    """,
    "monahan": """
        - Monahan, J. F. (1984). A note on enforcing stationarity in autoregressive-moving
          average models. *Biometrika* 71(2), 403-404.
    """,
    "lutkepohl": """
        - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.
    """,
    "identification": """
        - Blanchard, O. J. and Quah, D. (1989). The dynamic effects of aggregate demand and
          supply disturbances. *American Economic Review* 79(4), 655-673.
        - Rubio-Ramírez, J. F., Waggoner, D. F. and Zha, T. (2010). Structural vector
          autoregressions: theory of identification and algorithms for inference. *Review of
          Economic Studies* 77(2), 665-696.
    """,
    "banbura_modugno": """
        - Bańbura, M. and Modugno, M. (2014). Maximum likelihood estimation of factor models on
          datasets with arbitrary pattern of missing data. *Journal of Applied Econometrics*
          29(1), 133-160.
    """,
    "kim_shephard_chib": """
        - Kim, S., Shephard, N. and Chib, S. (1998). Stochastic volatility: likelihood inference
          and comparison with ARCH models. *Review of Economic Studies* 65(3), 361-393.
    """,
    "brown_durbin_evans": """
        - Brown, R. L., Durbin, J. and Evans, J. M. (1975). Techniques for testing the constancy
          of regression relationships over time. *Journal of the Royal Statistical Society B*
          37(2), 149-192.
    """,
    "loo": """
        - Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation
          using leave-one-out cross-validation and WAIC. *Statistics and Computing* 27(5),
          1413-1432.
    """,
    "lfo": """
        - Bürkner, P.-C., Gabry, J. and Vehtari, A. (2020). Approximate leave-future-out
          cross-validation for Bayesian time series models. *Journal of Statistical Computation
          and Simulation* 90(14), 2499-2523.
    """,
    "psis": """
        - Vehtari, A., Simpson, D., Gelman, A., Yao, Y. and Gabry, J. (2024). Pareto smoothed
          importance sampling. *Journal of Machine Learning Research* 25(72), 1-58.
    """,
}
