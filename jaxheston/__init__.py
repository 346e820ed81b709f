"""Differentiable pricing, Greeks and calibration on JAX, for the Heston model and its extensions.

The public names are listed in `__init__.pyi`. Each loads on first use, so that pricing does not
wait for Optax or pandas, and `jaxheston --help` does not wait for JAX.
"""

import lazy_loader

from jaxheston import _source  # noqa: F401  (it notes the files as they are now, for the cache of programs)

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
