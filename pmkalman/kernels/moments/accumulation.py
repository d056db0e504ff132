"""State paths from given shocks."""

from pmkalman.kernels.native.jit import Input, Output, entry
from pmkalman.kernels.native.matrix import view, window
from pmkalman.kernels.workspace import at_step


@entry
def accumulate(transitions: Input, paths: Output, m: int) -> None:
    """Add ``T_t x_{t-1}`` to each step of each row of `paths`, in order."""
    series, words = paths.shape[0], transitions.shape[1]
    for row in range(series):
        steps = window(view(transitions), row * transitions.shape[0] // series * words, 1, words)
        for t in range(1, paths.shape[1] // m):
            T = at_step(steps, t, m, m)
            for i in range(m):
                for j in range(m):
                    paths[row, t * m + i] += T[i, j] * paths[row, (t - 1) * m + j]
