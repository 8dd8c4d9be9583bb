"""The sensor array through Micro-Manager, the ring buffer and the recorder."""

import lazy_loader

# The names are listed in __init__.pyi and imported on first use, so that the simulation alone does
# not load Micro-Manager.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
