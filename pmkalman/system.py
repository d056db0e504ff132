"""`System`: the matrices of a linear Gaussian state-space model."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

from pmkalman._support.aliases import Label, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core import arguments, summary
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import Shape, broadcast_batches
from pmkalman.core.axes import Axis, listed, order_for
from pmkalman.core.initial import Initial, read_initial
from pmkalman.core.part import Part, all_fields, split_noise
from pmkalman.core.requests import Request
from pmkalman.core.sums import total

_Entry = TypeVar("_Entry")


def _matrix_property(letter: str, meaning: str) -> Any:
    def read(system: "System") -> Any:
        field = total(require_matrices(system)._parts, letter)
        value = field.value if field.varying else field.value[..., 0, :, :]
        value = value[..., 0] if letter in "cd" else value
        if not field.symbolic:
            value.flags.writeable = False
        return TimeVarying(value) if field.varying else value

    return property(read, doc=f"The {meaning}, wrapped in `TimeVarying` if it varies over time.")


@fill_docstring
class System:
    """A linear Gaussian state-space model, given by its matrices.

    Use it for a model that the built-in components do not cover. With m states x, r shocks w
    and p observed variables (outputs) y, the model is::

        x_t = T x_{t-1} + c + R w_t      w_t ~ N(0, Q)
        y_t = Z x_t + d + e_t            e_t ~ N(0, H)

    Each matrix takes numbers, a PyTensor expression, or nested lists that mix the two. A number
    stands for a 1-by-1 matrix. Wrap a matrix in `TimeVarying` if it changes over time. Any
    further leading axes are batch axes, which give each series of a panel its own values.

    The sum ``a + b`` of two systems stacks their states and adds their outputs. Components such
    as `Level` are systems too. A system cannot be changed once it is built.

    Parameters
    ----------
    transition : array_like or tensor of shape (m, m)
        The transition matrix T.
    design : array_like or tensor of shape (p, m)
        The design matrix Z, which maps the states to the outputs.
    state_cov : array_like or tensor of shape (r, r)
        The covariance matrix Q of the state shocks. It may be singular.
    obs_cov : array_like or tensor of shape (p, p), optional
        The covariance matrix H of the observation noise. It may be singular, and is zero by
        default.
    selection : array_like or tensor of shape (m, r), optional
        The matrix R, which maps the shocks to the states. It is the identity by default.
    state_intercept : array_like or tensor of shape (m,), optional
        The intercept c of the state equation. It is zero by default.
    obs_intercept : array_like or tensor of shape (p,), optional
        The intercept d of the observation equation. It is zero by default.
    initial : Initial, optional
        The distribution of the initial state. By default it is diffuse (a flat prior).
    states : sequence of str, optional
        The names of the states. By default they are numbered.
    name : str, optional
        The name of this system as a term of a sum, which `decompose` shows.

    See Also
    --------
    StateSpace : Use a system as a distribution in a PyMC model.
    component : Give the parameters of a system default priors.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> trend = pk.System(
    ...     transition=[[1, 1], [0, 1]],
    ...     design=[[1, 0]],
    ...     state_cov=np.diag([1000.0, 10.0]),
    ...     states=["level", "slope"],
    ... )
    >>> system = trend + pk.Seasonal(3, sigma=1.0) + pk.Noise(120.0)
    >>> system.states
    ('level', 'slope', 'seasonal_3', 'seasonal_3_lag1')
    >>> system.design
    array([[1., 0., 1., 0.]])
    """

    __slots__ = ("_parts", "_requests")
    _parts: tuple[Part, ...]
    _requests: tuple[Request, ...]

    def __init__(
        self,
        *,
        transition: Parameter,
        design: Parameter,
        state_cov: Parameter,
        obs_cov: Parameter | None = None,
        selection: Parameter | None = None,
        state_intercept: Parameter | None = None,
        obs_intercept: Parameter | None = None,
        initial: Initial | None = None,
        states: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        length = arguments.required_length
        square = state_cov if selection is None else None
        m = length("transition", (transition, -1), (design, -1), (selection, -2), (square, -1))
        p = length("design", (design, -2), (obs_cov, -1), (obs_intercept, -1))
        r = m if selection is None else length("selection", (selection, -1), (state_cov, -1))
        if p == 0:
            raise ValueError("design has no rows; expected one for each output.")
        per_state, per_output = f", as transition has {m} columns", f", as design has {p} rows"
        per_shock = per_state if selection is None else f", as selection has {r} columns"
        names = (
            (None,) * m
            if states is None
            else tuple([states] if isinstance(states, str) else states)
        )
        if len(names) != m:
            raise ValueError(f"states has {len(names)} names; expected {m}{per_state}.")
        state = Axis(m, "the states", None if states is None else names)
        output = Axis(p, "the outputs")
        shock = state if selection is None else Axis(r, "the shocks")
        given: dict[str, Any] = {
            "T": arguments.matrix(transition, "transition", state, state, ", a square matrix"),
            "Z": arguments.matrix(design, "design", output, state, per_state, gaps=True),
            "Q": arguments.covariance(state_cov, "state_cov", shock, per_shock),
        }
        if selection is not None:
            given["R"] = arguments.matrix(selection, "selection", state, shock, per_state)
            given["shocks"] = (None,) * r
        if state_intercept is not None:
            given["c"] = arguments.vector(state_intercept, "state_intercept", state, per_state)
        if obs_intercept is not None:
            given["d"] = arguments.vector(
                obs_intercept, "obs_intercept", output, per_output, gaps=True
            )
        if obs_cov is not None:
            given |= split_noise(
                arguments.covariance(obs_cov, "obs_cov", output, per_output, gaps=True)
            )
        initial = Initial.diffuse() if initial is None else initial
        start = read_initial(initial, m if state.labels is None else list(state.labels))
        part = Part(
            "system" if name is None else str(name),
            start=start,
            states=names,
            named=name is not None,
            trusted=False,
            outputs=output.labels,
            **given,
        )
        self._adopt([part], ())

    @classmethod
    def _of(cls, *parts: Part) -> "System":
        """Pickles up to b7061b7 call this. Each of their parts holds its own requests."""
        requests = [
            stored.as_request(place, part.wrappers)
            for place, part in enumerate(parts)
            for stored in (vars(part).get("recipe"), *vars(part).get("scalings", ()))
            if stored is not None
        ]
        return _unpickled([replace(part) for part in parts], requests)

    def _adopt(self, parts: Sequence[Part], requests: Iterable[Request]) -> None:
        object.__setattr__(self, "_requests", tuple(requests))
        _reject_repeats("component", [part.name for part in parts if part.named])
        object.__setattr__(self, "_parts", _with_distinct_names(parts))
        if len({part.Z.rows for part in parts}) > 1:
            counts = ", ".join(f"{part.name!r} has {part.Z.rows}" for part in parts)
            raise ValueError(
                f"The parts of a sum must have the same number of outputs, but {counts}. "
                "Give components outputs=p."
            )
        _reject_repeats("state", self.states)
        _require_one_order_of_outputs(parts)
        _ = self.batch_shape

    transition = _matrix_property("T", "transition matrix T, of shape (..., m, m)")
    design = _matrix_property("Z", "design matrix Z, of shape (..., p, m)")
    state_cov = _matrix_property("Q", "shock covariance Q, of shape (..., r, r)")
    obs_cov = _matrix_property("H", "noise covariance H, of shape (..., p, p)")
    selection = _matrix_property("R", "selection matrix R, of shape (..., m, r)")
    state_intercept = _matrix_property("c", "state intercept c, of shape (..., m)")
    obs_intercept = _matrix_property("d", "observation intercept d, of shape (..., p)")

    @property
    def states(self) -> tuple[Label, ...]:
        """The names of the m states, in their order."""
        return _numbered("state", (name for part in self._parts for name in part.states))

    @property
    def shocks(self) -> tuple[Label, ...]:
        """The names of the r shocks, where one that drives a single state is named after it."""
        names = (part.states if part.shocks is None else part.shocks for part in self._parts)
        return _numbered("shock", (name for group in names for name in group))

    @property
    def n_outputs(self) -> int:
        """The number of observed variables, p."""
        return self._parts[0].Z.rows

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch axes, which count series, with None for an unknown length."""
        return broadcast_batches([(name, field.batch) for name, field in all_fields(self._parts)])

    def __add__(self, other: Any) -> "System":
        if not isinstance(other, System):
            raise TypeError(
                f"Only a System can be added to a System; got {type(other).__name__}. For a "
                "mean, use obs_intercept= or pk.Regression(X, coef=...)."
            )
        later = (request.shifted(len(self._parts)) for request in other._requests)
        return system_of(*self._parts, *other._parts, requests=(*self._requests, *later))

    def __radd__(self, other: Any) -> "System":
        return self if isinstance(other, int) and other == 0 else self + other  # for sum()

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("A System is immutable. Build a new one with the values you want.")

    def __reduce__(self) -> tuple[Any, ...]:
        parts: Sequence[Part] = self._parts
        for request in self._requests:
            parts = request.packed(parts)
        return _unpickled, (parts, self._requests)

    def __repr__(self) -> str:
        return summary.as_text(self._parts, self._requests, self.states, self.batch_shape)

    def _repr_html_(self) -> str:
        return summary.as_html(self._parts, self._requests, self.states, self.batch_shape)


