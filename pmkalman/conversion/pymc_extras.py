"""`from_pymc_extras`: a state-space model of pymc-extras as a `System`."""

import importlib.util
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.scalar import Identity
from scipy.linalg import block_diag

from pmkalman._support.aliases import Label
from pmkalman._support.notes import note
from pmkalman.conversion.entries import Entries, Reader
from pmkalman.conversion.templates import Exogenous, Template, evaluated, with_source
from pmkalman.core.arrays import Array, Tensor, as_array, current_length, is_symbolic, mark_argument
from pmkalman.core.field import Field
from pmkalman.core.initial import KNOWN, STATIONARY, Start
from pmkalman.core.lengths import ExpectLength
from pmkalman.core.origins import model_labels, present_value
from pmkalman.core.part import Part, split_noise
from pmkalman.core.patterns import nonzero_pattern
from pmkalman.system import System, system_of

if TYPE_CHECKING:
    from pymc_extras.statespace.core.statespace import PyMCStateSpace

# The name of each matrix there, and what its rows and columns run over.
_MATRICES = {
    "a": ("initial_state", "k_states", None),
    "P": ("initial_state_cov", "k_states", "k_states"),
    "c": ("state_intercept", "k_states", None),
    "T": ("transition", "k_states", "k_states"),
    "R": ("selection", "k_states", "k_posdef"),
    "Q": ("state_cov", "k_posdef", "k_posdef"),
    "d": ("obs_intercept", "k_endog", None),
    "Z": ("design", "k_endog", "k_states"),
    "H": ("obs_cov", "k_endog", "k_endog"),
}
_HOOKS = ("build_statespace_graph", "make_likelihood", "_register_additional_statespace_variables")
_EXAMPLE_STEPS = 5
_NEW_PATTERN = "P0 has {found} covariances that were zero when the model was built. Build it again."


def _require_state_space(model: object) -> None:
    module = sys.modules.get("pymc_extras.statespace.core.statespace")
    if module is not None and isinstance(model, module.PyMCStateSpace):
        if not hasattr(model, "_tensor_variable_info"):
            raise ImportError("from_pymc_extras needs pymc-extras 0.10 or later. Upgrade it.")
        return
    if module is None and importlib.util.find_spec("pymc_extras") is None:
        raise ImportError(
            'from_pymc_extras needs pymc-extras. Run: pip install "pmkalman[pymc-extras]"'
        )
    remedy = " Call its .build() first." if hasattr(model, "_component_info") else ""
    raise TypeError(
        "Expected a PyMCStateSpace of pymc-extras, such as BayesianSARIMAX(...) or a built "
        f"structural model; got {type(model).__name__}.{remedy}"
    )


def _warn_of_other_terms(model: "PyMCStateSpace", active: pm.Model) -> None:
    def is_theirs(thing: Any) -> bool:
        return thing.__module__.startswith("pymc_extras.statespace")

    for rv in active.observed_RVs:
        if is_theirs(type(rv.owner.op)):
            note(
                f"The model already has the likelihood {rv.name!r} of build_statespace_graph. "
                "Leave that call out, or pk.StateSpace will count the data a second time."
            )
    for name in _HOOKS:
        if hasattr(model, name) and not is_theirs(getattr(model, name)):
            note(
                f"{type(model).__name__} has its own {name}, which is not run: only the matrices "
                "are taken. Add any further variables or potentials to the model yourself."
            )


def _from_model(placeholders: Mapping[str, Tensor], active: pm.Model) -> dict[str, Array]:
    """The model's variable for each placeholder, checked for its shape."""
    found, lacking = {}, []
    for name, placeholder in placeholders.items():
        wanted = placeholder.type.shape
        if not {name, active.name_for(name)} & set(active.named_vars):
            lacking.append(f"{name!r} with shape {wanted}")
            continue
        found[name] = value = as_array(active[name], name)
        shape = tuple(current_length(value, axis) for axis in range(value.ndim))
        if len(shape) != len(wanted) or any(n not in (None, own) for n, own in zip(wanted, shape)):
            raise ValueError(
                f"{name!r} has shape {shape}, but the pymc-extras model needs {wanted}."
            )
    if lacking:
        raise ValueError(
            f"The active model lacks {', '.join(lacking)}. Before this call, give each parameter "
            "a prior under that name, and put exogenous data in pm.Data."
        )
    return found


def _exogenous(model: "PyMCStateSpace", name: str, value: Array) -> Exogenous:
    placeholder, values = model._name_to_data[name], value if value.ndim == 2 else value[:, None]
    width, dims = current_length(values, 1) or 1, model.data_info[name].get("dims") or (None,)
    labels: Any = model_labels(values, 1) if is_symbolic(values) else None
    labels = model.coords.get(dims[-1], ()) if labels is None else labels
    numbered: list[Label] = [name] if width == 1 else [f"{name}_{j}" for j in range(width)]
    return Exogenous(name, placeholder, values, list(labels) if len(labels) == width else numbered)


