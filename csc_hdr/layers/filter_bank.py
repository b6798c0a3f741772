"""The dictionary d of Eq. 4."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import as_real_tensor, has_values
from csc_hdr.layers.spectral import gram_spectra, kernel_spectra, power
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB


def project_to_unit_ball(filters: Tensor) -> Tensor:
    """Return the nearest filters with ‖d_k‖ ≤ 1; k is the first axis."""
    norms = torch.linalg.vector_norm(filters, dim=tuple(range(1, filters.ndim)), keepdim=True)
    return filters / norms.clamp_min(1)


def filters_first(filters: Tensor, last_by_default: bool = False) -> Tensor:
    """View (K, 1, h, w) or (h, w, K) filters as (K, h, w). Which two axes are equal tells."""
    if filters.ndim == 4 and filters.shape[1] == 1:
        return filters[:, 0]
    if filters.ndim != 3:
        return filters
    first, second, third = filters.shape
    is_last = first == second != third or (last_by_default and not first != second == third)
    return filters.permute(2, 0, 1) if is_last else filters


def check_filters(filters: Tensor) -> None:
    if filters.ndim != 3 or filters.numel() == 0 or not filters.is_floating_point():
        raise InputError(
            f"filters must be grey floats, as (K, h, w), not {tuple(filters.shape)} {filters.dtype}"
        )
    if has_values(filters) and not filters.isfinite().all():
        raise InputError("the filters hold NaN or infinite values")


class FilterBank(nn.Module):
    """A convolutional dictionary: K grey filters as one parameter, `weight`.

    Each colour channel is coded on its own. Borders are periodic, and a filter is centred on its
    tap (h // 2, w // 2). Call `project` after each training step, to keep ‖d_k‖ ≤ 1.

    Args:
        filters: (K, h, w), (K, 1, h, w) or (h, w, K) values, which are copied.
        schedule: the numbers of the `log-admm` solver that were learned with them, if any.

    Raises:
        InputError: if the filters have another shape, or are not finite.

    Examples:
        >>> import torch
        >>> from csc_hdr import FilterBank
        >>> FilterBank.random(4, 5).analyse(torch.rand(1, 3, 16, 16)).shape
        torch.Size([1, 3, 4, 16, 16])
    """

    def __init__(self, filters: Tensor, schedule: Tensor | None = None) -> None:
        super().__init__()
        filters = filters_first(as_real_tensor(filters, "filters"))
        check_filters(filters)
        self.weight = nn.Parameter(filters.detach().clone(memory_format=torch.contiguous_format))
        # No buffer: a solver takes its own copy, and a bank's `state_dict` is its filters alone.
        self.schedule = None if schedule is None else schedule.detach().cpu().clone()

    @classmethod
    def random(cls, count: int = 100, size: int = 11, *, seed: int = 0) -> "FilterBank":
        """Make `count` filters of size × size from seeded Gaussian noise, each of unit norm."""
        if count < 1 or size < 1:
            raise InputError(f"a bank needs a positive count and size, not {count} and {size}")
        generator = torch.Generator("cpu").manual_seed(seed)  # the same bank on every device
        noise = torch.randn(count, size, size, generator=generator, device="cpu")
        return cls((noise / noise.norm(dim=(1, 2), keepdim=True)).to(torch.get_default_device()))

    def analyse(self, image: Tensor) -> Tensor:
        """Apply Dᵀ: correlate a (B, C, H, W) image with the filters, for (B, C, K, H, W) maps."""
        size = (image.shape[-2], image.shape[-1])
        spectra = kernel_spectra(self.weight.to(image.dtype), size)
        return torch.fft.irfft2(spectra.conj() * torch.fft.rfft2(image).unsqueeze(-3), s=size)

    def synthesise(self, maps: Tensor) -> Tensor:
        """Apply D: turn (B, C, K, H, W) maps into the (B, C, H, W) image Σ d_k ∗ z_k."""
        size = (maps.shape[-2], maps.shape[-1])
        spectra = kernel_spectra(self.weight.to(maps.dtype), size)
        return torch.fft.irfft2((spectra * torch.fft.rfft2(maps)).sum(-3), s=size)

    def gram(self, size: tuple[int, int]) -> Tensor:
        """Return DDᵀ at each frequency of an H × W grid, as (H, W // 2 + 1, 1, 1)."""
        filters = self.weight.to(torch.promote_types(self.weight.dtype, torch.float32))
        return power(kernel_spectra(filters, size)).sum(0)[..., None, None]

    @torch.no_grad()
    def project(self) -> None:
        """Shorten any filter past ‖d‖ = 1, in place."""
        self.weight.copy_(project_to_unit_ball(self.weight))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take on the count and the size of the stored filters."""
        stored = state.get(f"{prefix}weight")
        if stored is not None and stored.ndim == 3 and stored.shape != self.weight.shape:
            self.weight.data = self.weight.new_empty(stored.shape)
        super()._load_from_state_dict(state, prefix, *args)


class StridedBank(nn.Module):
    """A dictionary of RGB filters of 6×6 at stride 2, as one parameter, `weight`.

    It works on pixel-unshuffled channels: `pixel_unshuffle(rgb, 2)`, which is (B, 12, H/2, W/2).
    On those the filters are 3×3. Borders are padded with zeros.

    Args:
        count: the number of filters, K, which start as noise.
        norm: their length at the start. `project` keeps it to at most 1.

    Examples:
        >>> import torch
        >>> from csc_hdr.layers import StridedBank
        >>> StridedBank(8).analyse(torch.pixel_unshuffle(torch.rand(1, 3, 16, 16), 2)).shape
        torch.Size([1, 8, 8, 8])
    """

    def __init__(self, count: int, *, norm: float = 0.7) -> None:
        super().__init__()
        window = torch.tensor([0.3, 1, 0.3])
        noise = torch.randn(count, 3, 3, UNSHUFFLED_RGB) * torch.outer(window, window)[..., None]
        self.weight = nn.Parameter(norm * F.normalize(noise.flatten(1)))

    @property
    def filters(self) -> Tensor:
        return self.weight.view(-1, 3, 3, UNSHUFFLED_RGB).permute(0, 3, 1, 2)

    @property
    def synthesis(self) -> Tensor:
        """The `conv2d` weight of D, as `filters` is that of Dᵀ."""
        return self.filters.transpose(0, 1).flip(2, 3)

    def analyse(self, planes: Tensor) -> Tensor:
        """Apply Dᵀ: turn (B, 12, H/2, W/2) unshuffled channels into (B, K, H/2, W/2) maps."""
        return F.conv2d(planes, self.filters.to(planes.dtype), padding=1)

    def synthesise(self, maps: Tensor) -> Tensor:
        """Apply D: turn (B, K, H/2, W/2) maps into (B, 12, H/2, W/2) unshuffled channels."""
        return F.conv2d(maps, self.synthesis.to(maps.dtype), padding=1)

    def gram(self, size: tuple[int, int]) -> Tensor:
        """Return DDᵀ at each frequency of a periodic h × w grid, as (h, w // 2 + 1, 12, 12)."""
        precision = torch.promote_types(self.weight.dtype, torch.float32)
        return gram_spectra(self.filters.to(precision), size)

    @torch.no_grad()
    def project(self) -> None:
        """Shorten any filter past ‖d‖ = 1, in place."""
        self.weight.copy_(project_to_unit_ball(self.weight))
