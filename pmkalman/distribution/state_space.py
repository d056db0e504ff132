"""`StateSpace`: the distribution of whole series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pymc.model.core import modelcontext
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Data, Dims, Length
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.internals import follow_register_rv, undone_on_error
from pmkalman._support.machine import require_memory
from pmkalman._support.notes import note
from pmkalman.binding.alignment import (
    align,
    read_data,
    require_known_where_observed,
    require_support,
    series_labels,
    sources,
)
from pmkalman.binding.repeats import with_repeats
from pmkalman.core.arrays import as_count, is_symbolic, lengths, static_shape
from pmkalman.core.axes import TIME
from pmkalman.core.origins import present_value
from pmkalman.core.part import all_fields, allows_repeats, varying_steps
from pmkalman.core.power import Power
from pmkalman.core.validity import require_covariances, warn_of_huge_prior
from pmkalman.data.observations import Observations, in_time_order
from pmkalman.data.stamps import holds_times
from pmkalman.data.tables import read_table
from pmkalman.distribution.coordinates import dims_of_tensor, label_from_model, register_dims
from pmkalman.distribution.definition import Definition
from pmkalman.distribution.early_warnings import warn_of_improper_posterior
from pmkalman.distribution.variable import StateSpaceRV, anchored_on
from pmkalman.estimation.loglik import require_engine
from pmkalman.families.custom.checks import require_suitable
from pmkalman.families.missing_mode import warn_of_missing_mode
from pmkalman.families.part import Families, aligned_families, measure, warn_of_sums, with_family
from pmkalman.graph.blueprint import draw_up
from pmkalman.kernels.evaluation.evaluate import likelihood
from pmkalman.latent_scales.scaling import Scaling, scaled, scalings_of
from pmkalman.latent_scales.variables import add_latent_scales
from pmkalman.priors.completion import recipes_of, with_default_priors
from pmkalman.priors.sizes import DataSizes
from pmkalman.system import System, parts_of, require_system, system_of

_MOST_ROUNDING = 1e-3  # of the data, as a share of their change in a step


class _Latent(NamedTuple):
    """What a variable of a model needs, to add variables of its own."""

    name: str
    scalings: list[Scaling]
    known: frozenset[str]  # the names that the model had before
    helpers: list[str]  # grows by those of the variables that only serve to make others


def _unobserved(system: System, steps: Any, shape: Any) -> tuple[Observations, Any]:
    """Data that are all missing, and the size that the shape asks for."""
    p, flat, size = system.n_outputs, False, None
    if shape is not None:
        shape = tuple(convert_shape(shape))
        flat = len(shape) == 1 and p == 1
        *batch, length, width = (*shape, 1) if len(shape) == 1 else shape
        for found, wanted in ((width, p), (length, steps)):
            if wanted is not None and not is_symbolic(found, wanted) and found != wanted:
                raise ValueError(
                    f"shape is {shape}; expected (..., {steps or 'n'}, {p}), steps by outputs."
                )
        steps, size = length, tuple(batch) or None
    if steps is None and (steps := varying_steps(parts_of(system))) is None:
        raise ValueError(
            "The length of the series is unknown. Give observed=, steps=, shape= or dims=."
        )
    if is_symbolic(steps):
        return Observations(pt.alloc(np.float64(np.nan), steps, p), flat=flat), size
    steps = as_count(steps, "steps", 1)
    require_memory(4 * steps * p, f"A series of {steps:,} steps", "Ask for fewer steps.")
    return Observations(np.full((steps, p), np.nan), flat=flat), size


def _label_unobserved(data: Observations, system: System, size: Any, dims: Dims) -> Observations:
    """Take labels from the model's coordinates, or else from the system's own arguments."""
    data = replace(data, repeats=allows_repeats(parts_of(system)))
    if dims is not None:
        shaped = pt.zeros((*(size or system.batch_shape), *lengths(data.values)))
        labelled = label_from_model(replace(data, values=shaped), system, modelcontext(None), dims)
        data = replace(labelled, values=data.values)
    if not data.series and (labels := series_labels(system, data).get(TIME - 1)) is not None:
        data = replace(data, series={"series": labels})
    for source in sources(system) if data.index is None else ():
        stamps = source.row_labels()
        if stamps is not None and len(stamps) == data.steps and holds_times(stamps):
            ordered = in_time_order(replace(data, index=stamps), "the times", regular=False)
            return replace(ordered, values=data.values)
    return data


def _checked_numbers(system: System, data: Observations) -> Observations | None:
    """Data in a tensor get the checks that an array gets, on the values that they have now."""
    if not is_symbolic(data.values):
        return data
    if any(getattr(x.tag, "is_placeholder", False) for x in ancestors([data.values])):
        return None
    if (values := present_value(data.values)) is None:
        return None
    read_table(values, "observed")
    check = require_support if system.batch_shape else require_known_where_observed
    check(system, present := replace(data, values=values))
    return present


def _warn_of_rounding(y: np.ndarray) -> None:
    """PyMC rounds all observed data to the precision of ``floatX``."""
    if (precision := pytensor.config.floatX) != "float64":
        error = np.nan_to_num(abs(y - y.astype(precision))).max(axis=-2)
        if (error > _MOST_ROUNDING * DataSizes(y).step).any():
            note(
                f"floatX is {precision}, so PyMC rounds the data by up to {error.max():.2g}, which "
                "is large beside their changes. Subtract a constant from them, or use float64."
            )


def _has_unlabelled_series(system: System) -> bool:
    fields = (field for _, field in all_fields(parts_of(system)) if field.symbolic)
    return any(f.batch[-1:] not in ((), (1,)) and f.labels.at(TIME - 1) is None for f in fields)


def _require_room(system: System, batch: tuple[Any, ...], what: str) -> None:
    own = system.batch_shape
    extra = [n for n, room in zip(own[::-1], batch[::-1]) if room == 1 and n not in (1, None)]
    if len(own) > len(batch) or extra:
        raise ValueError(
            f"The system has batch shape {own}, but {what} has {batch or 'one series'}. Leading "
            "axes of a parameter count series. Wrap it in pk.TimeVarying if its axis is time, or "
            "give the component outputs= if its axis counts outputs."
        )


@fill_docstring
class StateSpace(Continuous):
    """The PyMC distribution of whole time series under a state-space model.

    Add it to a model with the data as `observed`, and call `pm.sample` as usual. The Kalman
    filter integrates out the states, so the sampler explores only the parameters, and `pm.logp`
    is one number for each series. Afterwards, `sample_states` and `forecast` give the states.

    Random draws, including predictive ones, are whole new paths simulated from the model. A
    diffuse state has no prior to draw from. With observed data it starts from a draw of its
    smoothed first value, and without data it needs `Initial.known`.

    Parameters
    ----------
    name : str
        The name of the variable in the model.
    system : System
        The state-space model, usually a sum of components. Parameters that were left out, or
        are `AUTO`, get :doc:`default priors </priors>`, which are added to the model.
    steps : int, optional
        The length of the series, if it is not observed.
    observed : array_like, pandas object, xarray object or pm.Data, optional
        The :doc:`data </data>`, of shape (n,) or (n, p) for n time steps and p outputs. A panel
        has the shape (series, n, p), or a (series, time) MultiIndex. NaN marks a missing value,
        which is integrated out.
    $family

        With any family except `families.LogNormal` and `families.BoxCox`, `pm.logp` is the
        Laplace approximation, so call `correct` after sampling.
    $repeats
    dims : str or tuple of str, optional
        The names of the variable's dims in the model. By default the labels of the data become
        the coordinates ``{name}_time``, ``{name}_series`` and ``{name}_output``.
    **kwargs : dict, optional
        These further keywords are accepted:

        - ``engine``: ``"compiled"`` (the default) runs the Kalman filter as a Numba kernel, and
          ``"scan"`` as a plain `pytensor.scan`. Both give the same numbers. JAX samplers switch
          to the scan automatically.
        - ``shape``: the shape (..., steps, p) of a variable that is not observed.
        - ``size``: the batch axes alone of such a variable, that is, its number of series.
        - ``total_size``: the full size of a panel whose series are observed through
          `pm.Minibatch`.
        - ``initval``, ``transform``, ``default_transform`` and ``rng``: the starting value, the
          transforms and the random generator of a variable that is not observed, which PyMC
          handles as for any distribution.

    See Also
    --------
    structural : The recommended system to start from.
    loglik : The same log-likelihood as a tensor.
    summary : A table of the fitted parameters.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    $nile_fit
    >>> pk.summary(idata, model=model).index.tolist()
    ['level_sigma', 'noise_sigma']

    With priors of your own:

    >>> with pm.Model():
    ...     level = pk.Level(pm.HalfNormal("sigma_level", 100))
    ...     noise = pk.Noise(pm.HalfNormal("sigma_noise", 300))
    ...     obs = pk.StateSpace("flow", level + noise, observed=flow)
    """

    rv_type = StateSpaceRV

    def __new__(
        cls,
        name: str,
        system: System,
        steps: Length | None = None,
        *,
        observed: Data | None = None,
        family: Families = None,
        repeats: bool = False,
        dims: str | Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        with undone_on_error(modelcontext(None)):
            system = with_repeats(system, repeats)
            return cls._add(name, system, steps, observed, family, convert_dims(dims), **kwargs)

    @classmethod
    def _add(
        cls,
        name: str,
        system: System,
        steps: Length | None,
        observed: Data | None,
        family: Families,
        dims: Dims,
        **kwargs: Any,
    ) -> TensorVariable:
        model = modelcontext(None)
        if model.name_for(name) in model.named_vars:
            raise ValueError(
                f"Variable name {model.name_for(name)} already exists. To run a cell again, make "
                "its pm.Model() in that cell too."
            )
        given = with_family(system, family, observed)
        system = system_of(*parts_of(given))  # its placeholders do not matter for reading the data
        require_engine(kwargs.get("engine", "compiled"), system)
        latent = _Latent(name, scalings_of(given), frozenset(model.named_vars), [])
        if allows_repeats(parts_of(given)) and any(x.scale.has_memory for x in latent.scalings):
            raise ValueError(
                "A Volatile scale moves from row to row, so it does not go with repeats=True. Use "
                "HeavyTailed, or a plain sigma."
            )
        given = system_of(*parts_of(given), requests=recipes_of(given))
        require_covariances(parts_of(system))
        if observed is None:
            if (
                dims is not None
                and kwargs.get("shape") is None
                and all(dim in model.dim_lengths for dim in dims)
            ):
                kwargs["shape"] = shape_from_dims(dims, model)
            return super().__new__(
                cls, name, given, steps, dims=dims, _dims=dims, _latent=latent, **kwargs
            )
        data = read_data(system, observed, "observed")
        _require_room(system, static_shape(data.values)[:-2], "observed")
        if steps is not None and not is_symbolic(steps, data.steps) and steps != data.given_steps:
            raise ValueError(
                f"steps is {steps}, but observed has {data.given_steps} rows. Leave steps out."
            )
        dims = dims or model.named_vars_to_dims.get(
            getattr(observed, "name", None) if is_symbolic(observed) else None
        )
        own_dims = dims or (dims_of_tensor(data, model) if is_symbolic(data.values) else None)
        data = label_from_model(data, system, model, own_dims)
        if not is_symbolic(data.values):
            _warn_of_rounding(data.values)
            # PyMC would impute the NaN in an array, but takes a constant as it is.
            observed = pt.constant(data.values[..., 0] if data.flat else data.values)
        dims = register_dims(data, model, model.name_for(name), dims)
        kwargs.pop("shape", None)
        if recipes_of(given):
            sizes = measure(aligned_families(given, data), data)
            given = with_default_priors(given, data, sizes, name, dims or own_dims, latent.helpers)
        return super().__new__(
            cls,
            name,
            given,
            _data=data,
            _dims=dims or own_dims,
            _latent=latent,
            observed=observed,
            dims=dims,
            shape=(),
            **kwargs,
        )

    @classmethod
    @fill_docstring
    def dist(
        cls,
        system: System,
        steps: Length | None = None,
        *,
        family: Families = None,
        engine: str = "compiled",
        shape: Length | Sequence[Length] | None = None,
        size: Length | Sequence[Length] | None = None,
        rng: Variable | None = None,
        _data: Observations | None = None,
        _dims: Dims = None,
        _latent: _Latent | None = None,
    ) -> TensorVariable:
        """Create the distribution outside a model, for `pm.draw` or `pm.logp`.

        Parameters
        ----------
        system : System
            The state-space model, with a value for every parameter. Drawing from it needs a
            proper start for every state, such as `Initial.known`.
        steps : int, optional
            The length of each series. It can be left out if `shape` gives it.
        $family
        $engine
        shape : tuple of int, optional
            The shape of one draw, (..., steps, p).
        size : int or tuple of int, optional
            The batch axes alone, that is, the number of series.
        rng : pytensor shared variable, optional
            The random generator of the variable. By default a new one is made.

        Returns
        -------
        TensorVariable
            A random variable of shape (..., steps, p), for p outputs.

        Examples
        --------
        >>> walk = pk.Level(1.0, initial=pk.Initial.known(0, 1))
        >>> pm.draw(pk.StateSpace.dist(walk, steps=50), draws=3).shape
        (3, 50, 1)
        """
        require_engine(engine, system := with_family(system, family))
        if _latent is None:
            follow_register_rv(anchored_on)
        if _data is None:
            data, batch = _unobserved(require_system(system), steps, shape)
            size = batch if size is None else size
            data = _label_unobserved(
                data, system, None if size is None else convert_shape(size), _dims
            )
            if size is not None or shape is not None:
                room = () if size is None else convert_shape(size)
                _require_room(
                    system, tuple(None if is_symbolic(n) else n for n in room), "its shape"
                )
        else:
            data = _data
        aligned = align(system, data)
        warn_of_huge_prior(parts_of(aligned))
        numbers = None if _data is None else _checked_numbers(aligned, data)
        if numbers is not None:
            require_suitable(parts_of(aligned), numbers)
        if _data is not None:
            warn_of_missing_mode(aligned, data)
            warn_of_sums(aligned, data)
        if numbers is not None:
            warn_of_improper_posterior(aligned, numbers, bool(_latent and _latent.scalings))
        if engine == "compiled":
            likelihood.anticipate()
        scalings: tuple[Scaling, ...] = ()
        if _latent is not None and _latent.scalings:
            own = lengths(data.values)[:-2] if _data else convert_shape(size) or aligned.batch_shape
            scalings = add_latent_scales(
                _latent.scalings,
                aligned,
                data,
                measure(aligned, data),
                own,
                _latent.name,
                _dims,
                _latent.helpers,
            )
        parts = parts_of(scaled(aligned, scalings))
        blueprint, inputs, assembled = draw_up(parts, sees_through_maps=_latent is not None)
        labelled = not is_symbolic(data.values) and (data.index is not None or _data is not None)
        by_position = _has_unlabelled_series(system)
        definition = Definition(
            aligned,
            data,
            blueprint,
            tuple(assembled.arrays.values()),
            engine,
            labelled,
            by_position,
            scalings,
            tuple(x for x in modelcontext(None).named_vars if x not in _latent.known)
            if _latent
            else (),
            tuple(_latent.helpers) if _latent else (),
        )
        return StateSpaceRV.build(
            definition, *inputs, *Power.of(parts).arrays, data.values, size=size, rng=rng
        )
