"""`Interpreted`, and the rewrite that merges a graph's small nodes into a few such Ops.

Numba takes about half a second to compile each node, and the priors of a VAR have a hundred. The
interpreter is compiled once. A node joins it if it has a rule and its shapes are known. The others,
such as the likelihood, stay, and divide the graph into stages. Each stage becomes one Op.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor import TensorType

from pmkalman.graph.compiled import KalmanLoglik
from pmkalman.graph.interpreted.rules import MOST_ENTRIES, write_node
from pmkalman.graph.interpreted.writer import Writer
from pmkalman.graph.tape.tracing import require
from pmkalman.kernels.evaluation.interpreter import RESUME, interpret
from pmkalman.kernels.native.descriptors import MOST_AXES, description

Shape = tuple[int, ...]
_FEWEST_NODES = 4  # of a stage, on average: fewer compile as quickly as the Op itself
_STEP_WORDS = 7
WRONG_SHAPE = "An array of the model has another shape than it was declared with."


@dataclass(frozen=True, eq=False)
class Interpreted(Op):
    """From arrays of floats with known shapes, to others. The first output is its memory."""

    program: tuple[np.ndarray, np.ndarray, np.ndarray]  # as `interpret` takes it
    input_shapes: tuple[Shape, ...]
    shapes: tuple[Shape, ...]
    types: tuple[TensorType, ...]

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [kind() for kind in self.types])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        if tuple(x.shape for x in inputs) != self.input_shapes:
            raise ValueError(WRONG_SHAPE)
        results = [np.empty(shape) for shape in self.shapes]
        table = np.array([description(x) for x in (*inputs, *results)])
        interpret(table, *self.program, results[0])
        for output, result in zip(outputs, results):
            output[0] = result


def _known_shapes(node: Apply, shapes: dict[Variable, Shape]) -> dict[Variable, Shape]:
    """Of the outputs of a node that stays. A gradient has the shape of its input."""
    own: list[Any] = [getattr(x.type, "shape", (None,)) for x in node.outputs]
    if isinstance(node.op, KalmanLoglik):
        varied = itertools.compress(node.inputs, node.op.wanted)
        own[1:] = [shapes.get(x, shape) for x, shape in zip(varied, own[1:])]
    return {x: shape for x, shape in zip(node.outputs, own) if None not in shape}


def _is_readable(variable: Variable, shape: Shape) -> bool:
    is_array = isinstance(variable.type, TensorType) and variable.dtype == "float64"
    return is_array and math.prod(shape) <= MOST_ENTRIES and len(shape) <= MOST_AXES


def _stages(fgraph: Any) -> tuple[list[list[Apply]], dict[Variable, Shape]]:
    """A trial run finds the nodes that can be interpreted, and the shapes of the variables."""
    static: dict[Variable, Any] = {x: getattr(x.type, "shape", (None,)) for x in fgraph.inputs}
    shapes = {x: shape for x, shape in static.items() if None not in shape}
    trial, stages = Writer(), defaultdict(list)
    values = {x: trial.read(0, shape) for x, shape in shapes.items() if _is_readable(x, shape)}
    ready: dict[Variable, int] = {}  # the first stage that can use each
    for node in fgraph.toposort():
        stage = max((ready.get(x, 0) for x in node.inputs), default=0)
        try:
            require(all(x in values or isinstance(x, Constant) for x in node.inputs))
            write_node(trial, node, values)
        except (NotImplementedError, ValueError, IndexError):  # PyTensor will report a true error
            shapes |= (known := _known_shapes(node, shapes))
            values |= {x: trial.read(0, n) for x, n in known.items() if _is_readable(x, n)}
            stage += 1
        else:
            shapes |= {x: values[x].shape for x in node.outputs}
            stages[stage].append(node)
        ready |= dict.fromkeys(node.outputs, stage)
    return [stages[stage] for stage in sorted(stages)], shapes


def _merge(fgraph: Any, stages: list[list[Apply]], shapes: dict[Variable, Shape]) -> None:
    """Each stage takes over the memory of the one before, and so all that it has computed."""
    inside, w = set(itertools.chain(*stages)), Writer()
    values: dict[Variable, np.ndarray] = {}
    memory: list[Variable] = []
    pairs = []
    for nodes in stages:
        used = dict.fromkeys(x for node in nodes for x in node.inputs if x.owner not in inside)
        inputs = [x for x in used if not isinstance(x, Constant) and x not in values]
        made = (x for node in nodes for x in node.outputs)
        outputs = [x for x in made if any(user not in inside for user, _ in fgraph.clients[x])]
        input_shapes = [(w.slots,) for _ in memory] + [shapes[x] for x in inputs]
        w.steps = [(RESUME, 0, w.slots, 0, 0, 0, 0) for _ in memory]
        values |= {x: w.read(at, shapes[x]) for at, x in enumerate(inputs, len(memory))}
        for node in nodes:
            write_node(w, node, values)
        for at, x in enumerate(outputs, len(input_shapes) + 1):
            w.write(at, values[x])
        steps = np.array(w.steps, np.int64).reshape(-1, _STEP_WORDS)  # there may be none
        op = Interpreted(
            (steps, np.array([w.places], np.int64), np.array([w.constants])),
            tuple(input_shapes),
            ((w.slots,), *(shapes[x] for x in outputs)),
            (pt.dvector, *(x.type.clone(dtype="float64") for x in outputs)),
        )
        left, *results = op(*memory, *inputs, return_list=True)
        memory, w.places, w.constants = [left], [], []
        pairs += [(old, pt.cast(new, old.dtype)) for old, new in zip(outputs, results)]
    # The last come first, so that the graph keeps the others' variables until their turn.
    fgraph.replace_all(pairs[::-1], reason="pmkalman_interpret")


def _serves_a_state_space(fgraph: Any) -> bool:
    """The graph of a model's deterministic variables has no likelihood, so the context tells."""
    if any(isinstance(node.op, KalmanLoglik) for node in fgraph.apply_nodes):
        return True
    model = pm.Model.get_context(error_if_none=False)
    variables = () if model is None else model.root.basic_RVs
    return any(getattr(rv.owner.op, "has_small_nodes_interpreted", False) for rv in variables)


class InterpretSmallNodes(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        if _serves_a_state_space(fgraph):
            stages, shapes = _stages(fgraph)
            if stages and sum(map(len, stages)) >= _FEWEST_NODES * len(stages):
                _merge(fgraph, stages, shapes)
