"""Learn Nash equilibria of entropy-regularised mean-field games, and say how far to trust them.

The public names are listed in `__init__.pyi` and load on first use, so that the command line
can answer before torch is imported.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
