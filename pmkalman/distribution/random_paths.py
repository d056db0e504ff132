"""The Op that draws whole series, for prior and posterior predictive sampling."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify

from pmkalman._support.compat import Op
from pmkalman._support.notes import note
from pmkalman.core.field import Field
from pmkalman.core.validity import indefinite
from pmkalman.families.laplace import as_gaussian
from pmkalman.families.observations import draw_observations
from pmkalman.graph.layout import Layout
from pmkalman.graph.numba_lowering import in_object_mode
from pmkalman.numeric.problem import Problem
from pmkalman.numeric.simulation import anchored_paths, simulate

NO_NOISE = -1  # the seed that gives the mean path


def _impossible(problem: Problem) -> np.ndarray:
    bad = np.zeros(problem.batch, bool)
    for cov in (problem.Q, problem.P1, problem.h):
        bad |= indefinite(Field(cov, True, np.ones(cov.shape[-2:], bool))).any(-1)
    for array in (problem.Q, problem.P1, problem.T):
        bad |= ~np.isfinite(array).all((-1, -2, -3))
    return bad


def _anchored(problem: Problem, rng: np.random.Generator) -> tuple[Problem, np.ndarray]:
    """Start the diffuse states at a draw given the data. Also say which outputs they leave free."""
    if np.isnan(problem.y).all():
        raise ValueError(
            "A diffuse state has no prior to draw from, and there are no observed data to start it "
            "from. Give the system a proper start with initial=pk.Initial.known(mean, cov)."
        )
    (_, draw), signal = anchored_paths(as_gaussian(problem, strict=False), rng, strict=False)
    first, free = draw[..., :1, :, None], np.isnan(signal)
    diffuse = np.isin(np.arange(problem.sizes[1]), problem.diffuse)[:, None]
    return replace(problem, a1=np.where(diffuse, first, problem.a1)), free


class RandomPaths(Op):
    """From a seed, the arrays of `Assembled`, and data shaped like the result."""

    __props__ = ("layout",)

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [tensors[-1].type()])

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        return [shapes[-1]]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        seed, *arrays, y = inputs
        problem = replace(Problem.from_arrays(arrays, self.layout, y), stationary=())
        problem.head(with_family=True)  # checks the lengths
        rng = None if seed == NO_NOISE else np.random.default_rng(int(seed))
        with np.errstate(all="ignore"):
            unknown = _impossible(problem)[..., None, None]
            if rng is not None and unknown.any():
                note(
                    "Some draws are NaN, as their parameters are impossible: a negative variance, "
                    "or an unstable stationary part."
                )
            if problem.diffuse and rng is not None:
                problem, free = _anchored(problem, rng)
                unknown = unknown | free
            paths = np.where(unknown, np.nan, simulate(problem, rng)[1])
            outputs[0][0] = (
                paths
                if not problem.family or rng is None
                else draw_observations(problem, paths, rng)
            )


numba_funcify.register(RandomPaths, in_object_mode)
