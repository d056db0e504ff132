"""Exact, fast state-space models for PyMC.

The names in ``__all__`` are the public interface. Everything else may change.
"""

import lazy_loader

from pmkalman._released import register_moved_modules

__version__ = "0.1.0"
# As in PyMC, a name loads its modules when it is first used. `__init__.pyi` lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_moved_modules()
