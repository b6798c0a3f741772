"""Small tensor operations that several layers share."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.errors import InputError

REC709_LUMINANCE = (0.2126, 0.7152, 0.0722)


def _is_a_new_tensor_wrapped() -> bool:
    """Detect `grad` and `jvp` by public calls. This does not see `vmap` alone."""
    probe = torch.empty(0, device="cpu")
    return torch.func.debug_unwrap(probe) is not probe


# PyTorch has no public way to ask.
_are_func_transforms_active = getattr(
    torch._C, "_are_functorch_transforms_active", _is_a_new_tensor_wrapped
)


def is_transformed() -> bool:
    """Return whether this runs under `torch.compile`, `torch.export` or `torch.func`."""
    return torch.compiler.is_compiling() or _are_func_transforms_active()


def is_plain_inference() -> bool:
    """Return whether no graph or trace is recorded, so that tensors may be overwritten or split."""
    return not (torch.is_grad_enabled() or is_transformed())


def has_values(tensor: Tensor) -> bool:
    """Return whether values can be inspected: not so for fake tensors or under a transform."""
    if is_transformed():
        return False
    return tensor.new_empty(0).untyped_storage().device.type != "meta"


def is_surely_zero(tensor: Tensor) -> bool:
    """Return whether a tensor is all zero; False if looking would break a trace or wait."""
    return tensor.device.type == "cpu" and has_values(tensor) and not tensor.any()


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Switch off a caller's autocast, which would round radiance more than any sensor does."""
    if torch.compiler.is_exporting() or not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextmanager
def plainly_on_cpu(gradients: bool = False) -> Iterator[None]:
    """Work on the CPU, whatever default device, autocast or gradient mode the caller has."""
    elsewhere = torch.get_default_device().type != "cpu"
    with (
        torch.device("cpu") if elsewhere else nullcontext(),
        torch.autocast("cpu", enabled=False),
        nullcontext() if gradients else torch.no_grad(),
    ):
        yield


def keeps_constants(device: torch.device | str) -> bool:
    """Return whether this is a real device other than the CPU, and no trace is being made."""
    return not (is_transformed() or str(device) == "cpu") and has_values(
        torch.empty(0, device=device)
    )


