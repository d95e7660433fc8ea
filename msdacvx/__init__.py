"""Multiclass sparse discriminant analysis with certified solutions."""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

# __init__.pyi lists the names. Modules load on first use, as several dependencies are slow to.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
