"""A particle filter twisted by the Gaussian approximation (Vihola, Helske and Franks, 2020).

Particles follow the approximation's `Chain`, and are weighted by how far each site's density
differs from that of its pseudo-observation. The mean weight is an unbiased estimate of the exact
likelihood over the Laplace one.

A *path* is one row of deviations from the mode: those of θ at each site, then of the regressors'
coefficients, and then of the states at each step.
"""

import math

import numpy as np

from pmkalman.kernels.families.chain import Chain, advance, count_shocks, find_chain, write_signal
from pmkalman.kernels.families.custom import custom_gain
from pmkalman.kernels.families.laplace import FamilyInputs, view_family
from pmkalman.kernels.families.random import Normals, next_normals, start_normals, uniform_at
from pmkalman.kernels.families.search import (
    Search,
    carve_search,
    one_series,
    place_in,
    read_curves,
    read_sites,
)
from pmkalman.kernels.families.sites import (
    CODE,
    SITE_ROWS,
    Curve,
    SiteArrays,
    curve_of,
    is_custom,
    log_weight,
    without_share,
)
from pmkalman.kernels.families.tails import redraw_starts
from pmkalman.kernels.likelihood.frame import (
    Frame,
    advance_fixed,
    count_fixed,
    out_of_frame,
)
from pmkalman.kernels.likelihood.reframing import in_best_frame
from pmkalman.kernels.native.functions import exp
from pmkalman.kernels.native.jit import Generator, Indices, Output, entry, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import (
    IntMatrix,
    Matrix,
    as_integers,
    keep_alive,
    shift,
    view,
    window,
)
from pmkalman.kernels.native.rows import add_multiple, clear, copy_rows, padded
from pmkalman.kernels.native.simd import PACK, load, total, zeros
from pmkalman.kernels.workspace import Inputs, ModelView, take, view_model

_NORMALS_AT_ONCE = 1024


@linked
def _add_log_weights(
    log_weights: Matrix, curve: Curve, miss: float, precision: float, steps: Matrix
) -> None:
    if curve.share == 0.0:
        for i in range(log_weights.cols):
            log_weights[i] += log_weight(without_share(curve), miss, precision, steps[i])
    else:
        for i in range(log_weights.cols):
            log_weights[i] += log_weight(curve, miss, precision, steps[i])


@linked
def _exponentiate(weights: Matrix, log_weights: Matrix, offset: float) -> None:
    for i in range(weights.cols):
        weights[i] = exp(log_weights[i] - offset)


