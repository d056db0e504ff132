"""What is fixed about a model when its graph is built."""

from dataclasses import dataclass

ARGUMENTS = (
    "transition",
    "design",
    "state_cov",
    "obs_cov",
    "the initial cov",
    "state_intercept",
    "obs_intercept",
    "the initial mean",
    "exposure",
    "alpha",
)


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
    family: tuple[int, ...] = ()  # the kind of each output, unless all are Gaussian
    family_varying: tuple[bool, ...] = ()  # of its two arrays, the exposure and alpha
