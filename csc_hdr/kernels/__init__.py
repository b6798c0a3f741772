"""Fused CPU kernels for inference. The eager code is their definition.

`fusion.py` says where they run. The other modules load LLVM, so each is imported on its first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
