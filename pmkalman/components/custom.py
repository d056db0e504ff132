"""`component`: a user's function for one series becomes a component like the built-in ones."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pmkalman._support.aliases import AUTO, Automatic, Label, Parameter
from pmkalman.components.common import Outputs, naming, snake_case
from pmkalman.components.declaring import with_priors
from pmkalman.components.probing import find_shocks, with_lost_labels
from pmkalman.components.vectorising import OneSeries, for_each_copy, is_plain, with_own_labels
from pmkalman.core.arrays import is_symbolic
from pmkalman.core.field import place
from pmkalman.core.part import Part
from pmkalman.core.sums import as_one_part
from pmkalman.priors.context import Arguments
from pmkalman.priors.kinds import Location, PublicPrior, Scale, Share
from pmkalman.priors.written import Units, Written
from pmkalman.system import System, parts_of, requests_of, system_of


def _read_prior(prior: object, label: str) -> PublicPrior:
    if isinstance(prior, PublicPrior):
        return prior
    if callable(prior) and not isinstance(prior, type):
        return Written(prior, label)
    raise TypeError(
        f"The prior of {label} must be such as pk.priors.Scale(0.5), or a function such as "
        f"lambda units: pm.Exponential.dist(1 / units.step); got {prior!r:.80}."
    )


def _signature(function: Callable[..., System], priors: Mapping[str, object]) -> inspect.Signature:
    """The function's own, with `AUTO` for each parameter that has a prior and no default."""
    own, what = inspect.signature(function).parameters, function.__name__
    if unknown := [name for name in priors if name not in own]:
        raise TypeError(f"{what} has no argument {unknown[0]!r}; its arguments are {list(own)}.")
    if "name" in own or any(
        p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in own.values()
    ):
        raise TypeError(
            f"{what} must list each of its arguments by a keyword, and leave name= to pk.component."
        )
    listed = [
        p.replace(default=AUTO) if p.name in priors and p.default is p.empty else p
        for p in own.values()
    ]
    added = (name for name in ("outputs", "name") if name not in own)
    listed += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in added
    ]
    return inspect.Signature(listed, __validate_parameters__=False)  # defaults may now come first


def _examples(
    priors: Mapping[str, PublicPrior], adds_outputs: bool, given: Arguments
) -> dict[str, np.ndarray]:
    """A function that builds its outputs itself gets an entry for each, where a prior has one."""
    is_own = not adds_outputs and given["outputs"] is not None
    shape = (Outputs.read(given["outputs"]).count,) if is_own else ()
    return {key: prior.example(shape) for key, prior in priors.items()}


def _call(function: Callable[..., System], given: dict[str, Any]) -> list[Part]:
    """Its parts, as one where that loses nothing."""
    what, model = function.__name__, pm.Model.get_context(error_if_none=False)
    before = set(() if model is None else model.named_vars)
    try:
        system = function(**given)
    except (TypeError, AttributeError, LookupError, ValueError) as error:
        if isinstance(error, ValueError) and "array element" not in str(error):
            raise
        raise TypeError(
            f"{what} failed with {error!r}. Its parameters may be PyTensor variables, so use "
            "arithmetic, nested lists and pytensor.tensor functions on them, and no math functions "
            "or if. In a product with a pandas object, put the parameter first. A vector with "
            "labels arrives with them, and only an argument outputs gives an entry for each output."
        ) from error
    if not isinstance(system, System):
        raise TypeError(f"{what} must return a pk.System or a sum; got {type(system).__name__}.")
    if requests_of(system) or (model is not None and set(model.named_vars) != before):
        raise TypeError(
            f"{what} has a variable, a default prior or a latent scale inside it. Make that an "
            "argument, with its prior in pk.component. Callers can then pass it pk.HeavyTailed."
        )
    parts = parts_of(system)
    return [as_one_part(parts)] if all(map(is_plain, parts)) else list(parts)


def _named(part: Part, *, name: str, named: bool, prefix: str) -> Part:
    """States without a name get that of their part."""

    def labels(words: tuple[Label, ...]) -> tuple[Label, ...]:
        numbered = (name if len(words) == 1 else f"{name}_{at}" for at in range(len(words)))
        return tuple(
            own if x is None else f"{prefix}{x}" if prefix else x for x, own in zip(words, numbered)
        )

    shocks = part.shocks and labels(part.shocks)
    return replace(part, name=name, named=named, states=labels(part.states), shocks=shocks)


def _with_output_labels(part: Part, outputs: Outputs, what: str) -> Part:
    """So that the columns of the data meet a hand-written system by label."""
    if part.Z.rows != outputs.count:
        raise ValueError(f"{what} built {part.Z.rows} outputs, but outputs= has {outputs.count}.")
    return replace(part, outputs=outputs.axis.labels) if part.outputs is None else part


def _side_by_side(each: list[list[Part]], served: Outputs, what: str) -> Part:
    """One part from those of the outputs."""
    if len(each[0]) > 1 or not is_plain(each[0][0]) or each[0][0].Z.rows > 1:
        raise ValueError(
            f"outputs= copies a component with one output, and with no regressors, times or lags. "
            f"Give {what} an argument outputs of its own, and build all outputs there."
        )

    def at_output(output: int, part: Part, label: Label) -> Part:
        fields = {x: field for x in "Zdh" if (field := getattr(part, x))}
        moved: dict[str, Any] = {
            x: place(served.count, f.cols, [(output, 0, f)]) for x, f in fields.items()
        }
        for names in ("states", "shocks"):
            moved[names] = (own := getattr(part, names)) and tuple(f"{x}[{label}]" for x in own)
        return replace(part, **moved)

    labels = enumerate(served.labels or ())
    whole = as_one_part([at_output(at, each[at][0], label) for at, label in labels])
    return replace(whole, named=each[0][0].named, outputs=served.axis.labels)


