from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pmkalman as pk
from tests.reference import Joint, posterior, random_spec

SHAPES = {
    "diffuse": {"m": 3, "p": 1, "k": 2},
    "dense noise": {"m": 2, "p": 3, "dense": True, "k": 1},
    "varying": {"m": 2, "p": 2, "varying": True, "r": 1},
}


@pytest.fixture(params=SHAPES)
def fit(request, rng):
    """A hand-written system on a panel of two with gaps. Its 10 steps are followed by 3 more."""
    spec = random_spec(rng, 13, **SHAPES[request.param])
    y, scales = np.array([spec.simulate(rng, 0.15) for _ in range(2)]), [0.5, 2.0]
    y[0, 4] = np.nan
    past = type(spec)(
        **{key: value[:10] if key in "TZQHRcd" else value for key, value in vars(spec).items()}
    )
    with pm.Model() as model:
        Q = pm.HalfNormal("scale") * (past.Q if "varying" in request.param else past.Q[0])
        pk.StateSpace(
            "y", past.system(state_cov=pk.TimeVarying(Q) if Q.ndim == 3 else Q), observed=y[:, :10]
        )
    future = {}
    if "varying" in request.param:
        names = {
            "transition": "T",
            "design": "Z",
            "obs_cov": "H",
            "selection": "R",
            "state_intercept": "c",
            "obs_intercept": "d",
            "state_cov": "Q",
        }
        future = {name: getattr(spec, key)[10:] for name, key in names.items()}

    def joint(scale, steps=10):
        own = past if steps == 10 else spec
        factors = np.where(np.arange(steps) < (10 if future else 13), scale, 1.0)
        return Joint(own.but(Q=own.Q * factors[:, None, None]))

    def given(draws=scales):
        return {"idata": posterior(scale=draws), "model": model, "progressbar": False}

    cases = [(draw, series, scale) for draw, scale in enumerate(scales) for series in range(2)]
    return SimpleNamespace(
        spec=spec,
        y=y[:, :10],
        later=y[:, 10:],
        future=future or None,
        joint=joint,
        given=given,
        cases=cases,
    )
