"""A family is one class, and an unknown one is an error."""

import numpy as np
import pytest

import pmkalman as pk
from pmkalman.families.base import Family
from tests.reference import value

Y = np.array([1.0, 4.0, 2.0])


def test_the_kernels_refuse_a_family_that_they_have_no_code_for():
    class Unloaded(pk.families.Poisson):
        code, label = 40, "unloaded"

        @classmethod
        def load_kernels(cls):
            pass

    with pytest.raises(ValueError, match="unknown family"):
        value(pk.loglik(pk.Level(0.3), Y, family=Unloaded()))


def test_a_new_density_cannot_run_as_an_old_one():
    with pytest.raises(TypeError, match="needs its own code"):
        type("Other", (pk.families.Poisson,), {"log_density": staticmethod(lambda site, theta: 0)})
    with pytest.raises(TypeError, match="belongs to the family 'poisson'"):
        type("Other", (Family,), {"code": pk.families.Poisson.code, "label": "other"})


@pytest.mark.parametrize("family", ["poisson", pk.families.Poisson, 1])
def test_anything_else_is_no_family(family):
    with pytest.raises(TypeError, match="family must be such as"):
        pk.loglik(pk.Level(0.3), Y, family=family)
