"""Drawing the start of each path anew, where particles would miss its tail.

A level or a coefficient that has seen only a few events has an exponential tail, which normal
proposals hardly reach. So each path is moved along such directions by slice sampling (Neal, 2003),
which leaves the exact distribution as it is.
"""

import numpy as np

from pmkalman.kernels.families.chain import Chain, advance, write_signal
from pmkalman.kernels.families.custom import custom_gain
from pmkalman.kernels.families.search import Search
from pmkalman.kernels.families.sites import (
    CODE,
    LINEAR,
    SHARE,
    SITE_ROWS,
    TERMS,
    Curve,
    curve_of,
    is_custom,
    log_weight,
    sum_terms,
    without_share,
)
from pmkalman.kernels.native.jit import Generator, inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import add_multiple, clear, padded
from pmkalman.kernels.workspace import ModelView

# A bound on the skewness along a direction. A level that has seen 11 events has this one.
_ROUGH = 0.3
_SWEEPS, _WIDTH, _MOST_TRIES = 8, 4.0, 100
# A *line* is a table of sites, with these rows in place of their data.
_PLACE, _DIRECTION, _PATH, _MISS, _PRECISION = range(5)
_BLOCK = 16  # of sites, which fills the SIMD loops


@inline
def _in_blocks(count: int) -> int:
    return (count + _BLOCK - 1) & -_BLOCK


@linked
def _write_directions(model: ModelView, s: Search, chain: Chain, out: Matrix) -> None:
    """Row k gets the path on which the k-th normal of the first step is 1, and all others 0."""
    keep_loops_plain()
    n, m, p, fixed, count = model.n, model.m, model.p, model.regressors.size, padded(out.rows)
    held = np.zeros((4 * (m + fixed) + 1, count))
    cloud, scratch = window(view(held), 0, m + fixed, count), shift(view(held), m + fixed, 0)
    signal, shocks = shift(scratch, m + fixed, 0), shift(scratch, m + fixed + 1, 0)
    for t in range(n):
        clear(shocks, chain.ranks[t] * count)
        for k in range(0 if t else out.rows):
            shocks[k, k] = 1.0
        advance(model, chain, t, cloud, scratch, shocks)
        for output in range(p):
            write_signal(model, s, t, output, cloud, signal)
            for k in range(out.rows):
                out[k, t * p + output] = signal[k]
        for k in range(out.rows):
            for i in range(m):
                out[k, n * p + fixed + t * m + i] = cloud[i, k]
    for k in range(out.rows):
        for j in range(fixed):
            out[k, n * p + j] = cloud[m + j, k]
    keep_alive(held)


@linked
def _roughness(s: Search, direction: Matrix) -> float:
    keep_loops_plain()
    total = 0.0
    for at in range(s.theta.cols):
        if s.pseudo_var[at] > 0.0:
            total += abs(direction[at]) ** 3 * s.steepness[at] / s.pseudo_var[at]
    return total


@linked
def _write_line(sites: Matrix, s: Search, direction: Matrix, line: Matrix) -> Matrix:
    """The curves of the sites that a direction moves, side by side, and flat ones after them."""
    keep_loops_plain()
    count = 0
    for at in range(sites.cols):
        count += s.pseudo_var[at] > 0.0 and direction[at] != 0.0
    line, column = window(line, 0, SITE_ROWS, _in_blocks(count)), 0
    clear(line, line.rows * line.cols)
    for at in range(sites.cols):
        if s.pseudo_var[at] > 0.0 and direction[at] != 0.0:
            for row in range(LINEAR, CODE + 1):
                line[row, column] = sites[row, at]
            line[_DIRECTION, column], line[_PLACE, column] = direction[at], at
            line[_MISS, column] = s.pseudo_y[at] - s.theta[at]
            line[_PRECISION, column], column = 1.0 / s.pseudo_var[at], column + 1
    return line


@inline
def _term(line: Matrix, curve: Curve, at: int, move: float) -> float:
    step = line[_PATH, at] + move * line[_DIRECTION, at]
    return log_weight(curve, line[_MISS, at], line[_PRECISION, at], step)


@linked
def _log_density(sites: Matrix, line: Matrix, is_bent: bool, normal: float, move: float) -> float:
    """Of a path that is moved so far along a direction, in which it now stands at `normal`."""
    terms = window(line, TERMS * line.cols, 1, line.cols)
    if is_bent:
        for at in range(line.cols):
            terms[at] = _term(line, curve_of(line, at), at, move)
    else:
        for at in range(line.cols):
            terms[at] = _term(line, without_share(curve_of(line, at)), at, move)
    for at in range(line.cols):
        if is_custom(line[CODE, at]):
            step = line[_PATH, at] + move * line[_DIRECTION, at]
            terms[at] += custom_gain(sites, int(line[_PLACE, at]), step)
    return sum_terms(terms) - 0.5 * (normal + move) ** 2


@linked
def _slice_move(sites: Matrix, line: Matrix, path: Matrix, normal: float, rng: Generator) -> float:
    keep_loops_plain()
    is_bent = False
    for at in range(line.cols):
        line[_PATH, at] = path[int(line[_PLACE, at])]
        is_bent |= line[SHARE, at] != 0.0
    level = _log_density(sites, line, is_bent, normal, 0.0) + np.log(rng.random())
    low = -_WIDTH * rng.random()
    high = low + _WIDTH
    for _ in range(_MOST_TRIES):
        if not _log_density(sites, line, is_bent, normal, low) > level:
            break
        low -= _WIDTH
    for _ in range(_MOST_TRIES):
        if not _log_density(sites, line, is_bent, normal, high) > level:
            break
        high += _WIDTH
    for _ in range(_MOST_TRIES):
        move = low + (high - low) * rng.random()
        if _log_density(sites, line, is_bent, normal, move) > level:
            return move
        low, high = (move, high) if move < 0.0 else (low, move)
    return 0.0


@linked
def redraw_starts(
    model: ModelView,
    sites: Matrix,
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
        widest = max(widest, s.variance[at] * s.steepness[at] ** 2)
    if widest < _ROUGH**2 or chain.ranks[0] == 0:  # no direction can then be rough
        return
    held = np.empty((chain.ranks[0], paths.cols))
    directions, room = view(held), np.empty(SITE_ROWS * _in_blocks(sites.cols))
    _write_directions(model, s, chain, directions)
    is_rough = np.empty(directions.rows, np.bool_)
    for k in range(directions.rows):
        is_rough[k] = _roughness(s, shift(directions, k, 0)) > _ROUGH
    for turn in range(_SWEEPS * directions.rows):
        k = turn % directions.rows
        if is_rough[k]:
            direction = shift(directions, k, 0)
            line = _write_line(sites, s, direction, view(room))
            for row in range(paths.rows):
                move = _slice_move(sites, line, shift(paths, row, 0), normals[row, k], rng)
                normals[row, k] += move
                add_multiple(shift(paths, row, 0), move, direction, paths.cols)
    keep_alive(held, room)