def _pattern(matrix: Tensor, rows: int, cols: int) -> np.ndarray:
    """That behind any `pm.Deterministic`."""
    op = matrix.owner and matrix.owner.op
    if isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity):
        return _pattern(matrix.owner.inputs[0], rows, cols)
    return nonzero_pattern(matrix, rows, cols)


def _parameter(reader: Reader, name: str, placeholder: Tensor, value: Array) -> Entries:
    if not is_symbolic(value):
        return reader.source(pt.constant(value.astype(placeholder.dtype)))
    shape, is_free = placeholder.type.shape, np.array(True)
    if len(shape) == 2 and None not in shape:
        is_free = _pattern(value, *shape)
        if name == "P0" and (now := present_value(value)) is not None:  # it is pm.Data
            is_free = (now != 0) | np.eye(len(now), dtype=bool)
            value = ExpectLength(_NEW_PATTERN, 0)(value, pt.neq(value * ~is_free, 0).sum(), 0)
            mark_argument(value)
    return reader.source(pt.specify_shape(value, shape).astype(placeholder.dtype), is_free)


def _matrices(model: "PyMCStateSpace") -> list[Tensor]:
    """Each shaped (steps, rows, cols), with one step if it is constant."""
    found = []
    for name, rows, cols in _MATRICES.values():
        matrix = model.ssm[name].astype("float64")
        matrix = pt.atleast_Nd(matrix if cols else matrix[..., None], n=3)
        if matrix.ndim > 3:
            raise ValueError(f"The {name} has batch axes. Give it at most an axis of time.")
        core = (getattr(model.ssm, rows), getattr(model.ssm, cols) if cols else 1)
        found.append(pt.specify_shape(matrix, (None, *core)))
    return found


def _example(value: Tensor, rng: np.random.Generator) -> np.ndarray:
    """Small enough for a process to be stationary. A square matrix is a covariance."""
    shape = [current_length(value, axis) or 1 for axis in range(value.ndim)]
    numbers = rng.uniform(0.1, 0.3, shape) / np.prod(shape)
    is_square = len(shape) == 2 and shape[0] == shape[1]
    return np.asarray(numbers @ numbers.T + 0.1 * np.eye(shape[0]) if is_square else numbers)


def _starts_stationary(matrices: Mapping[str, Entries], values: Mapping[Tensor, Any]) -> bool:
    """Whether the first step leaves the start unchanged. That of an ETS model only comes close."""
    a, P, c, T, R, Q = (x[0] for x in evaluated([matrices[x].tensor for x in "aPcTRQ"], values))
    pairs = ((T @ a + c, a), (T @ P @ T.T + R @ Q @ R.T, P))
    is_unchanged = all(abs(new - old).max() <= 1e-9 * abs(old).max() for new, old in pairs)
    return is_unchanged and bool(abs(np.linalg.eigvals(T)).max() < 1)


def _components(model: "PyMCStateSpace", matrices: Mapping[str, Entries]) -> dict[str, range]:
    """The states of each component, or all as one if something ties components together."""
    info = getattr(model, "_component_info", {})
    sizes = {name: own["k_states"] for name, own in info.items() if own["k_states"]}
    if sum(sizes.values()) == model.k_states:
        T, P, R, Q = (matrices[letter].pattern for letter in "TPRQ")
        within = block_diag(*(np.ones((size, size), bool) for size in sizes.values()))
        if not ((T | P | R @ (Q | np.eye(len(Q), dtype=bool)) @ R.T) & ~within).any():
            ends = np.cumsum(list(sizes.values()))
            return {name: range(end - sizes[name], end) for name, end in zip(sizes, ends)}
    name = type(model).__name__.removeprefix("Bayesian").lower()
    return {"+".join(sizes) or name: range(model.k_states)}


def _names(given: Sequence[Label], count: int) -> list[Label]:
    """Names that are too few, or that repeat, give way to numbers."""
    names: list[Label] = list(given) if len(given) == count else [None] * count
    return [name if names.count(name) == 1 else None for name in names]