def constant(values: Any, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """Convert numbers in nested tuples to a tensor, which must not be written to.

    A device keeps it, since an upload waits for all the work that is queued there.
    """
    if not keeps_constants(device):
        return torch.tensor(values, dtype=dtype, device=device)
    return _uploaded(values, torch.empty(0, device=device).device, dtype)


@cache  # never dropped, since a CUDA graph may point to it
def _uploaded(values: Any, device: torch.device, dtype: torch.dtype | None) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def on_cpu(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copy tensors to the CPU as float32, in one transfer, so that a device is waited for once."""
    if all(tensor.is_cpu for tensor in tensors):
        return [tensor.float() for tensor in tensors]
    flat = torch.cat([tensor.float().flatten() for tensor in tensors]).cpu()
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def as_real_tensor(values: object, name: str) -> Tensor:
    """Return a tensor as it is, or copy an array or nested lists into a new one."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
    except ValueError:  # ragged lists
        array = np.asarray(None)
    if array.dtype.kind not in "buif":
        raise InputError(f"{name} must be a tensor or an array, not {type(values).__name__}")
    # A copy, since torch takes neither negative strides nor another byte order.
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def check_image(image: Tensor, name: str, values: bool = True) -> None:
    if not isinstance(image, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(image).__name__}")
    if image.ndim != 4 or image.shape[1] not in (1, 3) or image.numel() == 0:
        raise InputError(f"{name} must be (B, C, H, W) with C = 1 or 3, not {tuple(image.shape)}")
    if values and image.is_floating_point() and has_values(image):
        finite_range(image, name)


def finite_range(image: Tensor, name: str) -> tuple[float, float]:
    """Return the least and the greatest value, for which a device is waited for once."""
    least, most = torch.stack(torch.aminmax(image.detach())).tolist()
    if not math.isfinite(least + most):
        raise InputError(f"{name} holds NaN or infinite values")
    return least, most


def mirror_pad(image: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Mirror the borders, repeating the edge pixel. The pad may be wider than the image."""
    for dim, before, after in ((-2, top, bottom), (-1, left, right)):
        size = image.shape[dim]
        if before or after:
            index = torch.arange(-before, size + after, device=image.device) % (2 * size)
            index = torch.minimum(index, 2 * size - 1 - index)
            if torch.compiler.is_compiling():
                image = image.index_select(dim, index)
            else:  # a CPU copies far faster than it gathers
                head = image.index_select(dim, index[:before])
                tail = image.index_select(dim, index[before + size :])
                image = torch.cat([head, image, tail], dim)
    return image


def gaussian_taps(sigma: float, radius: int) -> list[float]:
    taps = [math.exp(-0.5 * (shift / sigma) ** 2) for shift in range(-radius, radius + 1)]
    return [tap / sum(taps) for tap in taps]


def gaussian_blur(image: Tensor, sigma: float, radius: int | None = None) -> Tensor:
    """Blur the last two axes by a separable Gaussian, with mirrored borders."""
    radius = radius or max(1, round(3 * sigma))
    taps = gaussian_taps(sigma, radius)
    blurred = mirror_pad(image, radius, radius, radius, radius)
    if torch.compiler.is_compiling():  # one operation for the compiler, not dozens
        kernel = torch.tensor(taps, dtype=image.dtype, device=image.device)
        planes = blurred.reshape(-1, 1, *blurred.shape[-2:])
        return F.conv2d(planes, torch.outer(kernel, kernel)[None, None]).view(image.shape)
    # Shifted sums: a one-channel convolution is several times slower on a CPU.
    for dim in (-2, -1):
        size = image.shape[dim]
        total = blurred.narrow(dim, 0, size) * taps[0]
        for shift, tap in enumerate(taps[1:], start=1):
            total.add_(blurred.narrow(dim, shift, size), alpha=tap)
        blurred = total
    return blurred


def ceil_div(length: int, step: int) -> int:
    """Divide and round up, without a negative quotient, which ONNX would round the other way."""
    return (length + step - 1) // step


def repeat_to(pattern: Tensor, height: int, width: int) -> Tensor:
    """Repeat a periodic pattern over the last two axes."""
    repeats = (ceil_div(height, pattern.shape[-2]), ceil_div(width, pattern.shape[-1]))
    return pattern.tile(repeats)[..., :height, :width]


def unexpanded(tensor: Tensor) -> Tensor:
    """Cut each axis that `expand` repeats back to one value, so as to work on that alone."""
    if not has_values(tensor) or tensor.requires_grad:
        return tensor
    return tensor[tuple(slice(None if step else 1) for step in tensor.stride())]


def in_any_channel(flags: Tensor) -> Tensor:
    """Reduce flags over the channels, as `any(1, keepdim=True)` does slowly on a CPU."""
    return reduce(torch.logical_or, flags.split(1, 1))


def over_windows(planes: Tensor, size: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Reduce each whole size × size window by a function that may see a value twice."""
    for axis in (-2, -1):
        covered = 1
        while shift := min(covered, size - covered):
            length, covered = planes.shape[axis] - shift, covered + shift
            planes = combine(planes.narrow(axis, 0, length), planes.narrow(axis, shift, length))
    return planes


def any_near(flags: Tensor, size: int) -> Tensor:
    """Dilate flags by a size × size window. The size is odd."""
    return over_windows(F.pad(flags, (size // 2,) * 4), size, operator.or_)


def greatest_around(planes: Tensor) -> Tensor:
    """Return the maximum of each 3×3 window. `max_pool2d` also finds its place, which is slow."""
    return over_windows(F.pad(planes, (1, 1, 1, 1), mode="replicate"), 3, torch.maximum)


def average_pool(planes: Tensor, size: int, stride: int | None = None, padding: int = 0) -> Tensor:
    """Pool as `avg_pool2d` does. On channels-last input, its gradient is wrong under CUDA before
    torch 2.14 (pytorch/pytorch#188344), and aborts under MPS (#175190). A convolution's is not,
    and on a CPU it is also the quicker way to slide a window."""
    has_gradients = torch.is_grad_enabled() and (planes.requires_grad or is_transformed())
    if not (has_gradients or (stride == 1 and planes.is_cpu and not is_transformed())):
        return F.avg_pool2d(planes, size, stride, padding)
    box = planes.new_full((planes.shape[1], 1, size, size), size**-2)
    return F.conv2d(planes, box, None, stride or size, padding, groups=len(box))


def halve(image: Tensor) -> Tensor:
    """Average 2×2 blocks. An odd last row or column is repeated."""
    if torch.compiler.is_exporting():  # for sizes of either parity
        return F.avg_pool2d(F.pad(image, (0, 1, 0, 1), mode="replicate"), 2)
    if image.shape[-2] % 2 or image.shape[-1] % 2:
        image = F.pad(image, (0, image.shape[-1] % 2, 0, image.shape[-2] % 2), mode="replicate")
    rows = image[..., 0::2, :] + image[..., 1::2, :]
    return (rows[..., 0::2] + rows[..., 1::2]) * 0.25


def luminance(image: Tensor) -> Tensor:
    """Reduce (…, C, H, W) linear Rec. 709 to (…, 1, H, W) luminance."""
    if image.shape[-3] == 1:
        return image
    shares = constant(REC709_LUMINANCE, image.device, image.dtype).view(3, 1, 1)
    return (image * shares).sum(-3, keepdim=True)


def percentile(values: Tensor, percent: float, dim: int | None = None) -> Tensor:
    """Interpolate a percentile, along `dim` or of all values, without `quantile`'s size limit."""
    values, dim = (values.flatten(), 0) if dim is None else (values, dim)
    position = percent / 100 * (values.shape[dim] - 1)
    below = int(position)
    if values.is_cpu:
        ranks = (below + 1, min(below + 2, values.shape[dim]))
        lower, upper = (values.kthvalue(rank, dim).values for rank in ranks)
    else:  # there, `kthvalue` gives a whole image to one block of threads
        top = values.topk(values.shape[dim] - below, dim).values
        lower, upper = (top.select(dim, -rank) for rank in (1, min(2, top.shape[dim])))
    return torch.lerp(lower, upper, position - below)


def best_window(merit: Tensor, size: tuple[int, int], stride: int) -> tuple[slice, slice]:
    """Return the window with the highest of the merits that pooling by `size` and `stride` gave."""
    top, left = (stride * index for index in divmod(int(merit.argmax()), merit.shape[-1]))
    return slice(top, top + size[0]), slice(left, left + size[1])


def centre_crop(image: Tensor, height: int, width: int) -> Tensor:
    """Cut at most height × width pixels from the middle."""
    top, left = max(0, (image.shape[-2] - height) // 2), max(0, (image.shape[-1] - width) // 2)
    return image[..., top : top + height, left : left + width]
