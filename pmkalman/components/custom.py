"""`component`: a user's function for one series becomes a component like the built-in ones."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pmkalman._support.aliases import AUTO, Label, Parameter
from pmkalman.components.common import OutputLabels, Outputs, naming, snake_case
from pmkalman.components.declaring import with_priors
from pmkalman.components.probing import find_shocks
from pmkalman.components.vectorising import OneSeries, is_plain
from pmkalman.core import arguments
from pmkalman.core.field import Field, place
from pmkalman.core.part import Part
from pmkalman.core.sums import as_one_part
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


def _for_each_output(
    value: Parameter, name: str, prior: PublicPrior, served: Outputs
) -> list[Field]:
    if (ndim := prior.example.ndim) > 2:
        raise ValueError(f"{name} has {ndim} axes for one series; at most a matrix is allowed.")
    if ndim:
        sizes = [arguments.required_length(name, (value, axis)) for axis in range(-ndim, 0)]
        read: Callable[..., Field] = arguments.vector if ndim == 1 else arguments.matrix
        return [read(value, name, *sizes)] * served.count
    if served.labels is None:
        field = arguments.number(value, name)
    else:
        field = arguments.vector(value, name, served.axis, ", one for each output")
    field = arguments.standard_deviation(field, name) if isinstance(prior, Scale) else field
    return [field.take([output], [0]) for output in range(served.count)]


def _call(function: Callable[..., System], given: dict[str, Any]) -> list[Part]:
    """Its parts, as one where that loses nothing."""
    what = function.__name__
    try:
        system = function(**given)
    except (TypeError, AttributeError, ValueError) as error:
        if isinstance(error, ValueError) and "array element" not in str(error):
            raise
        raise TypeError(
            f"{what} failed: {error} Its parameters may be PyTensor variables, so use arithmetic, "
            "nested lists and pytensor.tensor functions on them, and no math functions or if."
        ) from error
    if not isinstance(system, System):
        raise TypeError(f"{what} must return a pk.System or a sum; got {type(system).__name__}.")
    if requests_of(system):
        raise TypeError(
            f"{what} uses a default prior or a latent scale inside it. Make that parameter an "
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
        outputs: OutputLabels = given.pop("outputs") if adds_outputs else None
        served, names = Outputs.read(outputs), naming(name, snake_case(what))
        fields = {
            key: _for_each_output(given[key], key, prior, served)
            for key, prior in priors.items()
            if given[key] is not None
        }

        def parts_for(output: int) -> list[Part]:
            one = OneSeries(
                {key: (each[output], priors[key].example.ndim) for key, each in fields.items()},
                what,
            )
            parts, found = _call(function, given | one.values), []
            for part in parts:
                own = names["name"] if len(parts) == 1 else f"{names['name']}_{part.name}"
                prefix = f"{name}_" if names["named"] else ""
                rename = functools.partial(_named, name=own, named=names["named"], prefix=prefix)
                found.append(one.for_all_series(part, rename))
            return found

        each = list(map(parts_for, range(served.count)))
        return system_of(*(each[0] if outputs is None else [_side_by_side(each, served, what)]))

    vars(build)["__signature__"] = _signature(function, priors)
    return build


def component(
    **priors: Scale | Share | Location | Callable[[Units], Parameter],
) -> Callable[[Callable[..., System]], Callable[..., System]]:
    """Make a function that returns a `System` into a component with default priors.

    Write the function for one series, in plain arithmetic. Its parameters may be PyTensor
    variables, so use `pytensor.tensor` for anything else. It may return a sum of other components.

    Each parameter with a prior may then be left out, or be `AUTO`, or have a value for each series
    of a panel, or be `TimeVarying`. One with a `priors.Scale` may also be `HeavyTailed` or
    `Volatile`, if it is the standard deviation of some shocks or of the noise. The component gains
    the keywords ``name=`` and ``outputs=``, as for `Level`.

    Parameters
    ----------
    **priors : Scale, Share, Location or callable
        By the name of the parameter. A callable gets a `priors.Units` and returns a PyMC variable,
        or a ``.dist()``. The names of its variables get the name of the component in front.

    Returns
    -------
    callable
        The decorator. The component's default name is that of the function, in lower case.

    Examples
    --------
    >>> @pk.component(memory=pk.priors.Share(8, 2), sigma=pk.priors.Scale(0.5))
    ... def Fading(memory, sigma):
    ...     start = pk.Initial.stationary()
    ...     return pk.System(transition=memory, design=1, state_cov=sigma**2, initial=start)
    >>> system = pk.Level() + Fading() + Fading(memory=0.2, name="quick")
    """

    def decorate(function: Callable[..., System]) -> Callable[..., System]:
        read = {key: _read_prior(x, f"{key} of {function.__name__}") for key, x in priors.items()}
        adds_outputs = "outputs" not in inspect.signature(function).parameters
        return with_priors(
            read,
            {key: find_shocks for key, prior in read.items() if isinstance(prior, Scale)},
            is_by_output=lambda given: adds_outputs and given["outputs"] is not None,
        )(_for_any_series(function, read, adds_outputs))

    return decorate
