"""From a raw frame to a capture, and from radiance to a developed picture."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
