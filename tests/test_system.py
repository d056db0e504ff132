import pickle

import numpy as np
import pymc as pm
import pytest

import pmkalman as pk
from tests.reference import Joint, close, random_spec, value

GOOD = {
    "transition": np.eye(2),
    "design": np.ones((1, 2)),
    "state_cov": np.eye(2),
    "obs_cov": np.eye(1),
}


def varying(bad, good):
    return pk.TimeVarying([good, good, bad, good])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.ones((3, 2))}, r"transition has shape \(3, 2\); expected \(..., 2, 2\)"),
        (
            {"design": np.ones((1, 3))},
            r"design has shape \(1, 3\); expected \(..., 1, 2\), as transition has 2",
        ),
        ({"state_cov": np.ones(2)}, r"state_cov has shape \(2,\)"),
        ({"obs_cov": np.eye(2)}, r"obs_cov has shape \(2, 2\); expected \(..., 1, 1\)"),
        ({"selection": np.ones((2, 1))}, "state_cov has shape .* as selection has 1 columns"),
        ({"state_intercept": np.ones(3)}, "state_intercept has shape"),
        ({"state_cov": [[1, 0], [0.5, 1]]}, r"state_cov is not symmetric: entry \[0, 1\] is 0"),
        (
            {"state_cov": 1e-20 * np.array([[1, 2], [2, 1]])},
            "state_cov is not positive semidefinite: .* -1e-20",
        ),
        ({"state_cov": [[0, 1e-9], [1e-9, 1]]}, "state_cov is not positive semidefinite"),
        ({"obs_cov": varying([[-1.0]], [[1.0]])}, "obs_cov is not positive semidefinite at step 2"),
        (
            {"transition": varying(np.full((2, 2), np.inf), np.eye(2))},
            "transition is inf at step 2",
        ),
        (
            {"design": varying([[1, np.nan]], [[1, 1]])},
            "design is NaN in row 0, column 1 at step 2",
        ),
        ({"design": pk.TimeVarying(np.ones((3, 1, 2)))}, "design has 3 time steps; expected 4"),
        ({"design": pk.TimeVarying(np.ones((1, 1, 2)))}, "design has 1 time steps; expected 4"),
        ({"initial": pk.Initial.stationary()}, "transition has an eigenvalue of modulus 1,"),
        ({"initial": pk.Initial.known(np.zeros(3), 1)}, "the initial mean has shape"),
        ({"initial": pk.Initial.known(0, -0.1)}, "the initial cov is not positive semidefinite"),
        ({"initial": pk.Initial.blocks((1, pk.Initial.diffuse()))}, "cover 1 states; expected 2"),
        (
            {
                "transition": [[1, 0], [1, 0.5]],
                "initial": pk.Initial.blocks(
                    (1, pk.Initial.diffuse()), (1, pk.Initial.stationary())
                ),
            },
            "are driven",
        ),
        ({"states": ["a"]}, "states has 1 names"),
        ({"states": ["a", "a"]}, "Duplicate state name"),
        ({"transition": [[1, 2], [3]]}, "rows of equal length"),
        ({"state_cov": np.zeros((2, 2)), "obs_cov": 0}, "fails at step 1"),
    ],
)
@pytest.mark.parametrize("function", [pk.filter, pk.smooth])
def test_errors_name_the_argument(change, message, function):
    with pytest.raises(ValueError, match=message):
        function(pk.System(**GOOD | change), [1.0, 2.0, 3.0, 4.0])


def test_impossible_numbers_give_minus_infinity_in_logp():
    for change in (
        {"state_cov": -np.eye(2)},
        {"initial": pk.Initial.stationary()},
        {"obs_cov": -1},
    ):
        system = pk.System(**GOOD | change) + pk.Noise(5.0)
        assert value(pm.logp(pk.StateSpace.dist(system, steps=3), np.ones(3))) == -np.inf


def test_mixed_starts(rng):
    spec = random_spec(rng, 10, 4, 2, k=1)
    T = np.array([[1, 0.5, 0.2, 0.1], [0, 0.5, 0, 0], [0, 0.3, 0.9, 0], [0.2, 0, 0, 1.1]])
    spec = spec.but(T=T)
    start = pk.Initial.blocks(
        (1, pk.Initial.diffuse()),
        (1, pk.Initial.stationary()),
        (1, pk.Initial.known(2.0, 3.0)),
        (1, pk.Initial.known(4.0, 5.0, time=1)),
    )
    inner, Q, c = T[1:3, 1:3], spec.Q[0, 1:3, 1:3], spec.c[0, 1:3]
    P1 = np.diag([0, 0, 0, 5.0])
    P1[1:3, 1:3] = inner @ np.diag([Q[0, 0] / 0.75, 3]) @ inner.T + Q
    whole, y = spec.but(a1=[0, *(inner @ [c[0] / 0.5, 2] + c), 4], P1=P1), spec.simulate(rng)
    close(value(pk.loglik(spec.system(initial=start), y)), Joint(whole).loglik(y))


def test_the_first_shock_is_smoothed_under_a_start_at_time_zero(rng):
    y, start = rng.normal(size=6), pk.Initial.known(1.0, 2.0)
    found = pk.smooth(pk.Level(0.7, initial=start) + pk.Noise(1.0), y)
    wanted = pk.smooth(
        pk.Level(0.7, initial=pk.Initial.known(1.0, 2.0, time=1)) + pk.Noise(1.0), np.r_[np.nan, y]
    )
    for name in ("state_disturbance", "state_disturbance_var"):
        close(found[name], wanted[name][1:])


def test_a_sum_stacks_states_and_adds_outputs(rng):
    a, b = random_spec(rng, 5, 2, 2, dense=True), random_spec(rng, 5, 1, 2, varying=True)
    both = sum([a.system(), b.system()])
    assert both.states == ("state_0", "state_1", "state_2")
    close(both.design.values, np.concatenate([a.Z, b.Z], -1))
    close(both.obs_cov.values, a.H + b.H)
    close(both.obs_intercept.values, a.d + b.d)
    close(both.state_cov.values[:, 2:], np.concatenate([np.zeros((5, 1, 2)), b.Q], -1))


def test_systems_are_immutable_and_pickle():
    T = np.eye(2)
    system = pk.System(**GOOD | {"transition": T})
    T[0, 0] = 5
    assert system.transition[0, 0] == 1
    with pytest.raises(AttributeError, match="immutable"):
        system.transition = T
    with pytest.raises(ValueError, match="read-only"):
        system.transition[0, 0] = 5
    system += pk.Regression(np.ones(3)) + pk.Matern([1, 2, 4], 1, 1)
    assert repr(pickle.loads(pickle.dumps(system))) == repr(system)


def test_the_summary_names_states_starts_and_parameters_as_text():
    with pm.Model():
        system = pk.Trend(pm.HalfNormal("wiggle"), 0, 0.9, name="<b>&") + pk.Noise(2.5)
        with pytest.raises(TypeError, match="pk.sample_states"):
            pk.smooth(system, [1.0])
    for words in (
        "2 states and 1 output",
        "<b>&_slope",
        "1 diffuse, 1 stationary",
        "wiggle",
        "noise sd 2.5",
    ):
        assert words in repr(system)
    assert "<b>" not in system._repr_html_() and "&lt;b&gt;&amp;_slope" in system._repr_html_()