@linked
def _weigh(log_weights: Matrix, weights: Matrix) -> tuple[float, float, float]:
    """Return the sum of the weights, the logarithm that they are relative to, and their ESS."""
    keep_loops_plain()
    offset = whole = square = 0.0
    for _ in range(2):
        _exponentiate(weights, log_weights, offset)
        sums = squares = zeros(PACK)
        for pack in range(weights.cols // PACK):
            own = load(weights, 0, PACK * pack)
            sums, squares = sums + own, squares + own * own
        whole, square = total(sums), total(squares)
        if 1e-100 < whole < 1e100:
            break
        offset = -math.inf
        for i in range(weights.cols):
            offset = max(offset, log_weights[i])
    return whole, offset, whole * whole / square


@linked
def _pick(weights: Matrix, whole: float, picks: IntMatrix, uniform: float) -> None:
    """Systematic resampling."""
    keep_loops_plain()
    source, reached = 0, weights[0]
    for i in range(picks.cols):
        while reached * picks.cols < (i + uniform) * whole and source + 1 < weights.cols:
            source, reached = source + 1, reached + weights[source + 1]
        picks[i] = source


@linked
def _resample(cloud: Matrix, picks: IntMatrix, scratch: Matrix) -> None:
    keep_loops_plain()
    for i in range(cloud.rows):
        for particle in range(cloud.cols):
            scratch[particle] = cloud[i, picks[particle]]
        copy_rows(shift(cloud, i, 0), scratch, 1, 0, cloud.cols)


@linked
def _trace_back(
    model: ModelView, history: Matrix, parents: IntMatrix, particle: int, path: Matrix
) -> int:
    """Write the path of one of the last particles, but for its coefficients. Return its first."""
    keep_loops_plain()
    n, m, p = model.n, model.m, model.p
    states = window(path, n * p + model.regressors.size, n, m)
    for t in range(n - 1, -1, -1):
        particle = parents[t, particle] if parents[t, 0] >= 0 else particle
        for i in range(p):
            path[t * p + i] = history[t * (p + m) + i, particle]
        for i in range(m):
            states[t, i] = history[t * (p + m) + p + i, particle]
    return particle


@linked
def _filter(
    model: ModelView,
    sites: Matrix,
    s: Search,
    chain: Chain,
    count: int,
    paths: Matrix,
    rng: Generator,
) -> float:
    """Return the logarithm of the estimate, and write the `paths`. `count` is a multiple of 4.

    Without paths it takes one number from `rng`, so a longer series can repeat the same noise.
    """
    keep_loops_plain()
    m, n, p, fixed, opening = model.m, model.n, model.p, model.regressors.size, chain.ranks[0]
    kept, stored = n if paths.rows else 1, max(_NORMALS_AT_ONCE, (2 * m + fixed + 1) * count)
    words = (kept * (p + m + 1) + 2 * (m + fixed) + opening + 2) * count + stored
    held = np.empty(words + paths.rows * (opening + 1) + 8 * PACK)
    history, used = take(view(held), 0, kept * (p + m), count)
    ancestry, used = take(view(held), used, kept, count)
    cloud, used = take(view(held), used, m + fixed, count)
    scratch, used = take(view(held), used, m + fixed, count)
    first_normals, used = take(view(held), used, opening, count)
    log_weights, used = take(view(held), used, 1, count)
    weights, used = take(view(held), used, 1, count)
    store, used = take(view(held), used, 1, stored)
    progress, used = take(view(held), used, 1, 2)
    origins, used = take(view(held), used, paths.rows, opening)
    normals, parents = Normals(store, as_integers(progress)), as_integers(ancestry)
    seed = int(rng.random() * 2.0**62)
    start_normals(normals, seed)
    clear(log_weights, count)
    estimate, whole, offset = 0.0, 1.0, 0.0
    for t in range(n):
        shocks, now = next_normals(normals, chain.ranks[t], count), t if paths.rows else 0
        copy_rows(first_normals, shocks, 0 if t else opening, 0, count)
        advance(model, chain, t, cloud, scratch, shocks)
        copy_rows(shift(history, now * (p + m) + p, 0), cloud, m if paths.rows else 0, 0, count)
        for output in range(p):
            at, deviations = t * p + output, shift(history, now * (p + m) + output, 0)
            write_signal(model, s, t, output, cloud, deviations)
            if s.pseudo_var[at] > 0.0:
                noise = model.arrays.h[place_in(model.arrays.h, p, at, output)]
                if noise > 0.0:
                    sd = math.sqrt(noise * s.pseudo_var[at] / s.noise[at])
                    add_multiple(deviations, sd, next_normals(normals, 1, count), count)
                miss, precision = s.pseudo_y[at] - s.theta[at], 1.0 / s.pseudo_var[at]
                _add_log_weights(log_weights, curve_of(sites, at), miss, precision, deviations)
                for i in range(count if is_custom(sites[CODE, at]) else 0):
                    log_weights[i] += custom_gain(sites, at, deviations[i])
        whole, offset, effective = _weigh(log_weights, weights)
        picks = window(parents, now * count, 1, count)
        picks[0] = -1
        if effective < 0.5 * count and t + 1 < n:
            _pick(weights, whole, picks, uniform_at(seed, t))
            _resample(cloud, picks, scratch)
            estimate += offset + math.log(whole / count)
            clear(log_weights, count)
    last = window(as_integers(view(held)), used, 1, paths.rows)
    _pick(weights, whole, last, rng.random())
    for row in range(paths.rows):
        path = shift(paths, row, 0)
        first = _trace_back(model, history, parents, last[row], path)
        for j in range(fixed):
            path[n * p + j] = cloud[m + j, last[row]]
        for i in range(opening):
            origins[row, i] = first_normals[i, first]
    if paths.rows:
        redraw_starts(model, sites, s, chain, paths, origins, rng)
    keep_alive(held)
    return estimate + offset + math.log(whole / count)


@linked
def _report(model: ModelView, frame: Frame, paths: Matrix, first: int, out: Matrix) -> None:
    """A row of `out` gets a path's states of the model and its θ, at each step from `first` on."""
    keep_loops_plain()
    n, m, p, fixed = model.n, model.m, model.p, count_fixed(frame)
    held = np.zeros(2 * fixed * padded(paths.rows) + m + fixed + 1)
    x = window(view(held), 0, 1, m + fixed)
    F = window(view(held), m + fixed, 2 * fixed, padded(paths.rows))
    for row in range(paths.rows):
        for j in range(fixed):
            F[j, row] = paths[row, n * p + j]
    for t in range(n):
        for row in range(paths.rows if t >= first else 0):
            target = shift(out, row, (t - first) * (m + fixed + p))
            for i in range(m + fixed):
                own = paths[row, n * p + fixed + t * m + i] if i < m else F[i - m, row]
                (x if frame.order.cols else target)[i] = own
            if frame.order.cols:
                out_of_frame(frame, t, x, target)
            for i in range(p):
                target[m + fixed + i] = paths[row, t * p + i]
        if frame.is_turning:
            advance_fixed(frame, F)
    keep_alive(held)


@linked
def _run_series(
    model: ModelView, family: SiteArrays, s: Search, count: int, paths: Matrix, rng: Generator
) -> float:
    n, m, fixed, most = model.n, model.m, model.regressors.size, count_shocks(model)
    rows, width = 2 * m + fixed + n * most, padded(2 * m + fixed)
    held = np.empty(rows * (width + m + fixed) + (SITE_ROWS * model.p + 1) * n + 4 * PACK)
    factors, used = take(view(held), 0, rows, width)
    loadings, used = take(view(held), used, rows, m + fixed)
    ranks, used = take(view(held), used, 1, n)
    sites, used = take(view(held), used, SITE_ROWS, n * model.p)
    chain = Chain(as_integers(ranks), factors, loadings, most)
    find_chain(model, s, chain)
    read_sites(model, family, sites)
    read_curves(model, family, s, sites)
    estimate = _filter(model, sites, s, chain, padded(count), paths, rng)
    keep_alive(held)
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
    first: int,
    paths: Output,
    rng: Generator,
) -> None:
    """After `find_modes`, with at least so many particles for each series.

    A row of `paths` is that series' histories, each with the deviations of the states and of θ at
    every step from `first` on. They come in the order of their particles, so pick among them at
    random.
    """
    given = view_model(inputs, starts, estimates.shape[0], n)
    model, frame, held = in_best_frame(given)
    words, length = searches.shape[1], (n - first) * (given.m + given.p)
    count = paths.shape[1] // length
    drawn = np.empty((count, n * (model.m + model.p) + model.regressors.size))
    for series in range(model.series):
        if halt[0, 0]:
            return
        s = carve_search(window(view(searches), series * words, 1, words), n * model.p)
        own, own_family = one_series(model, view_family(family), series)
        estimates[series, 0] = _run_series(own, own_family, s, counts[series, 0], view(drawn), rng)
        if count:
            out = window(view(paths), series * paths.shape[1], count, length)
            _report(own, frame, view(drawn), first, out)
    keep_alive(held, drawn)
