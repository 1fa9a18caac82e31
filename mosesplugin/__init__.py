"""Word alignment and phrase extraction for Moses pipelines.

`__init__.pyi` lists the public interface, `__all__`. Each name is imported on first use, so that a
command or a program loads only what it needs.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
