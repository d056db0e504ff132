"""A particle filter twisted by the Gaussian approximation (Vihola, Helske and Franks, 2020).

Particles follow the approximation's `Chain`, and are weighted by how far each site's density
differs from that of its pseudo-observation. The mean weight is an unbiased estimate of the exact
likelihood over the Laplace one.
"""

import math

import numpy as np

from pmkalman.kernels.families.chain import (
    Chain,
    add_signal,
    advance,
    count_shocks,
    find_chain,
    log_weight,
)
from pmkalman.kernels.families.laplace import FamilyInputs, view_family
from pmkalman.kernels.families.mode import Search, carve_search, one_series, place_in, site_at
from pmkalman.kernels.families.sites import SiteArrays, curve_at
from pmkalman.kernels.families.tails import redraw_starts
from pmkalman.kernels.native.jit import (
    Generator,
    Indices,
    Output,
    entry,
    keep_loops_plain,
    linked,
)
from pmkalman.kernels.native.matrix import (
    IntMatrix,
    Matrix,
    as_integers,
    keep_alive,
    shift,
    view,
    window,
)
from pmkalman.kernels.native.rows import clear, padded
from pmkalman.kernels.workspace import Inputs, ModelView, at_step, view_model


@linked
def _weigh(
    model: ModelView,
    family: SiteArrays,
    s: Search,
    t: int,
    cloud: Matrix,
    log_weights: Matrix,
    rng: Generator,
) -> None:
    """The cloud has the states, and below them gets the deviation of each θ."""
    m, p, count, H = model.m, model.p, cloud.cols, model.arrays.h
    Z = at_step(model.arrays.Z, t, p, m)
    for output in range(p):
        at, deviation = t * p + output, shift(cloud, m + output, 0)
        clear(deviation, count)
        if s.pseudo_var[at] == 0.0:
            continue
        kept, own_noise = s.pseudo_var[at] / s.noise[at], H[place_in(H, p, at, output)]
        add_signal(deviation, kept, shift(Z, output, 0), cloud, m)
        for particle in range(count if own_noise > 0.0 else 0):
            deviation[particle] += math.sqrt(kept * own_noise) * rng.standard_normal()
        curve = curve_at(site_at(model, family, at, output), s.theta[at])
        miss, precision = s.pseudo_y[at] - s.theta[at], 1.0 / s.pseudo_var[at]
        for particle in range(count):
            log_weights[particle] += log_weight(curve, miss, precision, deviation[particle])


@linked
def _normalise(log_weights: Matrix, weights: Matrix) -> tuple[float, float]:
    """Return the logarithm of the mean weight, and the effective share of the particles."""
    count, largest, total, squares = weights.cols, -math.inf, 0.0, 0.0
    for i in range(count):
        largest = max(largest, log_weights[i])
    for i in range(count):
        weights[i] = math.exp(log_weights[i] - largest)
        total, squares = total + weights[i], squares + weights[i] ** 2
    for i in range(count):
        weights[i] /= total
    return largest + math.log(total / count), total * total / (squares * count)


@linked
def _pick(weights: Matrix, picks: IntMatrix, rng: Generator) -> None:
    """Systematic resampling."""
    keep_loops_plain()
    offset, source, reached = rng.random(), 0, weights[0]
    for i in range(picks.cols):
        while reached * picks.cols < i + offset and source + 1 < weights.cols:
            source, reached = source + 1, reached + weights[source + 1]
        picks[i] = source


@linked
def _filter(
    model: ModelView,
    family: SiteArrays,
    s: Search,
    chain: Chain,
    count: int,
    paths: Matrix,
    rng: Generator,
) -> float:
    """Return the logarithm of the estimate. Each row of `paths` gets one particle's history."""
    m, n, rows = model.m, model.n, model.m + model.p
    kept = n if paths.rows else 1
    clouds, parents = np.empty((kept, rows * count)), np.empty((kept, max(count, paths.rows)))
    held, origins = np.zeros((5 * m + 2, count)), np.empty((paths.rows, 2 * m))
    first_normals = window(view(held), (3 * m + 2) * count, 2 * m, count)
    before, shocks = window(view(held), 0, m, count), window(view(held), m * count, 2 * m, count)
    log_weights = window(view(held), 3 * m * count, 1, count)
    weights = window(view(held), (3 * m + 1) * count, 1, count)
    ancestry = as_integers(view(parents))
    estimate = 0.0
    for t in range(n):
        cloud = window(view(clouds), t % kept * rows * count, rows, count)
        for i in range(chain.ranks[t] - 1, -1, -1):
            for particle in range(count):
                shocks[i, particle] = rng.standard_normal()
        for i in range(chain.ranks[0] * count if t == 0 else 0):
            first_normals[i] = shocks[i]
        advance(model, chain, t, before, cloud, shocks)
        _weigh(model, family, s, t, cloud, log_weights, rng)
        log_mean, effective = _normalise(log_weights, weights)
        picks = window(ancestry, t % kept * ancestry.cols, 1, count if t + 1 < n else paths.rows)
        if effective < 0.5 or t + 1 == n:
            _pick(weights, picks, rng)
            estimate += log_mean
            clear(log_weights, count)
        else:
            for particle in range(count):
                picks[particle] = particle
        for i in range(m if t + 1 < n else 0):
            for particle in range(count):
                before[i, particle] = cloud[i, picks[particle]]
    for path in range(paths.rows):
        particle = path
        for t in range(n - 1, -1, -1):
            particle = ancestry[t, particle]
            for i in range(rows):
                paths[path, t * rows + i] = clouds[t, i * count + particle]
        for i in range(chain.ranks[0]):
            origins[path, i] = first_normals[i, particle]
    if paths.rows:
        redraw_starts(model, family, s, chain, paths, view(origins), rng)
    keep_alive(held, clouds, parents, origins)
    return estimate


@entry
def run_particles(
    inputs: Inputs,
    starts: Indices,
    n: int,
    halt: Output,
    family: FamilyInputs,
    searches: Output,
    counts: Indices,
    estimates: Output,
    paths: Output,
    rng: Generator,
) -> None:
    """After `find_modes`, with so many particles for each series.

    A row of `paths` is that series' histories, each with the deviations of the states and of θ at
    every step. They come in the order of their particles, so pick among them at random.
    """
    model = view_model(inputs, starts, estimates.shape[0], n)
    m, words, length = model.m, searches.shape[1], n * (model.m + model.p)
    for series in range(model.series):
        if halt[0, 0]:
            return
        s = carve_search(window(view(searches), series * words, 1, words), n * model.p)
        own, own_family = one_series(model, view_family(family), series)
        most = count_shocks(own)
        ranks, loadings = np.empty((1, n)), np.empty((2 * m + n * most, m))
        factors = np.empty((2 * m + n * most, padded(2 * m)))
        chain = Chain(as_integers(view(ranks)), view(factors), view(loadings), most)
        find_chain(own, s, chain)
        histories = window(view(paths), series * paths.shape[1], paths.shape[1] // length, length)
        estimates[series, 0] = _filter(own, own_family, s, chain, counts[series, 0], histories, rng)
        keep_alive(ranks, loadings, factors)
