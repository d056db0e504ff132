"""The mode of the linear predictor θ given one series, and the Laplace approximation there.

Around some θ, a site acts like a Gaussian *pseudo-observation* ``ỹ = θ + H l′`` with the variance
``H = -1 / l″``. Smoothing those is one step of Newton's method. The filter's gradients in the data
and in the noise variances give the smoother's u and D, and from them the new θ and its variance:
``ỹ - H u`` and ``H - H² D``.
"""

import math

from pmkalman.kernels.families.custom import custom_gain
from pmkalman.kernels.families.custom_search import (
    curve_custom_sites,
    is_held_by_flat_sites,
    start_custom,
)
from pmkalman.kernels.families.one_state import has_one_state, smooth_one_state
from pmkalman.kernels.families.search import (
    GAUSSIAN_VALUE,
    TAKEN_BACK,
    VALUE,
    Search,
    place_in,
    read_curves,
    read_sites,
    site_at,
)
from pmkalman.kernels.families.sites import (
    CODE,
    FIRST,
    GAUSSIAN,
    OWN_NOISE,
    SECOND,
    TERMS,
    SiteArrays,
    all_derivatives,
    curve_of,
    first_guess,
    gain,
    has_custom,
    is_custom,
    is_informative,
    is_possible,
    log_density,
    sum_terms,
)
from pmkalman.kernels.likelihood.batch import filter_batch
from pmkalman.kernels.likelihood.segments import LOG_2PI
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, as_integers, shift, window
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.tolerances import (
    ENDLESS_VARIANCE,
    FLATTEST,
    LAST_NEWTON_STEP,
    MOST_NEWTON_STEPS,
    RUNAWAY_VARIANCE,
)
from pmkalman.kernels.workspace import (
    Gradients,
    ModelView,
    no_arrays,
    with_data,
    with_outputs,
)

FOUND, IMPOSSIBLE_DATA, IMPOSSIBLE_SYSTEM, NO_MODE = range(4)
_SAFE_STEP = 1.0  # times the steepness, a Newton step no longer than this cannot do harm
_MOST_HALVINGS, _MOST_DOUBLINGS = 60, 5
# The first step cannot be damped, so no site may pull θ further than this from its guess.
_FIRST_REACH = 2.0
# From this step on the search may be creeping down an exponential, by 1 a step.
_SLOW = 8


@linked
def _start(model: ModelView, family: SiteArrays, s: Search, sites: Matrix) -> int:
    """From the data alone, so that the result does not depend on earlier calls."""
    keep_loops_plain()
    y, H, p = model.arrays.y, model.arrays.h, model.p
    read_sites(model, family, sites)
    for output in range(p):
        squares, count = 0.0, 0
        for at in range(output, y.cols, p):
            if not math.isnan(y[at]):
                squares, count = squares + y[at] * y[at], count + 1
        mean_square = squares / count if squares > 0.0 else 1.0
        for at in range(output, y.cols, p):
            site = site_at(model, family, at, output)
            s.pseudo_y[at] = y[at] if site.code == GAUSSIAN else math.nan
            s.noise[at] = sites[OWN_NOISE, at] = H[place_in(H, p, at, output)]
            s.theta[at] = s.pseudo_var[at] = s.variance[at] = s.step[at] = s.held_u[at] = 0.0
            s.unit[at] = s.steepness[at] = 1.0
            if s.noise[at] < 0.0:
                return IMPOSSIBLE_SYSTEM
            if is_informative(site) and not is_custom(site.code):
                if not is_possible(site):
                    return IMPOSSIBLE_DATA
                s.pseudo_var[at], s.theta[at] = 1.0, first_guess(site, mean_square)
        if is_custom(family.codes[output]) and not start_custom(model, s, sites, output):
            return IMPOSSIBLE_DATA
    return FOUND


