"""The Laplace log-likelihood of a batch of series, with its exact gradient or with its modes.

Let g be the Gaussian log-likelihood of the pseudo-observations ỹ, V the variance of θ, and
``w = H V l‴ / 2``. With all three held fixed, the gradient in the system's matrices is that of
``g(ỹ) + [g(ỹ + w) - g(ỹ - w)] / 2``. The bracket is the effect of the mode's own movement on the
determinant. The three terms are three lanes of one reverse pass.
"""

import numpy as np

from pmkalman.kernels.families.custom import IN_PARAMETER, evaluate
from pmkalman.kernels.families.mode import FOUND, find_mode
from pmkalman.kernels.families.search import (
    SEARCH_ARRAYS,
    SEARCH_SCALARS,
    VALUE,
    Search,
    carve_search,
    one_series,
    place_in,
    place_of_alpha,
    site_at,
)
from pmkalman.kernels.families.sites import (
    GAUSSIAN,
    SITE_ROWS,
    THIRD,
    SiteArrays,
    count_parameters,
    in_alpha,
    in_data,
    in_exposure,
    is_custom,
    site_arrays,
)
from pmkalman.kernels.likelihood.batch import filter_batch
from pmkalman.kernels.likelihood.reframing import in_best_frame
from pmkalman.kernels.native.jit import (
    Indices,
    Input,
    Output,
    entry,
    inline,
    keep_loops_plain,
    linked,
)
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, keep_alive, view, window
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.workspace import (
    Arrays,
    Gradients,
    Inputs,
    ModelView,
    arrays_of_series,
    view_model,
    with_data,
    with_outputs,
)

FamilyInputs = tuple[Indices, Input, Input]
_LANES = 3


@inline
def _total_effect(slopes: tuple[float, float, float], variance: float, shift: float) -> float:
    """Of a site's own parameter: on l, and on the determinant, by the mode and directly."""
    return slopes[0] + shift * slopes[1] + 0.5 * variance * slopes[2]


@linked
def _add_site_gradients(
    model: ModelView,
    family: SiteArrays,
    s: Search,
    out: Arrays,
    of_family: SiteArrays,
    lanes: Matrix,
    weight: float,
) -> None:
    """`lanes` has the data of the three lanes, and below them their weighted gradients."""
    keep_loops_plain()
    p, exposure, alpha = model.p, of_family.exposure, of_family.alpha
    for output in range(p):
        for at in range(output, s.theta.cols, p):
            if out.h.cols:
                out.h[place_in(out.h, p, at, output)] += weight * s.of_noise[at]
            site, theta, V = site_at(model, family, at, output), s.theta[at], s.variance[at]
            of_bracket = lanes[_LANES + 1, at] + lanes[_LANES + 2, at]
            if out.y.cols and site.code == GAUSSIAN:
                out.y[at] += weight * (lanes[_LANES, at] + of_bracket)
            if s.pseudo_var[at] == 0.0:
                continue
            # How far the mode moves if the data do by w.
            shift = lanes[1, at] - lanes[0, at] + s.pseudo_var[at] * of_bracket
            place = place_of_alpha(of_family, p, at, output)
            if alpha.cols and is_custom(site.code):
                for k in range(count_parameters(site.code)):
                    effect = _total_effect(evaluate(site, IN_PARAMETER + k, theta), V, shift)
                    alpha[place + k] += weight * effect
            elif alpha.cols:
                alpha[place] += weight * _total_effect(in_alpha(site, theta), V, shift)
            if exposure.cols:
                effect = _total_effect(in_exposure(site, theta), V, shift)
                exposure[place_in(exposure, p, at, output)] += weight * effect
            if out.y.cols:
                out.y[at] += weight * _total_effect(in_data(site, theta), V, shift)