def _parts(
    model: "PyMCStateSpace", reader: Reader, matrices: Mapping[str, Entries], is_stationary: bool
) -> list[Part]:
    def block(letter: str, rows: Sequence[int], cols: Sequence[int] = (0,)) -> Field:
        # There, row t of the dynamics leaves step t. Here it leads into that step.
        return reader.field(matrices[letter], list(rows), list(cols), late=letter in "cTRQ")

    outputs, labels = range(model.k_endog), _names(model.observed_states, model.k_endog)
    common: dict[str, Any] = {
        "trusted": False,
        "outputs": None if None in labels else pd.Index(labels),
    }
    state_names = _names(model.state_names, model.k_states)
    shock_names = _names(model.shock_names, matrices["R"].pattern.shape[1])
    parts = []
    for name, states in _components(model, matrices).items():
        fields: dict[str, Any] = {"Q": Field.zeros(len(states), len(states))}
        if shocks := np.flatnonzero(matrices["R"].pattern[states].any(axis=0)).tolist():
            fields = {"Q": block("Q", shocks, shocks), "R": block("R", states, shocks)}
            fields["shocks"] = tuple(shock_names[at] for at in shocks)
        if matrices["c"].pattern[states].any():
            fields["c"] = block("c", states)
        start = (
            Start(STATIONARY, len(states), time=0)
            if is_stationary
            else Start(KNOWN, len(states), block("a", states), block("P", states, states))
        )
        T, Z = block("T", states, states), block("Z", outputs, states)
        own = tuple(state_names[at] for at in states)
        parts.append(Part(name, T, Z, start=(start,), states=own, **fields, **common))
    none = Field.zeros(0, 0)
    common |= {"T": none, "Z": Field.zeros(len(outputs), 0), "Q": none, "start": (), "states": ()}
    if matrices["d"].pattern.any():
        name = "regression" if model._name_to_data else "intercept"
        parts.append(Part(name, d=block("d", outputs), **common))
    if matrices["H"].pattern.any():
        parts.append(Part("noise", **split_noise(block("H", outputs, outputs)), **common))
    return parts


def from_pymc_extras(model: "PyMCStateSpace") -> System:
    """Convert a state-space model of pymc-extras into a `System`.

    Call it inside the PyMC model, after the priors. In place of
    ``model.build_statespace_graph(data)``, write ``pk.StateSpace("y",
    pk.from_pymc_extras(model), observed=data)``. The likelihood is the same, except for the
    jitter that pymc-extras adds to covariances. The object `model` is not changed.

    Parameters
    ----------
    model : pymc_extras.statespace.core.PyMCStateSpace
        A built structural model, one of the ready-made models, or a subclass of your own. The
        active PyMC model must contain each of its parameters and its exogenous data, under the
        names that pymc-extras expects.

    Returns
    -------
    System
        The system, with the same names for states, shocks and outputs. A structural model has
        one term for each of its components, unless ``P0`` may correlate them. To forecast with
        exogenous data, pass their later rows to `forecast` as ``regressors``, in a frame with
        their columns or in a dict by the names of the data.

    See Also
    --------
    StateSpace : The distribution that takes the result.

    Examples
    --------
    >>> from pymc_extras.statespace import structural as st
    >>> theirs = st.LevelTrend(order=1, name="level") + st.MeasurementError(name="noise")
    >>> with pm.Model():
    ...     P0 = pm.Deterministic("P0", 100.0**2 * pt.eye(1))
    ...     start = pm.Normal("initial_level", 1000, 200, shape=1)
    ...     level = pm.HalfNormal("sigma_level", 100, shape=1)
    ...     noise = pm.HalfNormal("sigma_noise", 300)
    ...     system = pk.from_pymc_extras(theirs.build(verbose=False))
    ...     obs = pk.StateSpace("flow", system, observed=pk.datasets.nile())
    """
    _require_state_space(model)
    if (active := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError(
            "There is no model in context. Call from_pymc_extras inside `with pm.Model():`, after "
            "the priors."
        )
    placeholders = model._name_to_variable | model._name_to_data
    values = _from_model(placeholders, active)
    _warn_of_other_terms(model, active)
    exogenous = tuple(
        _exogenous(model, name, values.pop(name))
        for name, own in model._name_to_data.items()
        if own.type.shape[:1] == (None,) and own.ndim <= 2
    )
    reader, steps, theirs = Reader(), pt.iscalar(), _matrices(model)
    given = {own: reader.source(own) for own in active.named_vars.values()}
    given |= {
        placeholders[name]: _parameter(reader, name, placeholders[name], x)
        for name, x in values.items()
    }
    given |= {own.placeholder: reader.source(own.placeholder) for own in exogenous}
    for free in explicit_graph_inputs(theirs):
        if free not in given and free.name != "n_timesteps":
            raise ValueError(
                f"The matrices depend on the tensor {free}, which is neither a parameter nor data. "
                "Make it with make_and_register_variable or make_and_register_data."
            )
        given.setdefault(free, reader.source(steps))
    matrices = dict(zip(_MATRICES, reader.read(theirs, given)))

    rng = np.random.default_rng(0)
    examples = {x: _example(x, rng) for x in values.values() if is_symbolic(x)}
    rows = {x.placeholder: present_value(pt.as_tensor(x.values)) for x in exogenous}
    is_stationary = bool(getattr(model, "stationary_initialization", False))
    if is_stationary := is_stationary and all(x is not None for x in rows.values()):
        n = next((len(x) for x in rows.values() if x is not None), _EXAMPLE_STEPS)
        rows = {x: rng.normal(size=(n, *x.type.shape[1:])).astype(x.dtype) for x in rows}
        is_stationary = _starts_stationary(matrices, examples | rows | {steps: np.int32(n)})
    parts = _parts(model, reader, matrices, is_stationary)
    templates = (Template(part, exogenous, steps, examples) for part in parts)
    return system_of(*(part for template in templates for part in with_source(template)))
