"""Changes of the problem whose effect on the answer is known."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import pmkalman as pk
from tests.reference import close, random_spec, value


@st.composite
def problems(draw):
    rng, m, p = (
        np.random.default_rng(draw(st.integers(0, 10**6))),
        draw(st.integers(1, 4)),
        draw(st.integers(1, 3)),
    )
    spec = random_spec(
        rng, 20, m, p, draw(st.integers(0, m)), draw(st.booleans()), draw(st.booleans())
    )
    y = spec.simulate(rng)
    y[5:][rng.random((15, p)) < draw(st.floats(0, 0.5))] = np.nan
    return spec, y, rng


@given(problems(), st.booleans())
def test_units_of_states_and_outputs(problem, noiseless):
    spec, y, rng = problem
    spec = spec.but(H=0) if noiseless and len(spec.a1) >= y.shape[1] else spec
    x, u = (10.0 ** rng.integers(-9, 10, size) for size in (len(spec.a1), y.shape[1]))
    scaled = replace(
        spec,
        T=x[:, None] * spec.T / x,
        Z=u[:, None] * spec.Z / x,
        R=x[:, None] * spec.R,
        H=np.outer(u, u) * spec.H,
        c=x * spec.c,
        d=u * spec.d,
        a1=x * spec.a1,
        P1=np.outer(x, x) * spec.P1,
    )
    shift = np.log(x[: spec.k]).sum() - (~np.isnan(y) * np.log(u)).sum()
    close(value(pk.loglik(scaled.system(), y * u)) - shift, value(pk.loglik(spec.system(), y)))
    found, wanted = pk.smooth(scaled.system(), y * u), pk.smooth(spec.system(), y)
    close(found.smoothed_mean / x, wanted.smoothed_mean, 1e-8)
    np.testing.assert_allclose(
        found.smoothed_cov / np.outer(x, x), wanted.smoothed_cov, rtol=1e-7, atol=1e-8
    )


@given(problems())
def test_reordering_the_outputs(problem):
    spec, y, rng = problem
    order = rng.permutation(y.shape[1])
    shuffled = replace(spec, Z=spec.Z[:, order], H=spec.H[:, order][..., order], d=spec.d[:, order])
    found, wanted = pk.filter(shuffled.system(), y[:, order]), pk.filter(spec.system(), y)
    close(found.loglik, wanted.loglik)
    close(found.filtered_mean[5:], wanted.filtered_mean[5:])
    close(found.gain[5:], wanted.gain[5:, :, order])


@given(problems(), st.integers(5, 19))
def test_splitting_a_series_in_two(problem, cut):
    spec, y, _ = problem
    head, tail = (
        replace(spec, **{key: getattr(spec, key)[part] for key in "TZQHRcd"})
        for part in (slice(cut), slice(cut, None))
    )
    first = pk.filter(head.system(), y[:cut])
    rest = tail.system(initial=pk.Initial.known(first.filtered_mean[-1], first.filtered_cov[-1]))
    close(first.loglik.sum() + value(pk.loglik(rest, y[cut:])), value(pk.loglik(spec.system(), y)))
    close(pk.smooth(rest, y[cut:]).smoothed_mean, pk.smooth(spec.system(), y).smoothed_mean[cut:])