def parts_of(system: System) -> tuple[Part, ...]:
    """The terms of a sum, in order. This is how the rest of the package reads a system."""
    return system._parts


def requests_of(system: System) -> tuple[Request, ...]:
    return system._requests


def system_of(*parts: Part, requests: Iterable[Request] = ()) -> System:
    """The sum of some parts. This is how the rest of the package builds a system."""
    system = object.__new__(System)
    system._adopt(parts, requests)
    return system


def _unpickled(parts: Sequence[Part], requests: Sequence[Request]) -> System:
    for request in requests:
        parts = request.unpacked(parts)
    return system_of(*parts, requests=requests)


def _numbered(word: str, names: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(f"{word}_{i}" if name is None else name for i, name in enumerate(names))


def _with_distinct_names(parts: Sequence[Part]) -> tuple[Part, ...]:
    """Number the default names that repeat."""
    taken, result = {part.name for part in parts if part.named}, []
    for part in parts:
        name, count = part.name, 1
        while name in taken and not part.named:
            name = f"{part.name}_{(count := count + 1)}"
        taken.add(name)
        result.append(part if name == part.name else replace(part, name=name))
    return tuple(result)


def _require_one_order_of_outputs(parts: Sequence[Part]) -> None:
    labelled = [part for part in parts if part.outputs is not None]
    for first, part in itertools.combinations(labelled, 2):
        theirs = f"the outputs of {first.name!r}"
        if order_for(part.outputs, first.outputs, repr(part.name), theirs, True) is not None:
            raise ValueError(
                f"{part.name!r} has the outputs {listed(part.outputs)}, and {first.name!r} has "
                f"{listed(first.outputs)}. Give both the same list as outputs=."
            )


def _reject_repeats(kind: str, names: Iterable[Any]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Duplicate {kind} name {repeated[0]!r}. Give each component its own name=, "
            "and each state or regressor its own label."
        )


def any_system(system: object) -> System:
    """It may still ask for priors or latent scales."""
    if not isinstance(system, System):
        raise TypeError(
            "Expected a System, such as pk.Level(1.0) + pk.Noise(1.0) or pk.System(...); "
            f"got {type(system).__name__}."
        )
    return system


def require_system(system: object) -> System:
    """One that has all its parameters."""
    if requests := requests_of(system := any_system(system)):
        raise TypeError(requests[0].refusal(parts_of(system)))
    return system


def by_output(
    system: System, given: Mapping[Label, _Entry], name: str, y: object = None
) -> list[_Entry | None]:
    """Each output's entry of a dict, or None."""
    labels = output_labels(system, y)
    if unknown := [label for label in given if label not in labels]:
        raise ValueError(
            f"{name} names {unknown[0]!r}, but the outputs are {listed(labels)}. Give the "
            "components their labels as outputs=."
        )
    return [given.get(label) for label in labels]


def output_labels(system: System, y: object = None) -> list[Label]:
    """The system's own, or else the columns of the data y, or else numbers."""
    own = next((part.outputs for part in parts_of(system) if part.outputs is not None), None)
    labels = list(getattr(y, "columns", ()) if own is None else own)
    return labels if len(labels) == system.n_outputs else list(range(system.n_outputs))


def require_matrices(system: object) -> System:
    """For the uses that have no data to take the steps from."""
    for part in parts_of(system := require_system(system)):
        if part.waits_for_data:
            raise ValueError(
                f"The matrices of {part.name!r} follow the steps of the data, so they are unknown "
                "here. Use a function that takes the data, such as pk.filter."
            )
    return system