def _for_any_series(
    function: Callable[..., System], priors: Mapping[str, PublicPrior], adds_outputs: bool
) -> Callable[..., System]:
    what = function.__name__

    @functools.wraps(function)
    def build(*, name: str | None, **given: Any) -> System:
        examples, outputs = _examples(priors, adds_outputs, given), Outputs.read(given["outputs"])
        copies = Outputs.read(given.pop("outputs") if adds_outputs else None)
        names, fields = naming(name, snake_case(what)), {}
        for key, prior in priors.items():
            if given[key] is not None:
                has_each = examples[key].ndim > prior.example().ndim
                axes = [outputs.axis] * has_each
                fields[key] = for_each_copy(given[key], key, prior, axes, copies)

        def parts_for(copy: int) -> list[Part]:
            one = OneSeries({x: (fields[x][copy], examples[x].ndim) for x in fields}, what)
            values = one.values | with_own_labels(given, fields, priors, what)
            parts, found = _call(function, given | values), []
            if free := {key: examples[key] for key in values if is_symbolic(values[key])}:
                call = functools.partial(_call, function)
                parts = with_lost_labels(parts, call, given | values, free, what)
            for part in parts:
                if not adds_outputs and outputs.labels:
                    part = _with_output_labels(part, outputs, what)
                own = names["name"] if len(parts) == 1 else f"{names['name']}_{part.name}"
                prefix = f"{name}_" if names["named"] else ""
                rename = functools.partial(_named, name=own, named=names["named"], prefix=prefix)
                found.append(one.for_all_series(part, rename))
            return found

        each = list(map(parts_for, range(copies.count)))
        return system_of(*([_side_by_side(each, copies, what)] if copies.labels else each[0]))

    vars(build)["__signature__"] = _signature(function, priors)
    return build


def component(
    **priors: Scale | Share | Location | Callable[[Units], Parameter],
) -> Callable[[Callable[..., System]], Callable[..., System]]:
    """Turn a function that returns a `System` into a component with default priors.

    Write the function for one series, and decorate it. Its parameters may arrive as PyTensor
    variables, so use plain arithmetic and `pytensor.tensor` functions on them. It may return a
    sum of other components.

    Users of the component may then leave out each parameter that has a prior, or pass `AUTO`, a
    value for each series of a panel, or a `TimeVarying` array. A parameter with a
    `priors.Scale` prior may also be `HeavyTailed` or `Volatile`, if it is the standard
    deviation of some shocks or of the noise.

    The component gains two keyword arguments. ``name=`` labels it, its states and its priors.
    ``outputs=`` takes the number or the names of the outputs, and gives each its own copy of
    the component. If your function has its own argument ``outputs``, it must build all the
    outputs itself, and it receives a standard deviation for each.

    Parameters
    ----------
    **priors : priors.Scale, priors.Share, priors.Location or callable
        The default prior of each parameter, under the parameter's name. A callable receives a
        `priors.Units` with the scale of the data, and returns a PyMC variable or an unnamed
        ``.dist()``. The names of the variables that it creates are prefixed with the name of
        the component.

    Returns
    -------
    callable
        The decorator. The default name of the component is that of the function in snake case,
        so ``MyWalk`` becomes ``my_walk``.

    See Also
    --------
    System : The matrices that the function has to supply.
    priors.Scale : The prior of a standard deviation.
    priors.Share : The prior of a number between 0 and 1.
    priors.Location : The prior of a value in the units of the data.

    Examples
    --------
    >>> @pk.component(memory=pk.priors.Share(8, 2), sigma=pk.priors.Scale(0.5))
    ... def Fading(memory, sigma):
    ...     start = pk.Initial.stationary()
    ...     return pk.System(transition=memory, design=1, state_cov=sigma**2, initial=start)
    >>> with pm.Model() as model:
    ...     system = pk.Level() + Fading() + Fading(memory=0.2, name="quick")
    ...     obs = pk.StateSpace("flow", system, observed=pk.datasets.nile())
    >>> model.free_RVs
    [level_sigma, fading_memory, fading_sigma, quick_sigma]
    """

    def decorate(function: Callable[..., System]) -> Callable[..., System]:
        if not hasattr(function, "__name__"):
            raise TypeError(f"pk.component needs a function made by def; got {function!r:.80}.")
        read = {key: _read_prior(x, f"{key} of {function.__name__}") for key, x in priors.items()}
        adds_outputs = "outputs" not in inspect.signature(function).parameters
        examples = functools.partial(_examples, read, adds_outputs)

        def with_shapes(given: Arguments) -> Arguments:
            shapes = {key: Automatic(x.shape) for key, x in examples(given).items()}
            return given | {x: shapes[x] for x in shapes if isinstance(given[x], Automatic)}

        targets = functools.partial(find_shocks, examples)
        return with_priors(
            read,
            {key: targets for key, prior in read.items() if isinstance(prior, Scale)},
            read=with_shapes,
            is_by_output=lambda given: given["outputs"] is not None,
        )(_for_any_series(function, read, adds_outputs))

    return decorate
