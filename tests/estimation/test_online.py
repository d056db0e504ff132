import pickle

import numpy as np
import pytest

import pmkalman as pk
from tests.reference import Joint, close, random_spec

SHAPES = [
    {"m": 4, "p": 1, "k": 4},
    {"m": 3, "p": 3, "dense": True, "k": 1},
    {"m": 2, "p": 2, "varying": True, "dense": True, "r": 1},
]


@pytest.mark.parametrize("shape", SHAPES)
def test_online_equals_the_batch_filter_across_pickling(shape, rng):
    spec = random_spec(rng, 60, **shape)
    y, online = spec.simulate(rng, missing=0.2), pk.OnlineFilter(spec.system())
    batch, sizes = pk.filter(spec.system(), y), set()
    for t, row in enumerate(y):
        step = online.update(row)
        close(step.filtered_mean, batch.filtered_mean[t])
        close(step.filtered_cov, batch.filtered_cov[t])
        close(step.loglik, batch.loglik[t])
        sizes.add(len(stored := pickle.dumps(online)))
        online = pickle.loads(stored) if t % 7 == 1 else online
    close(online.loglik, Joint(spec).loglik(y))
    assert online.steps == 60 and len(sizes) == 1


def test_matrices_given_step_by_step(rng):
    spec, start = (
        random_spec(rng, 10, 2, 2, varying=True, dense=True),
        pk.Initial.known([1.0, 2.0], 3.0),
    )
    y = spec.simulate(rng)
    online = pk.OnlineFilter(
        pk.System(transition=np.eye(2), design=np.eye(2), state_cov=np.eye(2), initial=start)
    )
    for t in range(10):
        online.update(
            y[t],
            transition=spec.T[t],
            design=spec.Z[t],
            state_cov=spec.Q[t],
            obs_cov=spec.H[t],
            state_intercept=spec.c[t],
            obs_intercept=spec.d[t],
        )
    close(online.filtered_mean, pk.filter(spec.system(initial=start), y).filtered_mean[-1])
    close(online.predict(1).state_cov[0], online.filtered_cov + np.eye(2))  # its own matrices again


def test_predict_matches_the_joint_gaussian(rng):
    spec = random_spec(rng, 12, 3, 2, k=1, dense=True, varying=True)
    y, joint, online = spec.simulate(rng), Joint(spec), pk.OnlineFilter(spec.system())
    y[8:] = np.nan
    for row in y[:8]:
        online.update(row)
    found = online.predict(4)
    for name, target in (("state", joint.x), ("observed", joint.y)):
        mean, cov = joint.by_step(target, y)
        close(found[f"{name}_mean"], mean[8:])
        close(found[f"{name}_cov"], cov[8:])
    assert online.steps == 8
    with pytest.raises(ValueError, match="has run out at step 12"):
        online.predict(5)


@pytest.mark.parametrize(
    ("y", "matrices"),
    [
        (np.inf, {}),
        ([1.0, 2.0], {}),
        ("n/a", {}),
        (1.0, {"obs_cov": -1.0}),
        (1.0, {"design": [1.0]}),
        (1.0, {"transition": np.full((2, 2), np.nan)}),
        (1.0, {"state_cov": [[1, 2], [2, 1]]}),
        (1.0, {"desing": 1}),
    ],
)
def test_a_rejected_observation_leaves_the_state_untouched(y, matrices):
    online, clean = (pk.OnlineFilter(pk.Trend(1.0, 0.1) + pk.Noise(1.0)) for _ in range(2))
    online.update(1.0), clean.update(1.0)
    for number in (2.5, 2.0):
        with pytest.raises((ValueError, TypeError)):
            online.update(y, **matrices)
        online.update(number), clean.update(number)
    assert (online.filtered_cov == clean.filtered_cov).all() and (online.loglik, online.steps) == (
        clean.loglik,
        3,
    )
