"""Tests of other people's solvers and penalties."""

import lazy_loader as _lazy_loader

# __init__.pyi lists the names. They load on first use, so `check_penalty` does not load the suite.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
