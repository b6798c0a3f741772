"""Learning filters and training the unrolled stages, as Lightning modules. See docs/training.md."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
