"""The first compilation of the largest kernels, in a second process, while PyMC compiles the model.

Numba compiles under a global lock, so a thread could not do it. The helper only fills the disk
cache. Nothing waits for it: a kernel that is not there at its first call is compiled as usual.
"""

import atexit
import subprocess
import sys
from pathlib import Path
from typing import Any

from pmkalman._support.machine import count_cores
from pmkalman._support.numba_files import cache_files
from pmkalman.kernels.native.jit import require_jit
from pmkalman.kernels.native.lazy import LazyKernel

# An empty module replaces the package, so that the helper does not import PyMC. It compiles the
# filter while the main process compiles the model, and then the smoother, which follows a fit.
_PROGRAM = """
import sys, types
sys.modules["pmkalman"] = types.ModuleType("pmkalman")
sys.modules["pmkalman"].__path__ = [sys.argv[1]]
from pmkalman.kernels.likelihood import batch, routes
from pmkalman.kernels.moments import smoothed
of_filter = batch.filter_batch, routes.pull_range, routes.filter_range
for kernel in (*of_filter, smoothed.smooth_whole, smoothed.smooth):
    kernel.load()
"""


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


class BackgroundKernel(LazyKernel):
    """A lazy kernel that another process can start to compile."""

    def __init__(self, function: Any) -> None:
        super().__init__(function, from_python=True)
        self._helper: subprocess.Popen[bytes] | None = None

    def anticipate(self) -> bool:
        """Start the helper if the disk cache lacks this kernel. Return whether one was started."""
        require_jit()
        if self._helper or self._dispatcher or count_cores() < 2 or getattr(sys, "frozen", False):
            return self._helper is not None
        files = cache_files(self._function)
        if files is None or any(f"py3{sys.version_info.minor}" in path.name for path in files):
            return False
        try:
            command = [sys.executable, "-P", "-c", _PROGRAM, str(Path(__file__).parents[2])]
            nowhere = subprocess.DEVNULL
            self._helper = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        except OSError:  # no new process
            return False
        atexit.register(_stop, self._helper)
        return True
