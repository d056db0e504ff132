"""The working memory of the search for a mode, and the sites of one series."""

from typing import NamedTuple

from pmkalman.kernels.families.custom import height_of
from pmkalman.kernels.families.sites import (
    ALPHA,
    CODE,
    EXPOSURE,
    GAUSSIAN,
    HEIGHT,
    LINEAR,
    PARAMETERS,
    RATE,
    SHARE,
    SITE_ROWS,
    THETA,
    Site,
    SiteArrays,
    Y,
    all_curves,
    is_custom,
    site_of,
)
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, window
from pmkalman.kernels.native.registry import address_of
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.workspace import (
    ModelView,
    Regressors,
    arrays_of_series,
    of_series,
    with_arrays,
)


class Search(NamedTuple):
    """Each array has an entry for each output at each step."""

    theta: Matrix
    pseudo_y: Matrix  # NaN where a site says nothing, and the data for a Gaussian output
    pseudo_var: Matrix  # H, which is 0 where there is no informative site
    variance: Matrix  # of θ
    noise: Matrix  # H plus the system's own noise
    minus_u: Matrix
    of_noise: Matrix  # (u² - D) / 2
    held_u: Matrix  # the gradient of the negated log-prior at θ
    step: Matrix
    unit: Matrix  # of θ. It is 1 for a logarithm, and a custom family takes it from the data.
    steepness: Matrix  # a bound on |l‴ / l″|, which is also 1 unless the family is custom
    scalars: Matrix


SEARCH_ARRAYS, SEARCH_SCALARS = 11, 4
# The scalars are a weight of 1, the Gaussian log-likelihood, the Laplace value, and what that value
# takes back of the curvature that flat sites were given.
GAUSSIAN_VALUE, VALUE, TAKEN_BACK = 1, 2, 3


@linked
def carve_search(memory: Matrix, size: int) -> Search:
    return Search(
        window(memory, 0, 1, size),
        window(memory, size, 1, size),
        window(memory, 2 * size, 1, size),
        window(memory, 3 * size, 1, size),
        window(memory, 4 * size, 1, size),
        window(memory, 5 * size, 1, size),
        window(memory, 6 * size, 1, size),
        window(memory, 7 * size, 1, size),
        window(memory, 8 * size, 1, size),
        window(memory, 9 * size, 1, size),
        window(memory, 10 * size, 1, size),
        window(memory, 11 * size, 1, SEARCH_SCALARS),
    )


@linked
def one_series(model: ModelView, family: SiteArrays, series: int) -> tuple[ModelView, SiteArrays]:
    arrays = arrays_of_series(model.arrays, model, series)
    exposure = of_series(family.exposure, model, series)
    alpha = of_series(family.alpha, model, series)
    size, X, whiten, means = model.regressors
    X, whiten = of_series(X, model, series), of_series(whiten, model, series)
    regressors = Regressors(size, X, whiten, of_series(means, model, series))
    own = with_arrays(model, arrays, regressors, 1, model.n)
    return own, SiteArrays(family.codes, exposure, alpha, family.width)


@inline
def place_in(array: Matrix, p: int, at: int, output: int) -> int:
    """Where an array with one step, or with all, has the entry of the site `at`."""
    return at if array.cols > p else output


@inline
def place_of_alpha(family: SiteArrays, p: int, at: int, output: int) -> int:
    """As `place_in`, for the first of a site's parameters."""
    return family.width * (at if family.alpha.cols > p * family.width else output)


@inline
def site_at(model: ModelView, family: SiteArrays, at: int, output: int) -> Site:
    exposure = family.exposure[place_in(family.exposure, model.p, at, output)]
    place, y = place_of_alpha(family, model.p, at, output), model.arrays.y[at]
    parameters = address_of(family.alpha, place)
    return Site(family.codes[output], y, exposure, family.alpha[place], parameters)


@linked
def read_sites(model: ModelView, family: SiteArrays, sites: Matrix) -> None:
    """Put their data into a table."""
    keep_loops_plain()
    clear(sites, SITE_ROWS * sites.cols)
    for output in range(model.p):
        for at in range(output, sites.cols, model.p):
            site = site_at(model, family, at, output)
            sites[Y, at], sites[EXPOSURE, at], sites[ALPHA, at] = site.y, site.exposure, site.alpha
            if is_custom(site.code):
                sites[CODE, at], sites[PARAMETERS, at] = site.code, site.parameters


@linked
def read_curves(model: ModelView, family: SiteArrays, s: Search, sites: Matrix) -> None:
    """Put the shape of each site's density at θ into the table. It is flat if that says nothing."""
    keep_loops_plain()
    for output in range(model.p):
        if family.codes[output] != GAUSSIAN:
            all_curves(site_at(model, family, output, output), sites, s.theta, output, model.p)
    for at in range(sites.cols):
        if s.pseudo_var[at] == 0.0:
            sites[LINEAR, at] = sites[RATE, at] = sites[SHARE, at] = 0.0
        elif is_custom(sites[CODE, at]):
            sites[THETA, at] = s.theta[at]
            sites[HEIGHT, at] = height_of(site_of(sites, at), s.theta[at])