@linked
def _add_gradients(
    model: ModelView,
    family: SiteArrays,
    s: Search,
    sites: Matrix,
    g: Gradients,
    of_family: SiteArrays,
    weight: float,
) -> None:
    keep_loops_plain()
    size = s.theta.cols
    held = np.empty((2 * _LANES + 1, max(size, 2 * _LANES)))
    lanes = window(view(held), 0, 2 * _LANES, size)
    for at in range(size):
        H = s.pseudo_var[at]
        w = 0.5 * H * sites[THIRD, at] * s.variance[at] if H > 0.0 else 0.0
        lanes[0, at] = s.pseudo_y[at]
        lanes[1, at], lanes[2, at] = s.pseudo_y[at] + w, s.pseudo_y[at] - w
    weights = window(view(held), 2 * _LANES * size, 1, _LANES)
    values = window(view(held), 2 * _LANES * size + _LANES, 1, _LANES)
    weights[0], weights[1], weights[2] = weight, 0.5 * weight, -0.5 * weight
    of_data = window(lanes, _LANES * size, _LANES, size)
    clear(of_data, _LANES * size)
    clear(s.of_noise, size)
    of_noise = s.of_noise if g.arrays.h.cols else g.arrays.h
    wanted = Gradients(with_outputs(g.arrays, of_noise, of_data), g.of_T, g.of_Q)
    filter_batch(with_data(model, s.noise, window(lanes, 0, _LANES, size)), wanted, weights, values)
    if g.arrays.h.cols + g.arrays.y.cols + of_family.alpha.cols + of_family.exposure.cols:
        for at in range(size):
            s.of_noise[at] /= weight
        for at in range(_LANES * size):
            of_data[at] /= weight
        _add_site_gradients(model, family, s, g.arrays, of_family, lanes, weight)
    keep_alive(held)


@lazy
def laplace_batch(
    model: ModelView,
    family: SiteArrays,
    g: Gradients,
    of_family: SiteArrays,
    weights: Matrix,
    loglik: Matrix,
) -> None:
    """As `filter_batch`. `of_family` takes the gradients in the exposures and in alpha."""
    keep_loops_plain()
    size = model.n * model.p
    held = np.empty((1, SEARCH_ARRAYS * size + SEARCH_SCALARS))
    s, sites = carve_search(view(held), size), np.empty((SITE_ROWS, size))
    for series in range(model.series):
        own, own_family = one_series(model, family, series)
        outcome = find_mode(own, own_family, s, view(sites))
        loglik[series] = s.scalars[VALUE]
        if outcome == FOUND and weights.cols and weights[series] != 0.0:
            wanted = Gradients(arrays_of_series(g.arrays, model, series), g.of_T, g.of_Q)
            of_own = one_series(model, of_family, series)[1]
            _add_gradients(own, own_family, s, view(sites), wanted, of_own, weights[series])
    keep_alive(held, sites)


@inline
def view_family(inputs: FamilyInputs) -> SiteArrays:
    return site_arrays(view(inputs[0]), view(inputs[1]), view(inputs[2]))


@entry
def find_modes(
    inputs: Inputs,
    starts: Indices,
    n: int,
    halt: Output,
    family: FamilyInputs,
    outcomes: Output,
    searches: Output,
) -> None:
    """Write each series' outcome and Laplace value. A row of `searches` gets its `Search`."""
    model = view_model(inputs, starts, outcomes.shape[0], n)
    words, sites = searches.shape[1], np.empty((SITE_ROWS, n * model.p))
    framed, frame, held = in_best_frame(model)
    for series in range(model.series):
        if halt[0, 0]:
            return
        s = carve_search(window(view(searches), series * words, 1, words), n * model.p)
        for attempt in range(0 if frame.order.cols else 1, 2):  # a failure may be the frame's
            own, own_family = one_series(model if attempt else framed, view_family(family), series)
            outcomes[series, 0] = find_mode(own, own_family, s, view(sites))
            if outcomes[series, 0] == FOUND:
                break
        outcomes[series, 1] = s.scalars[VALUE]
    keep_alive(held, sites)
