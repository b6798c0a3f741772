from . import coding, convolution, elementwise, layouts, planes

__all__ = ["coding", "convolution", "elementwise", "layouts", "planes"]
