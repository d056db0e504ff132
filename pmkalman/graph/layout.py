"""What is fixed about a model when its graph is built."""

from dataclasses import dataclass

from pmkalman.core.part import ARGUMENT_OF, Density
from pmkalman.kernels.families.sites import FAMILY_ARRAYS, GAUSSIAN, count_parameters
from pmkalman.kernels.workspace import SYSTEM_ARRAYS

_START = {"P1": "the initial cov", "a1": "the initial mean"}


def argument_of(array: str) -> str:
    """The name that users know an array by."""
    return (ARGUMENT_OF | _START).get(array, array)


def core_shape(array: str, m: int, p: int, family: tuple[Density | None, ...]) -> tuple[int, int]:
    """At one step. The data and the arrays of a family have a row for each output."""
    if array == "alpha":
        return p, max([1, *map(count_parameters.py_func, family_codes(family))])
    of_states = {"T": (m, m), "Z": (p, m), "Q": (m, m), "P1": (m, m), "c": (m, 1), "a1": (m, 1)}
    return of_states.get(array, (p, 1))


def starts_row(
    diffuse: tuple[int, ...], stationary: tuple[int, ...], frame: tuple[int, ...]
) -> list[int]:
    """As the kernels read it."""
    return [len(diffuse), *diffuse, *stationary, *frame, *[-len(frame)] * bool(frame)]


def family_codes(family: tuple[Density | None, ...]) -> list[int]:
    """As the kernels read them, once those of each family are loaded."""
    return [GAUSSIAN if own is None else own.code for own in family]


def load_families(family: tuple[Density | None, ...]) -> None:
    for own in filter(None, family):
        own.load_kernels()


@dataclass(frozen=True)
class Layout:
    states: int
    outputs: int
    varying: tuple[str, ...]  # the arrays that have a row for each step
    diffuse: tuple[int, ...]
    free_T: tuple[tuple[int, int], ...]  # the entries that depend on parameters
    free_Q: tuple[tuple[int, int], ...]
    stationary: tuple[int, ...] = ()  # the states whose start is solved from T and Q
    family: tuple[Density | None, ...] = ()  # of each output, unless all are Gaussian

    @property
    def arrays(self) -> tuple[str, ...]:
        """Their names, in the order of the kernels."""
        return SYSTEM_ARRAYS + FAMILY_ARRAYS * bool(self.family)

    def core(self, array: str) -> tuple[int, int]:
        return core_shape(array, self.states, self.outputs, self.family)
