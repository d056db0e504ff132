"""What is fixed about a model when its graph is built."""

from dataclasses import dataclass

import numpy as np


def as_bits(flags: tuple[bool, ...]) -> int:
    return sum(flag << i for i, flag in enumerate(flags))


def core_shapes(m: int, p: int) -> tuple[tuple[int, int], ...]:
    """Of T, Z, Q, h, P1, c, d, a1 and y."""
    return (m, m), (p, m), (m, m), (p, 1), (m, m), (m, 1), (p, 1), (m, 1), (p, 1)


def starts_row(diffuse: tuple[int, ...], stationary: tuple[int, ...]) -> list[int]:
    """As the kernels read it."""
    return [len(diffuse), *diffuse, *stationary]


@dataclass(frozen=True)
class Layout:
    """Flags come in the order T, Z, Q, h, P1, c, d, a1, y."""

    states: int
    outputs: int
    varying: tuple[bool, ...]
    diffuse: tuple[int, ...]
    free_T: tuple[tuple[int, int], ...]  # the entries that depend on parameters
    free_Q: tuple[tuple[int, int], ...]
    stationary: tuple[int, ...] = ()  # the states whose start is solved from T and Q

    def for_kernel(self, wanted: tuple[bool, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
        """The last two arguments of the likelihood kernel."""
        sizes = (
            self.states,
            self.outputs,
            as_bits(self.varying),
            as_bits(wanted),
            len(self.free_T),
        )
        entries = np.array(self.free_T + self.free_Q, np.int64).reshape(-1, 2)
        return np.array([[*sizes, *starts_row(self.diffuse, self.stationary)]], np.int64), entries
