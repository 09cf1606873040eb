"""A simulator of ATM/B-ISDN networks. Only the names in `__all__` are public.

The names are listed in `__init__.pyi`. Each is imported when first used, which keeps
`atmsim --help` quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
