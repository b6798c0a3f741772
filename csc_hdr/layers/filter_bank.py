"""The dictionary d of Eq. 4."""

import torch
from torch import Tensor, nn

from csc_hdr.errors import InputError
from csc_hdr.tensors import has_values


def project_to_unit_ball(filters: Tensor) -> Tensor:
    """The nearest filters with ‖d_k‖ ≤ 1; k is the first axis."""
    norms = torch.linalg.vector_norm(filters, dim=tuple(range(1, filters.ndim)), keepdim=True)
    return filters / norms.clamp_min(1)


def check_filters(filters: Tensor) -> None:
    if filters.ndim != 3 or filters.numel() == 0 or not filters.is_floating_point():
        raise InputError(
            f"filters must be (K, h, w) floats, not {tuple(filters.shape)} {filters.dtype}"
        )
    if has_values(filters) and not filters.isfinite().all():
        raise InputError("the filters hold NaN or infinite values")


class FilterBank(nn.Module):
    """K filters of h × w as one parameter, `weight`, which `project` holds to ‖d_k‖ ≤ 1.

    >>> FilterBank.random(4, 5).weight.shape
    torch.Size([4, 5, 5])
    """

    def __init__(self, filters: Tensor) -> None:
        super().__init__()
        check_filters(filters)
        self.weight = nn.Parameter(filters.detach().clone())

    @classmethod
    def random(cls, count: int = 100, size: int = 11, *, seed: int = 0) -> "FilterBank":
        """Gaussian noise of unit norm."""
        if count < 1 or size < 1:
            raise InputError(f"a bank needs a positive count and size, not {count} and {size}")
        noise = torch.randn(count, size, size, generator=torch.Generator().manual_seed(seed))
        return cls(noise / noise.norm(dim=(1, 2), keepdim=True))

    @torch.no_grad()
    def project(self) -> None:
        self.weight.copy_(project_to_unit_ball(self.weight))
