"""How kernels are compiled, cached and linked.

Numba copies a callee into each caller and optimises it again there, and PyTensor nests an Op in
several callers. A `Kernel` is compiled once, on first use, and callers hold only its symbol name.
"""

import functools
import gc
import hashlib
import re
import sys
import types as python_types
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from pmkalman._support.numba_files import cache_files, drop_damaged
from pmkalman.kernels.native.references import as_argument

Input = Annotated[np.ndarray, types.Array(types.float64, 2, "C", readonly=True)]
Output = Annotated[np.ndarray, types.Array(types.float64, 2, "C")]
Vector = Annotated[np.ndarray, types.Array(types.float64, 1, "C")]
Indices = Annotated[np.ndarray, types.Array(types.int64, 2, "C", readonly=True)]
Generator = Annotated[np.random.Generator, numba.typeof(np.random.default_rng(0))]

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}


@functools.cache
def digest_of(module: str) -> str:
    """Covers a module and the kernel modules that it imports, whose helpers are inlined into it.

    Numba's own check of its cache sees one file only.
    """
    path = getattr(sys.modules.get(module), "__file__", None)
    source = Path(path).read_text() if path else ""
    imported = re.findall(r"^from (pmkalman\.kernels\.[\w.]+) import", source, re.MULTILINE)
    pieces = [source, *map(digest_of, imported), numba.__version__, str(numba.config.BOUNDSCHECK)]
    return hashlib.sha256(" ".join(pieces).encode()).hexdigest()[:12]


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into its callers."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


@intrinsic
def keep_loops_plain(context: Any) -> Any:
    """Stop LLVM unrolling the calling function's loops: they are short, and already SIMD.

    An inlined helper needs its own call, as it is optimised before it reaches its caller.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), generate


def numba_type(annotation: Any) -> Any:
    """The Numba type that a kernel's annotation stands for."""
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    if typing.get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(a) for a in typing.get_args(annotation)])
    fields = typing.get_type_hints(annotation, include_extras=True).values()
    return types.BaseTuple.from_types([numba_type(f) for f in fields], annotation)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Each collection walks all of PyMC's objects, which adds a tenth to the compile time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def require_jit() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "pmkalman's kernels exist only in compiled form, and NUMBA_DISABLE_JIT is set. Unset "
            "it, and start Python again."
        )


class Kernel:
    """A function compiled on first use, for the types in its annotations."""

    loads_with_callers = True

    def __init__(self, function: Any, from_python: bool) -> None:
        hints = typing.get_type_hints(function, include_extras=True)
        result = numba_type(hints.pop("return"))
        self._signature = result(*(as_argument(numba_type(hint)) for hint in hints.values()))
        self._function, self._from_python = function, from_python
        self._symbol = f"pmkalman_{function.__name__}_{digest_of(function.__module__)}"
        self._dispatcher: Any = None
        function.__qualname__ = self._symbol  # names the cache file
        template = type(
            self._symbol, (ConcreteTemplate,), {"key": self, "cases": [self._signature]}
        )
        infer_global(self, types.Function(template))
        lower_builtin(self, *self._signature.args)(self._generate_call)

    def __call__(self, *args: Any) -> Any:
        return self.load()(*args)

    def load(self) -> Any:
        """Compile this kernel and those it calls, or read them from the disk cache."""
        if self._dispatcher is None:
            require_jit()
            with global_compiler_lock, _without_garbage_collection():
                self._dispatcher = self._dispatcher or self._compile()
        return self._dispatcher

    def _compile(self) -> Any:
        for callee in _callees(self._function):
            callee.load()
        options = _OPTIONS | {"nogil": True, "no_cpython_wrapper": not self._from_python}
        dispatcher = self._through_cache(options)
        [compiled] = dispatcher.overloads.values()
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(self._symbol, address)
        return dispatcher

    def _through_cache(self, options: dict[str, Any]) -> Any:
        """A damaged cache is made anew. One that cannot be written is left out."""
        for _ in range(2):
            try:
                return numba.njit(self._signature, cache=True, **options)(self._function)
            except NumbaError:
                raise
            except Exception:
                if not drop_damaged(cache_files(self._function) or []):
                    break
        return numba.njit(self._signature, **options)(self._function)

    def _callee(self, context: Any, builder: Any, prototype: Any, args: Any) -> Any:
        return cgutils.get_or_insert_function(builder.module, prototype, self._symbol)

    def _generate_call(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, result, inputs = context.call_conv, signature.return_type, signature.args
        prototype = convention.get_function_type(result, inputs)
        callee = self._callee(context, builder, prototype, args)
        status, value = convention.call_function(builder, callee, result, inputs, args)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value


def _callees(function: python_types.FunctionType) -> Iterator[Kernel]:
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, Kernel) and value.loads_with_callers:
            yield value
        elif isinstance(value, numba.core.dispatcher.Dispatcher):
            yield from _callees(value.py_func)


def linked(function: Callable[..., Any]) -> Kernel:
    """A kernel that other kernels call."""
    return Kernel(function, from_python=False)


def entry(function: Callable[..., Any]) -> Kernel:
    """A kernel that Python can call too."""
    return Kernel(function, from_python=True)
