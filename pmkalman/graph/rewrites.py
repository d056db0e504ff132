"""Graph rewrites: run the filter once, compute only what is used, and hand JAX the scan."""

from typing import Any, NoReturn

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors

from pmkalman.core.lengths import ExpectLength
from pmkalman.graph.compiled import KalmanCurvature, KalmanGradient, KalmanLoglik
from pmkalman.graph.interpreted.merging import InterpretSmallNodes
from pmkalman.graph.measures import Measure, measure_in_jax
from pmkalman.graph.recursion import Recursion
from pmkalman.graph.stationary import Stationary


@node_rewriter([KalmanGradient])
def drop_unused_gradients(fgraph: Any, node: Apply) -> Any:
    clients = iter(fgraph.clients[output] for output in node.outputs[1:])
    used = tuple(wanted and bool(next(clients)) for wanted in node.op.wanted)
    if used == node.op.wanted:
        return None
    value, *gradients = KalmanGradient(node.op.blueprint, used)(*node.inputs, return_list=True)
    kept = [output for output in node.outputs[1:] if fgraph.clients[output]]
    return dict(zip(kept, gradients)) | (
        {node.outputs[0]: value} if fgraph.clients[node.outputs[0]] else {}
    )


def _same(a: Any, b: Any) -> bool:
    return a is b or (hasattr(a, "equals") and a.equals(b))


@node_rewriter([KalmanLoglik])
def reuse_gradient_run(fgraph: Any, node: Apply) -> Any:
    for other in () if isinstance(node.op, KalmanGradient) else fgraph.apply_nodes:
        if (
            isinstance(other.op, KalmanGradient)
            and other.op.blueprint == node.op.blueprint
            and all(map(_same, node.inputs, other.inputs))
            and node.outputs[0] not in ancestors(other.inputs[-1:])
        ):
            return other.outputs[:1]
    return None


def _refuse_family(op: Any, **_: Any) -> NoReturn:
    raise NotImplementedError(
        "JAX cannot run a model with a family, as its kernels are compiled by Numba. Sample with "
        'nuts_sampler="nutpie" or "pymc", on their default backends.'
    )


@node_rewriter([KalmanLoglik, KalmanCurvature, Stationary, Recursion, ExpectLength])
def use_scan(fgraph: Any, node: Apply) -> Any:
    if isinstance(node.op, ExpectLength):  # JAX knows every length, and checks them itself
        return node.inputs[:1]
    if not isinstance(node.op, Stationary | Recursion) and node.op.blueprint.layout.family:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(type(node.op), _refuse_family)  # an error here would only be logged
        return None
    return [
        pt.specify_shape(new, old.type.shape)
        for old, new in zip(node.outputs, node.op.as_scan(node.inputs))
    ]


@node_rewriter([Measure])
def call_back_from_jax(fgraph: Any, node: Apply) -> None:
    """It only registers the Op, once JAX is in use."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(Measure, measure_in_jax)


# Once cotangents are simplified, and before elementwise fusion could tie them to the value.
_ALWAYS = ("fast_run", "fast_compile")
optdb.register("pmkalman_unused", in2out(drop_unused_gradients), *_ALWAYS, position=48.1)
optdb.register("pmkalman_one_run", in2out(reuse_gradient_run), *_ALWAYS, position=48.2)
optdb.register("pmkalman_interpret", InterpretSmallNodes(), "numba", position=48.3)
# Before the rewrites that prepare scans.
optdb.register("pmkalman_jax_unused", in2out(drop_unused_gradients), "jax", position=0.01)
optdb.register("pmkalman_jax", in2out(use_scan, call_back_from_jax), "jax", position=0.02)
