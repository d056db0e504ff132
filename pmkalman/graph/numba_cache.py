"""Keep one of Numba's own helpers in its disk cache.

Any compiled ``a[:] = b`` includes a function that words the error for mismatched shapes. Numba
compiles it anew in each process, which takes seconds, and nutpie's wrapper of a model needs it.
Caching it changes no generated code.
"""

import contextlib
import functools

from numba import types

from pmkalman.kernels.native.cache import cache_files, drop_damaged


@functools.cache
def cache_slice_error() -> None:
    """Do nothing if this Numba is laid out differently, or has no folder for its cache."""
    shape = types.UniTuple(types.int64, 1)
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from numba.core.typing.templates import builtin_registry
        from numba.np.arrayobj import ol_raise_with_shape_context_cpu as overload

        if (files := cache_files(overload(shape, shape))) is None:
            return
        drop_damaged(files)
        for template in builtin_registry.functions:
            if getattr(template, "_overload_func", None) is overload:
                template._jit_options = template._jit_options | {"cache": True}
