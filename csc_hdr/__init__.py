"""HDR images from one coded exposure, by convolutional sparse coding."""

import lazy_loader

__version__ = "0.5.0"
# Imported on first use, so that `csc-hdr --help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
