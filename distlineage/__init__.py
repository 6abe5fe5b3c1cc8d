"""Infer the parameters of stochastic single-cell models from lineage trees.

Everything public is named in `__init__.pyi`. Names load on first use, so that commands start at
once.
"""

import lazy_loader

from distlineage.caches import find_room as _find_room

_find_room()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
