"""The differences between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import functools
from typing import Any, cast

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op as _Op
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Fit, InferenceData

PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3

# Their modules differ between the versions.
Cholesky, MatrixInverse = (
    type(f(pt.matrix()).owner.op.core_op) for f in (pt.linalg.cholesky, pt.linalg.inv)
)
SolveTriangular = type(pt.linalg.solve_triangular(pt.matrix(), pt.matrix()).owner.op.core_op)


class Op(_Op):
    """An Op that defines `pullback` and `output_shapes`."""

    if not hasattr(_Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)

    def infer_shape(self, *args: Any) -> Any:
        node, shapes = args[-2:]  # PyTensor 2 passes the function graph first
        return self.output_shapes(shapes, node)


def draw(op: _Op, *parameters: float, rng: Variable) -> tuple[Variable, TensorVariable]:
    """The next generator and the draw of a random variable."""
    if PYTENSOR_3:
        return op(*parameters, rng=rng, return_next_rng=True)
    return tuple(op(*parameters, rng=rng).owner.outputs)


def has_groups(idata: Fit) -> bool:
    """Whether it is a whole InferenceData or DataTree, and not one of its groups."""
    if isinstance(idata, xr.DataTree):
        return bool(idata.children)
    return not isinstance(idata, xr.Dataset | xr.DataArray) and hasattr(idata, "groups")


def group(idata: Fit, name: str) -> xr.Dataset | None:
    """One group of an InferenceData or DataTree as a Dataset, or None."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None) if has_groups(idata) else None


def set_group(idata: Fit, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in group_names(idata):
        setattr(idata, name, dataset)
    else:
        cast(InferenceData, idata).add_groups({name: dataset})


def from_groups(groups: dict[str, xr.Dataset]) -> xr.DataTree | InferenceData:
    """What `pm.sample` returns on this stack."""
    import arviz as az

    return xr.DataTree.from_dict(groups) if PYTENSOR_3 else az.InferenceData(**groups)


def all_groups(idata: Fit) -> dict[str, xr.Dataset]:
    return {name: found for name in group_names(idata) if (found := group(idata, name)) is not None}


def group_names(idata: Fit) -> list[str]:
    return list(
        idata.children if isinstance(idata, xr.DataTree) else cast(InferenceData, idata).groups()
    )


def pareto_smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised log-weights, and k-hat."""
    import arviz as az

    if hasattr(az, "psislw"):
        weights, shape = az.psislw(log_ratios.copy())
    else:
        weights, shape = _psislw(_psislw_sign() * log_ratios)
    return np.asarray(weights), float(shape)


def _psislw(values: np.ndarray) -> Any:
    from arviz_stats.base import array_stats

    return array_stats.psislw(values)


@functools.cache
def _psislw_sign() -> float:
    """ArviZ 1 takes log-likelihoods and negates them itself, which it does not document."""
    weights = _psislw(np.linspace(0, 1, 100))[0]
    return float(np.sign(weights[-1] - weights[0]))
