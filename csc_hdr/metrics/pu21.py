"""The PU21 encoding (Mantiuk and Azimi 2021, `banding_glare`): equal steps are equally visible."""

from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import percentile

DARKEST, BRIGHTEST = 0.005, 10000.0  # cd/m²
PEAK = 256.0
WHITE = 1000.0
_P = (
    0.353487901,
    0.3734658629,
    8.277049286e-05,
    0.9062562627,
    0.09150303166,
    0.9099517204,
    596.3148142,
)


def display_gain(reference: Tensor) -> Tensor:
    """Return the factor that shows the reference's 99.9th percentile at 1000 cd/m²."""
    return WHITE / percentile(reference, 99.9).clamp_min(1e-30)


def display_gains(references: Tensor) -> Tensor:
    """Return each image's own `display_gain`, as (B, 1, 1, 1). A black image has the gain 1."""
    white = percentile(references.flatten(1), 99.9, dim=1)
    return (WHITE / white.masked_fill(white <= 0, WHITE)).view(-1, 1, 1, 1)


def check_pair(estimate: Tensor, reference: Tensor, batched: bool = True) -> None:
    if estimate.shape != reference.shape or (batched and estimate.ndim != 4):
        raise InputError(
            f"cannot compare a {tuple(estimate.shape)} image with a {tuple(reference.shape)} one; "
            "both must be the same (B, C, H, W)"
        )


def curve(nits: Tensor) -> Tensor:
    """Encode positive luminance in PU21, with no limit on its range."""
    power = nits ** _P[3]
    return _P[6] * (((_P[0] + _P[1] * power) / (1 + _P[2] * power)) ** _P[4] - _P[5])


def encode(nits: Tensor) -> Tensor:
    return curve(nits.clamp(DARKEST, BRIGHTEST))
