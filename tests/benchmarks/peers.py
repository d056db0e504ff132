"""The log-likelihood and its gradient in each library.

Each builder returns theta -> (log-likelihood, gradient), or None where the library cannot.
"""

from functools import partial

import numpy as np

from tests.benchmarks.workloads import PRIOR_VAR


def compile_value_and_gradient(theta, series, loglik):
    import pytensor

    fn = pytensor.function([theta, series], [loglik, pytensor.grad(loglik, theta)], mode="NUMBA")
    fn.trust_input = True
    return fn


def pmkalman(w, y):
    import pytensor.tensor as pt
    from pytensor.graph import vectorize_graph

    import pmkalman as pk

    theta = one = pt.tensor("theta", shape=w.theta.shape[-1:])
    T, Z, Q, H = (pt.as_tensor(a) for a in w.matrices(one, pt))
    if w.theta.ndim == 2:
        theta = pt.tensor("theta", shape=w.theta.shape)
        T, Z, Q, H = vectorize_graph([T, Z, Q, H], {one: theta})
    system = pk.System(
        transition=T,
        design=pk.TimeVarying(Z) if Z.ndim == 3 else Z,
        state_cov=Q,
        obs_cov=H,
        initial=pk.Initial.known(0, PRIOR_VAR, time=1),
    )
    series = pt.tensor("y", shape=y.shape)
    fn = compile_value_and_gradient(theta, series, pk.loglik(system, series).sum())
    return lambda th: fn(th, y)


def pymc_extras(w, y, kind="StandardFilter"):
    import pytensor.tensor as pt
    from pymc_extras.statespace.filters import kalman_filter

    if kind == "ConvergentFilter" and (w.missing or w.name == "drift"):
        return None
    theta = pt.tensor("theta", shape=w.theta.shape[-1:])
    T, Z, Q, H = (pt.as_tensor(a) for a in w.matrices(theta, pt))
    Q, H = pt.specify_shape(Q, (w.m, w.m)), pt.specify_shape(H, (w.p, w.p))
    engine = getattr(kalman_filter, kind)(time_varying_names=["design"] if Z.ndim == 3 else [])
    series = pt.tensor("y", shape=y.shape[1:])
    fixed = (np.zeros(w.m), PRIOR_VAR * np.eye(w.m), np.zeros(w.m), np.zeros(w.p))
    args = (*map(pt.as_tensor, fixed), T, Z, pt.eye(w.m), H, Q)
    loglik = engine.build_graph(series, *args)[-1].sum()
    fn = compile_value_and_gradient(theta, series, loglik)
    if w.theta.ndim == 2:
        return lambda th: (lambda values, grads: (sum(values), np.array(grads)))(
            *zip(*map(fn, th, y))
        )
    return lambda th: tuple(map(sum, zip(*(fn(th, s) for s in y))))


def dynamax(w, y):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    y = jnp.asarray(np.nan_to_num(y))  # no missing values in dynamax: same cost, another value

    def one(theta, series):
        T, Z, Q, H = map(jnp.asarray, w.matrices(theta, jnp))
        zero = jnp.zeros(w.p)
        params = make_lgssm_params(
            jnp.zeros(w.m),
            PRIOR_VAR * jnp.eye(w.m),
            T,
            Q,
            Z,
            H,
            emissions_bias=zero,
            emissions_input_weights=jnp.zeros((w.p, 0)),
        )
        return lgssm_filter(params, series).marginal_loglik

    def loglik(theta):
        if w.series == 1:
            return one(theta, y[0])
        return jax.vmap(one, (0 if theta.ndim == 2 else None, 0))(theta, y).sum()

    fn = jax.jit(jax.value_and_grad(loglik))
    return lambda th: jax.block_until_ready(fn(th))


def statsmodels(w, y):
    """Forward differences, its cheapest gradient: one real filter pass a parameter."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    filters = []
    for series in y:
        kf = KalmanFilter(w.p, w.m, w.m)
        kf.bind(series.copy())
        kf.initialize_known(np.zeros(w.m), PRIOR_VAR * np.eye(w.m))
        kf["selection"] = np.eye(w.m)
        kf.filter_univariate = w.p > 1
        filters.append(kf)

    def terms(theta):
        shared, found = theta.ndim == 1 and w.matrices(theta, np), []
        for i, kf in enumerate(filters):
            T, Z, Q, H = shared or w.matrices(theta[i], np)
            kf.transition, kf.state_cov, kf.obs_cov = T, Q, H
            kf.design = Z.transpose(1, 2, 0) if Z.ndim == 3 else Z
            found.append(kf.loglike())
        return np.array(found)

    def value_and_grad(theta, step=1e-6):
        value = terms(theta)
        slopes = (
            np.array([terms(theta + s) - value for s in step * np.eye(theta.shape[-1])]).T / step
        )
        return value.sum(), slopes if theta.ndim == 2 else slopes.sum(axis=0)

    return value_and_grad


PEERS = {
    "pymc-extras": pymc_extras,
    "pymc-extras-convergent": partial(pymc_extras, kind="ConvergentFilter"),
    "dynamax": dynamax,
    "statsmodels": statsmodels,
}
