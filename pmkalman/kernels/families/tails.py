"""Drawing the start of each path anew, where particles would miss its tail.

A level or a coefficient that has seen only a few events has an exponential tail, which normal
proposals hardly reach. So each path is moved along such directions by slice sampling (Neal, 2003),
which leaves the exact distribution as it is.
"""

import numpy as np

from pmkalman.kernels.families.chain import Chain, add_signal, advance, log_weight
from pmkalman.kernels.families.mode import Search, site_at
from pmkalman.kernels.families.sites import SiteArrays, curve_at
from pmkalman.kernels.native.jit import Generator, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.workspace import ModelView, at_step

# A bound on the skewness along a direction. A level that has seen 11 events has this one.
_ROUGH = 0.3
_SWEEPS, _WIDTH, _MOST_TRIES = 8, 4.0, 100


@linked
def _write_directions(model: ModelView, s: Search, chain: Chain, out: Matrix) -> None:
    """Row k gets the path on which the k-th normal of the first step is 1, and all others 0."""
    keep_loops_plain()
    m, p, count = model.m, model.p, out.rows
    held = np.zeros((4 * m + p, count))
    before, shocks = window(view(held), 0, m, count), window(view(held), m * count, 2 * m, count)
    cloud = window(view(held), 3 * m * count, m + p, count)
    for t in range(model.n):
        clear(shocks, 2 * m * count)
        for k in range(0 if t else count):
            shocks[k, k] = 1.0
        advance(model, chain, t, before, cloud, shocks)
        Z = at_step(model.arrays.Z, t, p, m)
        for output in range(p):
            at, deviation = t * p + output, shift(cloud, m + output, 0)
            clear(deviation, count)
            if s.pseudo_var[at] > 0.0:
                add_signal(deviation, s.pseudo_var[at] / s.noise[at], shift(Z, output, 0), cloud, m)
        for i in range(m * count):
            before[i] = cloud[i]
        for k in range(count):
            for i in range(m + p):
                out[k, t * (m + p) + i] = cloud[i, k]
    keep_alive(held)


@linked
def _roughness(model: ModelView, s: Search, direction: Matrix) -> float:
    keep_loops_plain()
    m, p, total = model.m, model.p, 0.0
    for at in range(s.theta.cols):
        if s.pseudo_var[at] > 0.0:
            total += abs(direction[at // p * (m + p) + m + at % p]) ** 3 / s.pseudo_var[at]
    return total


@linked
def _log_density(
    model: ModelView,
    family: SiteArrays,
    s: Search,
    path: Matrix,
    direction: Matrix,
    normal: float,
    move: float,
) -> float:
    """Of a path that is moved so far along a direction, in which it now stands at `normal`."""
    keep_loops_plain()
    m, p, total = model.m, model.p, -0.5 * (normal + move) ** 2
    for t in range(model.n):
        for output in range(p):
            at, place = t * p + output, t * (m + p) + m + output
            if abs(direction[place]) > 1e-9:
                curve = curve_at(site_at(model, family, at, output), s.theta[at])
                miss, step = s.pseudo_y[at] - s.theta[at], path[place] + move * direction[place]
                total += log_weight(curve, miss, 1.0 / s.pseudo_var[at], step)
    return total


@linked
def _slice_move(
    model: ModelView,
    family: SiteArrays,
    s: Search,
    path: Matrix,
    direction: Matrix,
    normal: float,
    rng: Generator,
) -> float:
    keep_loops_plain()
    level = _log_density(model, family, s, path, direction, normal, 0.0) + np.log(rng.random())
    low = -_WIDTH * rng.random()
    high = low + _WIDTH
    for _ in range(_MOST_TRIES):
        if not _log_density(model, family, s, path, direction, normal, low) > level:
            break
        low -= _WIDTH
    for _ in range(_MOST_TRIES):
        if not _log_density(model, family, s, path, direction, normal, high) > level:
            break
        high += _WIDTH
    for _ in range(_MOST_TRIES):
        move = low + (high - low) * rng.random()
        if _log_density(model, family, s, path, direction, normal, move) > level:
            return move
        low, high = (move, high) if move < 0.0 else (low, move)
    return 0.0


@linked
def redraw_starts(
    model: ModelView,
    family: SiteArrays,
    s: Search,
    chain: Chain,
    paths: Matrix,
    normals: Matrix,
    rng: Generator,
) -> None:
    """Each row of `normals` has those that made the first step of that path."""
    keep_loops_plain()
    widest = 0.0
    for at in range(s.theta.cols):
        widest = max(widest, s.variance[at])
    if widest < _ROUGH**2 or chain.ranks[0] == 0:  # no direction can then be rough
        return
    held, is_rough = np.empty((chain.ranks[0], paths.cols)), np.empty(chain.ranks[0], np.bool_)
    directions = view(held)
    _write_directions(model, s, chain, directions)
    for k in range(directions.rows):
        is_rough[k] = _roughness(model, s, shift(directions, k, 0)) > _ROUGH
    for row in range(paths.rows):
        for turn in range(_SWEEPS * directions.rows):
            k = turn % directions.rows
            if is_rough[k]:
                path, direction = shift(paths, row, 0), shift(directions, k, 0)
                move = _slice_move(model, family, s, path, direction, normals[row, k], rng)
                normals[row, k] += move
                for i in range(paths.cols):
                    path[i] += move * direction[i]
    keep_alive(held)
