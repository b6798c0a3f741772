from . import coding, convolution, elementwise, layouts, planes, sampling

__all__ = ["coding", "convolution", "elementwise", "layouts", "planes", "sampling"]