@linked
def _write_pseudo_observations(s: Search, sites: Matrix, reach: float) -> bool:
    """Within `reach` of θ. Return whether all are finite."""
    keep_loops_plain()
    is_finite, per_reach = True, 1.0 / reach
    for at in range(sites.cols):
        if s.pseudo_var[at] > 0.0:
            least = max(abs(sites[FIRST, at]) * per_reach, 1e-100)
            H = s.pseudo_var[at] = 1.0 / max(-sites[SECOND, at], least)
            value = s.pseudo_y[at] = s.theta[at] + H * sites[FIRST, at]
            s.noise[at] = H + sites[OWN_NOISE, at]
            is_finite &= abs(value) < math.inf
    return is_finite


@linked
def _run_filter(model: ModelView, s: Search, with_gradients: bool) -> bool:
    """On the pseudo-observations. Return whether their log-likelihood is finite."""
    none, weight = window(s.theta, 0, 1, 0), window(s.scalars, 0, 1, int(with_gradients))
    if with_gradients:
        clear(s.minus_u, s.theta.cols)
        clear(s.of_noise, s.theta.cols)
        weight[0] = 1.0
    wanted = with_outputs(no_arrays(none), s.of_noise, s.minus_u)
    g = Gradients(wanted, as_integers(none), as_integers(none))
    value = window(s.scalars, GAUSSIAN_VALUE, 1, 1)
    filter_batch(with_data(model, s.noise, s.pseudo_y), g, weight, value)
    return math.isfinite(value[0])


@linked
def _smooth(model: ModelView, family: SiteArrays, s: Search, sites: Matrix, reach: float) -> bool:
    """Smooth the pseudo-observations. Return whether the result is finite."""
    keep_loops_plain()
    for output in range(model.p):
        if family.codes[output] != GAUSSIAN:
            all_derivatives(site_at(model, family, output, output), sites, s.theta, output, model.p)
    if not _write_pseudo_observations(s, sites, reach):
        return False
    if has_custom(family):
        curve_custom_sites(s, sites, reach)
    scratch, s.scalars[GAUSSIAN_VALUE] = shift(sites, TERMS, 0), math.nan
    return (
        has_one_state(model)
        and smooth_one_state(model, s.pseudo_y, s.noise, s.minus_u, s.of_noise, scratch)
    ) or _run_filter(model, s, True)


@linked
def _read_step(s: Search, may_run_away: bool) -> float:
    """Write the step and the variances. Return the longest step, or infinity if θ runs away.

    Where no mode exists, some direction of θ loses its slope and its curvature as the search goes
    on. After an overshoot the slope remains, and makes for a long step back.
    """
    longest, is_flat = 0.0, False
    for at in range(s.theta.cols):
        H, u = s.pseudo_var[at], -s.minus_u[at]
        if H > 0.0:
            leverage = 1.0 - H * (u * u - 2.0 * s.of_noise[at])
            s.step[at], s.variance[at] = s.pseudo_y[at] - H * u - s.theta[at], H * leverage
            is_flat |= (
                s.variance[at] > ENDLESS_VARIANCE * s.unit[at] ** 2
                and leverage > 1.0 / RUNAWAY_VARIANCE
                and s.step[at] ** 2 < s.variance[at]
            )
            longest = max(longest, abs(s.step[at]) * s.steepness[at])
    return math.inf if is_flat and may_run_away else longest


@linked
def _rise(s: Search, sites: Matrix, share: float) -> float:
    """Of the log-posterior, by a share of the step. Along it, the log-prior is quadratic."""
    terms = window(sites, TERMS * sites.cols, 1, sites.cols)
    for at in range(sites.cols):
        step, u = share * s.step[at], s.held_u[at]
        terms[at] = gain(curve_of(sites, at), step) - step * (u - 0.5 * share * (s.minus_u[at] + u))
    for at in range(sites.cols):
        if s.pseudo_var[at] > 0.0 and is_custom(sites[CODE, at]):
            terms[at] += custom_gain(sites, at, share * s.step[at])
    return sum_terms(terms)


