"""A rerun must resume the fits of the same model, and of no other."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmkalman as pk
from pmkalman.fleet import building
from pmkalman.fleet.identity import model_digest
from tests.processes import python


def fingerprint(initial=None, transform=pt.exp, prior=pm.Normal):
    def build_model(y):
        with pm.Model() as model:
            sigma = pm.CustomDist("sigma", dist=lambda size: pt.exp(prior.dist(0, 1, size=size)))
            pk.StateSpace("y", pk.Level(sigma, initial=initial) + pk.Noise(1.0), observed=y)
            pm.Normal("z", 0, sigma, observed=transform(y))
        return model

    return model_digest(building.build(build_model, (np.arange(2.0),)).model)


def test_models_that_differ_only_in_their_start_data_or_an_inner_graph():
    changes = [
        {},
        {"initial": pk.Initial.known(0.0, 0.0, time=1)},  # the same arrays as a diffuse start
        {"transform": pt.log1p},
        {"prior": pm.Laplace},
    ]
    assert len({fingerprint(**change) for change in changes}) == len(changes)


@pytest.mark.slow
def test_another_process_finds_the_same_fingerprint():
    code = "from tests.fleet.test_identity import fingerprint; print(fingerprint())"
    assert python(code, PYTHONHASHSEED="7").strip() == fingerprint()


def test_models_that_differ_only_in_their_logp_starts_or_labels():
    def model_with(start=None, coords="ab", **options):
        def build_model(y):
            with pm.Model(coords={"kind": list(coords)}) as model:
                sigma = pm.HalfNormal("sigma", dims="kind", **options)
                system = pk.Level(sigma[0], initial=start) + pk.Noise(sigma[1])
                pm.Potential("y", pk.loglik(system, y))
            return model

        return model_digest(building.build(build_model, (np.arange(2.0),)).model)

    changes = [
        {},
        {"transform": pm.distributions.transforms.ordered},
        {"start": pk.Initial.known(0.0, 0.0, time=1)},
        {"initval": [1.0, 2.0]},
        {"coords": "ba"},
    ]
    assert len({model_with(**change) for change in changes}) == len(changes)
    assert model_with() == model_with()