@linked
def _line_search(s: Search, sites: Matrix, may_extend: bool) -> float:
    """A multiple of the step that raises the log-posterior."""
    keep_loops_plain()
    share, rise = 1.0, _rise(s, sites, 1.0)
    for _ in range(_MOST_DOUBLINGS if may_extend and rise > 1.0 else 0):
        further = _rise(s, sites, 2.0 * share)
        if not further > rise + 1.0:
            break
        share, rise = 2.0 * share, further
    for _ in range(_MOST_HALVINGS):
        if rise >= 0.0:
            break
        share *= 0.5
        rise = _rise(s, sites, share)
    return share


@linked
def _laplace_value(model: ModelView, family: SiteArrays, s: Search, sites: Matrix) -> float:
    """The Gaussian log-likelihood, with each site's density in place of its normal one."""
    keep_loops_plain()
    if math.isnan(s.scalars[GAUSSIAN_VALUE]):  # the smoother of one state does not find it
        _run_filter(model, s, False)
    value, product = s.scalars[GAUSSIAN_VALUE], 1.0  # one logarithm serves many variances
    s.scalars[TAKEN_BACK] = 0.0
    for output in range(model.p):
        for at in range(output, s.theta.cols, model.p):
            H, theta = s.pseudo_var[at], s.theta[at]
            if H > 0.0:
                site, miss = site_at(model, family, at, output), s.pseudo_y[at] - theta
                value += log_density(site, theta) + 0.5 * (LOG_2PI + miss * miss / H)
                product *= H
                if not 1e-50 < product < 1e50:
                    value, product = value + 0.5 * math.log(product), 1.0
                if abs(miss) * FLATTEST > 0.1 or is_custom(site.code):  # to first order
                    s.scalars[TAKEN_BACK] += 0.5 * s.variance[at] * (1.0 / H + sites[SECOND, at])
    return value + s.scalars[TAKEN_BACK] + 0.5 * math.log(product)


@linked
def _take_step(s: Search, share: float) -> None:
    for at in range(s.theta.cols):
        s.theta[at] += share * s.step[at]
        s.held_u[at] -= share * (s.minus_u[at] + s.held_u[at])


@linked
def find_mode(model: ModelView, family: SiteArrays, s: Search, sites: Matrix) -> int:
    """For a model of one series. The Laplace value is -inf unless the outcome is `FOUND`.

    It leaves the derivatives at the mode in the table of `sites`.
    """
    keep_loops_plain()
    s.scalars[VALUE] = -math.inf
    outcome = _start(model, family, s, sites)
    if outcome != FOUND:
        return outcome
    previous = math.inf
    has_flat_prior = model.diffuse.cols + model.regressors.size > model.regressors.means.cols
    for iteration in range(MOST_NEWTON_STEPS):
        if not _smooth(model, family, s, sites, 1.0 / FLATTEST if iteration else _FIRST_REACH):
            return NO_MODE if iteration else IMPOSSIBLE_SYSTEM
        longest = _read_step(s, has_flat_prior)
        if not longest < math.inf:
            return NO_MODE
        is_last = min(previous * previous, longest) < LAST_NEWTON_STEP**2
        if iteration and is_last and longest < LAST_NEWTON_STEP:
            if has_flat_prior and has_custom(family) and is_held_by_flat_sites(s, sites):
                return NO_MODE
            value = _laplace_value(model, family, s, sites)
            s.scalars[VALUE] = value if math.isfinite(value) else -math.inf
            return FOUND if math.isfinite(value) else NO_MODE
        # The first guess need not be a path that the system can take, so it has no log-prior.
        share, is_slow = 1.0, iteration >= _SLOW and longest > 0.5 * _SAFE_STEP
        if is_slow or (iteration and longest > _SAFE_STEP):
            read_curves(model, family, s, sites)
            share = _line_search(s, sites, is_slow)
        _take_step(s, share)
        previous = longest if iteration else math.inf
    return NO_MODE
